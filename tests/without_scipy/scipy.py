raise ImportError("only the tests need scipy")

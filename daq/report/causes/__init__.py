"""Why the gain moved. Kernels are cached by folder, so these have one of their own."""

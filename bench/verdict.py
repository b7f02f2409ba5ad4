def verdict(targets):
    """Print each target, and exit with 1 if one is missed."""
    for name, met in targets.items():
        print("met   " if met else "MISSED", name)
    raise SystemExit(not all(targets.values()))

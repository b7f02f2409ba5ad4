"""The compiled parts of the search and the fits. Nothing here checks its input."""

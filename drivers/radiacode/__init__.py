"""RadiaCode 101, 102, 103, 103G and 110."""

"""One axis of a GRBL 1.1 controller."""

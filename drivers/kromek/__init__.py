"""Kromek's USB HID family: K102, GR1, SIGMA and their kin."""

"""Runs detectors. `worker` shows the path of their counts, and `view` what outputs see."""

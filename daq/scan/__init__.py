"""Scans: a line's position against a stage's coordinate, and the verdict on each sample.

`sequence` measures a sample, `result` judges it, and `run` takes sample after sample.
"""

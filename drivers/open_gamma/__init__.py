"""The Open Gamma Detector."""

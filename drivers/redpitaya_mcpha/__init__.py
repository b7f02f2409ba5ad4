"""The MCPHA application of a Red Pitaya."""

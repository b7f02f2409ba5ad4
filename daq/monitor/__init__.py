"""Followed lines, gain stabilisation and alarms. Time is data here: nothing reads a clock."""

"""The parts of `mca-daq analyze`: its result, and the ways to show it."""

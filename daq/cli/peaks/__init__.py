"""The parts of `mca-daq analyze`: what it prints of a file, and in which formats."""

"""The parts of `mca-daq export`."""

from daq.cli.exports.selection import Selection

__all__ = ["Selection"]

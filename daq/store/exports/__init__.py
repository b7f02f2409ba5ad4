"""What `mca-daq export` and the dashboard hand out as files."""

from daq.store.exports.selection import Selection

__all__ = ["Selection"]

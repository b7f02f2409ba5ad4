"""The `[scans.NAME]` tables."""

from daq.config.names import Name
from daq.driver import Options


class ScanConfig(Options):
    detector: Name
    line: Name | None = None

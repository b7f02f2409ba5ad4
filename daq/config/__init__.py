"""The configuration file: its tables, and loading it with errors that a user can act on."""

from daq.config.loading import load, parse
from daq.config.station import Config, DetectorConfig, StationConfig

__all__ = ["Config", "DetectorConfig", "StationConfig", "load", "parse"]

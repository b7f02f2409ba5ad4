"""The plugin contract: what an analyzer driver or a stage implements."""

from daq.driver.analyzer import DeviceError, DeviceInfo, Driver, Found, Readout
from daq.driver.options import Options
from daq.driver.stage import Bench, Stage, StageInfo, StageOptions

__all__ = [
    "Bench",
    "DeviceError",
    "DeviceInfo",
    "Driver",
    "Found",
    "Options",
    "Readout",
    "Stage",
    "StageInfo",
    "StageOptions",
]

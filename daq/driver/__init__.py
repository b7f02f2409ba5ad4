"""The plugin contract: what an analyzer driver or a stage implements."""

from daq.driver.analyzer import DeviceError, DeviceInfo, Driver, Found, Options, Readout

__all__ = ["DeviceError", "DeviceInfo", "Driver", "Found", "Options", "Readout"]

"""Line tracking, gain stabilisation and alarms. Time is data here: nothing reads a clock.

`Monitor` loads on first use, so that importing the values does not import Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daq.monitor.values import Assessment, LineReading

if TYPE_CHECKING:
    from daq.monitor.monitor import Monitor, warm_up

__all__ = ["Assessment", "LineReading", "Monitor", "warm_up"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("daq.monitor.monitor"), name)

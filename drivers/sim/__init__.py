"""A simulated detector and analyzer, whose truth is open to tests."""

from .drift import Daily, Ramp, Step
from .driver import SimDriver
from .faults import Fault
from .options import SimOptions
from .simulator import SimLine, SimSlice, Simulator

__all__ = [
    "Daily",
    "Fault",
    "Ramp",
    "SimDriver",
    "SimLine",
    "SimOptions",
    "SimSlice",
    "Simulator",
    "Step",
]

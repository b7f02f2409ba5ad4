"""Numbers in, numbers out: the Markov search, the fits, calibration and gain.

The functions load on first use, so that importing `Peak` does not import Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daq.analysis.peak import FitCurve, LineShape, Peak, QuickFit

if TYPE_CHECKING:
    from daq.analysis.api import (
        find_peaks,
        find_peaks_of_many,
        fit_curves,
        fit_line,
        learn_shape,
        log_invariant,
        quick_fit,
        warm_up,
        warm_up_fits,
        warm_up_search,
    )
    from daq.analysis.asked import fit_peak

__all__ = [
    "FitCurve",
    "LineShape",
    "Peak",
    "QuickFit",
    "find_peaks",
    "find_peaks_of_many",
    "fit_curves",
    "fit_line",
    "fit_peak",
    "learn_shape",
    "log_invariant",
    "quick_fit",
    "warm_up",
    "warm_up_fits",
    "warm_up_search",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "asked" if name == "fit_peak" else "api"
    function = globals()[name] = getattr(import_module(f"daq.analysis.{home}"), name)
    return function

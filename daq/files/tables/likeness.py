"""Whether numbers that nothing declares a spectrum look like one, and if not, like what."""

import numpy as np

from daq.errors import InputError
from daq.spectrum import Counts, Doubles

FEWEST_CHANNELS = 16
USUAL_CHANNELS = 64
"""An analyzer has a multiple of this many channels."""

EVENTS = "a list of events; sort their pulse heights into a histogram first"
LOG = "a log against time"
LINES = "a table of lines, peaks or efficiencies, or has rows missing: its energies rise unevenly"
OTHER = "a table of other numbers"

_LAGS = 1, 2, 3, 4
"""An ADC may lack every second, third or fourth code."""
_LEAST_CORRELATION = 0.3
_POISSON_SPREAD = 2.5
"""The square roots of counts with one mean have an interquartile range of 0.7."""


class NoSpectrumError(InputError):
    pass


def refusal(seems: str) -> NoSpectrumError:
    return NoSpectrumError(f"it is not a spectrum: it seems to be {seems}")


def check_size(size: int) -> None:
    if size < FEWEST_CHANNELS:
        raise refusal(
            f"notes or a small table, with numbers for fewer than {FEWEST_CHANNELS} channels; "
            "if they are counts, add a header that names their column 'counts'"
        )


def check_counts(counts: Counts) -> None:
    size, steps = len(counts), np.diff(counts)
    check_size(size)
    if not counts.any() and size % USUAL_CHANNELS:
        raise refusal(f"{OTHER}: its only whole numbers are zeros")
    if steps.min() >= 0 and np.count_nonzero(steps) > size / 2:
        raise refusal("a list of times or serial numbers, since its numbers only rise")
    if (size < USUAL_CHANNELS or size.bit_count() > 1) and _is_unordered(counts):
        raise refusal(EVENTS)


def _is_unordered(counts: Counts) -> bool:
    """In a histogram, neighbours are alike, unless all differ only by chance."""
    low, high = np.percentile(np.sqrt(counts), [25, 75])
    if low == 0 or high - low < _POISSON_SPREAD:
        return False
    ranks = np.searchsorted(np.sort(counts), counts).astype(np.float64)
    ranks -= ranks.mean()
    alike = max(ranks[lag:] @ ranks[:-lag] for lag in _LAGS) / (ranks @ ranks)
    return bool(alike < _LEAST_CORRELATION)


def is_even(values: Doubles, rounding: Doubles | float) -> bool:
    """Whether the values are those of adjoining bins, whose width changes only slowly."""
    steps = np.diff(values)
    if len(steps) < 2 or not np.ptp(values):
        return bool(np.ptp(values))
    allowed = 0.6 * np.abs(steps).mean() + 2.02 * np.broadcast_to(rounding, len(values))[2:]
    onward = np.ptp(values) >= np.abs(steps).sum() / 2
    return bool(onward and np.all(np.abs(np.diff(steps)) <= allowed))

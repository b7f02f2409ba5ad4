"""Maxima at equal distances: low ones are an ADC's ripple, and tall ones a comb of real peaks."""

from daq.analysis.jit import inner
from daq.analysis.kernels.markov import Candidate
from daq.analysis.kernels.relief import prominence
from daq.spectrum import Doubles

_RIPPLE_BINS = 14  # the longest period on the levels where a ripple shows best
_RIPPLE_RUN, _COMB_RUN = 4, 2  # gaps that repeat the one before, which lines seldom do
_COARSE_BIN, _COARSE_RUN = 16, 6  # in bins this wide, crowded lines do so more often
_TOOTH_RISE = 0.5  # ln(top / valley): no ADC's smooth ripple is so deep


@inner
def even_runs(found: list[Candidate], cumulative: Doubles) -> tuple[bool, bool]:
    """Whether there may be a ripple, and whether there is a comb. `found` is in order of level."""
    ripple, comb, run, best, tall = False, False, 0, 0, 0
    for k in range(2, len(found)):
        here, size = found[k], found[k].bin_size
        gap = here.position - found[k - 1].position
        if not (gap > 0 and abs(gap - found[k - 1].position + found[k - 2].position) < size):
            run = best = tall = 0
            continue
        run, best = run + 1, best + here.best_scale
        rise = prominence(cumulative, here.position, here.fwhm)[0]
        tall += here.best_scale and size > 2 and rise > _TOOTH_RISE
        needed = _RIPPLE_RUN if size < _COARSE_BIN else _COARSE_RUN
        ripple |= run >= needed and best > 1 and gap < _RIPPLE_BINS * size
        comb |= tall >= _COMB_RUN
    return ripple, comb

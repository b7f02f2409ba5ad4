"""Times `find_peaks` beside a compiled peer, and shows how its time grows with the spectrum."""

import sys
import time

import numpy as np
from scipy import optimize
from silx.math.fit import peak_search

from daq.analysis import find_peaks
from daq.station.compiler import warm_up
from tests.analysis import synthetic

LEAST_SPEEDUP = 15
MOST_GROWTH = 12


def _terms(x, position, sigma):
    z = (x - position) / sigma
    return z, np.exp(-z * z / 2)


def _curve(x, height, position, sigma, level, slope):
    return height * _terms(x, position, sigma)[1] + level + slope * x


def _derivatives(x, height, position, sigma, level, slope):
    z, bell = _terms(x, position, sigma)
    by_position = height * bell * z / sigma
    return np.column_stack([bell, by_position, by_position * z, np.ones_like(x), x])


def peer(sample):
    """silx's search in C, then MINPACK on the true lines alone, from their true values."""
    counts = sample.counts.astype(float)
    peak_search(counts, np.median(sample.widths), sensitivity=4.5)
    for line in sample.lines:
        x = np.arange(-round(2.5 * line.fwhm), round(2.5 * line.fwhm) + 1)
        y = counts.take(x + round(line.position), mode="clip")
        start = [line.area / line.fwhm, 0.1, line.fwhm / synthetic.FWHM_PER_SIGMA, y[0], 0]
        optimize.curve_fit(_curve, x, y, start, np.sqrt(y + 1), jac=_derivatives)


def microseconds(*jobs):
    """For each (function, samples), the mean of each sample's best CPU time in five rounds."""

    def once(function, sample):
        start = time.thread_time()
        function(sample)
        return time.thread_time() - start

    rounds = [[[once(f, sample) for sample in samples] for f, samples in jobs] for _ in range(5)]
    return 1e6 * np.min(rounds, axis=0).mean(axis=1)


def ours(sample):
    find_peaks(sample.counts)


def main():
    warm_up()
    random, met = np.random.default_rng(0), True
    print("| spectrum | `find_peaks`, µs | peer, µs | ratio |\n|---|---|---|---|")
    for name, kind, count in (("NaI, 1,024", "nai", 4), ("HPGe, 8,192", "hpge", 40)):
        samples = [synthetic.spectrum(random, kind, np.geomspace(7, 300, count)) for _ in range(20)]
        own, other = microseconds((ours, samples), (peer, samples))
        met &= other >= LEAST_SPEEDUP * own
        print(f"| {name} channels, {count} lines | {own:.0f} | {other:.0f} | {other / own:.1f} |")

    print("\n| HPGe channels | lines | µs | ten times both, µs | ratio |\n|---|---|---|---|---|")
    for channels, count in ((1600, 8), (13_000, 60)):
        # Ten small ones are timed as one, or only they would fit into a busy machine's lulls.
        tens = [
            [synthetic.mixed(random, "hpge", channels, count) for _ in range(10)] for _ in range(6)
        ]
        larger = [synthetic.mixed(random, "hpge", 10 * channels, 10 * count) for _ in range(6)]
        ten, large = microseconds((lambda batch: [ours(s) for s in batch], tens), (ours, larger))
        small = ten / 10
        met &= large <= MOST_GROWTH * small
        print(f"| {channels:,} | {count} | {small:.0f} | {large:.0f} | {large / small:.1f} |")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())

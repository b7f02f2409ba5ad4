"""Sets our search beside seven others, each tuned to report as many false peaks as ours does.

The others are told the true widths. Ours is told nothing.
"""

import argparse
import sys

import numpy as np

from bench.methods import METHODS
from daq import find_peaks
from tests.analysis import synthetic

BANDS = ((3, 5), (5, 7), (7, np.inf))
WIDTH_STEP = 1.3


def ours(sample):
    peaks = find_peaks(sample.counts)
    return np.array([[peak.position, peak.significance] for peak in peaks]).reshape(-1, 2)


def at_true_widths(method):
    """Run a method of one width on each part of the spectrum where that width is right."""

    def search(sample):
        rungs = np.round(np.log(sample.widths) / np.log(WIDTH_STEP))
        found = []
        for rung in np.unique(rungs):
            channels, fwhm = np.flatnonzero(rungs == rung), WIDTH_STEP**rung
            first, end = max(int(channels[0] - 8 * fwhm), 0), int(channels[-1] + 8 * fwhm)
            places, scores = method(sample.counts[first:end].astype(float), fwhm)
            places = places + first
            inside = (places > channels[0] - fwhm / 2) & (places < channels[-1] + fwhm / 2)
            inside &= (places > 3 * fwhm) & (places < len(rungs) - 3 * fwhm)
            found += [(*pair, rung) for pair in zip(places[inside], scores[inside], strict=True)]
        kept = []
        for place, score, rung in sorted(found, key=lambda each: -each[1]):
            if all(r == rung or abs(place - p) > WIDTH_STEP**rung / 2 for p, _, r in kept):
                kept.append((place, score, rung))
        return np.array(kept).reshape(-1, 3)[:, :2]

    return search


def scores_of(search, samples):
    """The score of each line, a row for each sample, and the scores of all the false peaks."""
    true, false = [], []
    for sample in samples:
        places, scores = search(sample).T
        indices, others = synthetic.pair_up(sample.lines, places)
        true.append([-np.inf if index is None else scores[index] for index in indices])
        false += list(scores[others])
    return np.array(true), sorted(false, reverse=True)


def compare(random, kind, count):
    """Print a table. Return whether ours finds 99 % of the clear lines, as many doublets as any,
    and of the weak lines at least 0.7 of what the best finds."""
    samples = [synthetic.mixed(random, kind) for _ in range(count)]
    doublets = [synthetic.doublet(random, kind) for _ in range(60)]
    strengths = np.array([[line.strength for line in sample.lines] for sample in samples])
    searches = {"mca-daq": ours} | {name: at_true_widths(each) for name, each in METHODS.items()}
    _, own_false = scores_of(ours, samples)
    print(f"\n{kind}: {count} spectra, {len(own_false)} false peaks for each method\n")
    print("| method | Z 3 to 5 | Z 5 to 7 | Z above 7 | doublets |\n|---|---|---|---|---|")
    rows = []
    for name, search in searches.items():
        true, false = scores_of(search, samples)
        threshold = [*false, -np.inf][min(len(own_false), len(false))]
        shares = [(true > threshold)[(strengths > a) & (strengths <= b)].mean() for a, b in BANDS]
        shares.append((scores_of(search, doublets)[0] > threshold).all(axis=1).mean())
        rows.append(shares)
        print(f"| {name} | {' | '.join(f'{100 * share:.1f}' for share in shares)} |", flush=True)
    return (rows[0] >= np.max(rows, axis=0) * [0.7, 0.7, 0.99, 1]).all() and rows[0][2] >= 0.99


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    random = np.random.default_rng(parser.parse_args().seed)
    return int(not all([compare(random, "nai", 500), compare(random, "hpge", 80)]))


if __name__ == "__main__":
    sys.exit(main())

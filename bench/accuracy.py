"""Scores `find_peaks`, with no hints, on spectra whose truth is known."""

import argparse
import sys

import numpy as np

from daq import find_peaks
from daq_drivers.sim import SimOptions, Simulator
from tests.analysis import synthetic


def detection(random, kind, count):
    strengths, hits, false = [], [], 0
    for _ in range(count):
        sample = synthetic.mixed(random, kind)
        found = [peak.position for peak in find_peaks(sample.counts)]
        indices, others = synthetic.pair_up(sample.lines, found)
        strengths += [line.strength for line in sample.lines]
        hits += [index is not None for index in indices]
        false += len(others)
    strengths, hits, nai = np.array(strengths), np.array(hits), kind == "nai"
    yield "found, Z above 7", hits[strengths > 7].mean(), 0.99, 1
    yield "found, Z 5 to 7", hits[(strengths > 5) & (strengths < 7)].mean(), 0.6 if nai else 0.85, 1
    yield "false peaks a spectrum", false / count, 0, 0.05 if nai else 0.2


def imitations(random, kind, count):
    noise = [len(find_peaks(synthetic.spectrum(random, kind, []).counts)) for _ in range(count)]
    yield "false peaks in a bare continuum", np.mean(noise), 0, 0.05
    doublets = (synthetic.doublet(random, kind) for _ in range(count))
    exact = [synthetic.is_exact(sample, find_peaks(sample.counts)) for sample in doublets]
    yield "doublets: both and no other", np.mean(exact), 0.93, 1

    options = SimOptions(preset=kind, sources={"Cs-137": 3000}, seed=int(random.integers(2**31)))
    simulator = Simulator(options)
    lines, clean = simulator.lines(), []
    for seconds in np.geomspace(1, 1000, count):
        peaks = find_peaks(simulator.acquire(seconds).counts)
        clean.append(all(any(abs(p.position - k.position) < k.fwhm for k in lines) for p in peaks))
    yield "simulated Cs-137: no edge or hump reported", np.mean(clean), 0.85, 1


def pulls(random, kind, count):
    values = {"position": [], "fwhm": [], "area": []}
    for _ in range(count):
        sample = synthetic.spectrum(random, kind, [15 * 13 ** random.random()])
        peak = max(find_peaks(sample.counts), key=lambda peak: peak.significance)
        for name, each in values.items():
            miss = getattr(peak, name) - getattr(sample.lines[0], name)
            each.append(miss / getattr(peak, f"{name}_err"))
    for name, each in values.items():
        yield f"{name} pull: mean", np.mean(each), -0.15, 0.15
        yield f"{name} pull: width", np.std(each), 0.9, 1.1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    random, missed = np.random.default_rng(parser.parse_args().seed), False
    print("| figure | NaI | HPGe |\n|---|---|---|")
    for measure, counts in (
        (detection, (600, 100)),
        (imitations, (300, 300)),
        (pulls, (1000, 1000)),
    ):
        columns = measure(random, "nai", counts[0]), measure(random, "hpge", counts[1])
        for row in zip(*columns, strict=True):
            cells = [
                f"{value:.3f}" + ("" if low <= value <= high else f" (missed {low} to {high})")
                for _, value, low, high in row
            ]
            missed |= "missed" in "".join(cells)
            print(f"| {row[0][0]} | {' | '.join(cells)} |")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

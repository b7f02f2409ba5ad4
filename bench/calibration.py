"""How often a named source calibrates a simulated spectrum rightly, and a wrong name is refused."""

import argparse
import sys
from collections import Counter

import numpy as np

from daq.analysis import find_peaks
from daq.analysis.calibration import calibrate
from daq.analysis.matching.pattern import identify
from daq.analysis.nuclides import lines_of
from daq_drivers.sim import SimOptions, Simulator

MIXES = [
    "Am-241",
    "Ba-133",
    "Co-57",
    "Co-60",
    "Cs-137",
    "Eu-152",
    "Na-22",
    "Ra-226",
    "Th-232",
    "Y-88",
    "Co-60 Cs-137",
    "Am-241 Cs-137",
    "Ba-133 Cs-137 Co-60",
    "background",
]
# One peak looks the same whatever its nuclide, so only sources of several lines can be refuted.
WRONG_NAMES = ["Ba-133", "Co-60", "Eu-152", "Na-22", "Ra-226", "Th-232"]
LEAST_RIGHT, MOST_WRONG, MOST_FOOLED = 0.9, 0.01, 0.03


def outcomes(preset, mix, random):
    """The outcome with the true names, then with each wrong one."""
    names = mix.split()
    sources = {name: random.uniform(500, 2000) for name in names if name != "background"}
    options = SimOptions(preset=preset, sources=sources, seed=int(random.integers(2**31)))
    simulator = Simulator(options)
    simulator.gain_factor = random.uniform(0.5, 1.1)
    simulator.offset_channels = random.uniform(-0.003, 0.003) * options.channels
    counts = simulator.acquire(10 ** random.uniform(1.5, 3) * (1 if sources else 30)).counts
    peaks = find_peaks(counts)
    lines = [line for line in simulator.lines() if line.energy_kev]
    truth = max(lines, key=lambda line: line.rate_cps * line.energy_kev)

    def outcome(named):
        matches = identify(peaks, named, channels=len(counts))
        if not matches:
            return "refused"
        calibration = calibrate(matches)
        miss_kev = abs(calibration.energy_kev(truth.position) - truth.energy_kev)
        fwhm_kev = truth.fwhm * truth.energy_kev / truth.position
        return "right" if miss_kev < fwhm_kev / 2 else "wrong"

    present = {line.source for line in lines_of(names)}
    return outcome(names), [outcome([name]) for name in WRONG_NAMES if name not in present]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    random, missed = np.random.default_rng(arguments.seed), False
    print("| detector | names | trials | right | refused | wrong |\n|---|---|---|---|---|---|")
    for preset in ("nai", "hpge"):
        true, false = Counter(), Counter()
        for mix in MIXES * arguments.repeats:
            named, misnamed = outcomes(preset, mix, random)
            true[named] += 1
            false.update(misnamed)
        for kind, tally in (("true", true), ("wrong", false)):
            cells = (tally.total(), tally["right"], tally["refused"], tally["wrong"])
            print(f"| {preset} | {kind} | {' | '.join(map(str, cells))} |")
        missed |= true["right"] < LEAST_RIGHT * true.total()
        missed |= true["wrong"] > MOST_WRONG * true.total()
        missed |= false["wrong"] > MOST_FOOLED * false.total()
    return missed


if __name__ == "__main__":
    sys.exit(main())

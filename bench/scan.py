"""Scans simulated crystals on simulated time, and holds the results against their truth."""

import argparse
import math
import sys
from dataclasses import dataclass

import numpy as np

from daq_drivers.sim import Simulator
from daq_drivers.sim_stage.sample import Crystal
from tests.scan.rig import POSITIONS, detector_table, scan_table, scanned

LIMITS = {"peak_to_peak_percent": 6.0, "rms_percent": 2.0, "slope_percent_per_unit": 0.03}
PRECISION_PERCENT = 0.1
DRIFT_PERCENT = 2.0


@dataclass(frozen=True)
class Outcome:
    truth: dict
    result: dict
    counting_s: float
    least_s: float
    """Both for the points alone, without the reference visits."""
    drift_percent: float

    def error(self, name):
        return self.result[name] - self.truth[name]

    def pull(self, name):
        return self.error(name) / self.result[f"{name}_err"]

    @property
    def passed_wrongly(self):
        return self.result["verdict"] == "pass" and any(
            abs(self.truth[name]) > limit + 3 * self.result[f"{name}_err"]
            for name, limit in LIMITS.items()
        )


def true_figures(responses):
    return {
        "peak_to_peak_percent": np.ptp(responses),
        "rms_percent": np.std(responses),
        "slope_percent_per_unit": np.polyfit(POSITIONS, responses, 1)[0],
    }


def crystal(random, peak_to_peak_percent):
    """The stage's keys for any mixture of tilt and bow."""
    angle = random.uniform(0, math.tau)
    unit = Crystal(200, math.cos(angle), math.sin(angle) / 2)
    scale = peak_to_peak_percent / 100 / np.ptp([unit.response(x) for x in POSITIONS])
    return {"tilt_percent": scale * unit.tilt_percent, "bow_percent": scale * unit.bow_percent}


def drift(random, kind, duration_s):
    percent = DRIFT_PERCENT * random.choice([-1, 1])
    if kind == "ramp":
        return {"kind": "ramp", "percent_per_hour": percent * 3600 / duration_s}
    if kind == "warm-up":  # a quarter of a sine: steep at first, level at the end
        return {"kind": "daily", "percent": percent, "period_s": 4 * duration_s}
    return {"kind": "step", "percent": percent, "at_s": random.uniform(0, duration_s)}


def least_dwell_s():
    """The Cramér-Rao bound for the line's position, with its width, area and background known."""
    simulator = Simulator(detector_table().make_driver().options)
    line, rates = simulator.lines()[0], simulator.expected(1.0)
    sigma = line.fwhm / math.sqrt(8 * math.log(2))
    offsets = (np.arange(len(rates) + 1) - 0.5 - line.position) / sigma
    gradient = np.diff(line.rate_cps * np.exp(-(offsets**2) / 2) / (sigma * math.sqrt(math.tau)))
    information = np.sum(gradient[rates > 0] ** 2 / rates[rates > 0])
    live_s = 1 / (information * (PRECISION_PERCENT / 100 * line.position) ** 2)
    return live_s / simulator.acquire(1.0).live_s


def campaign(count, seed, mode, kinds, greatest_percent=12.0):
    """With one seed, the crystals are the same in either mode; their counts are not."""
    _, visits, _ = scanned(scan_table(mode=mode), detector_table())
    duration_s, least_s, outcomes = visits[-1].time_s - visits[0].time_s, least_dwell_s(), []
    for number in range(count):
        random = np.random.default_rng([seed, number])
        stage = crystal(random, random.uniform(0, greatest_percent))
        config = scan_table(stage, mode=mode, precision_percent=PRECISION_PERCENT, limits=LIMITS)
        gain = drift(random, kinds[number % len(kinds)], duration_s)
        detector = detector_table(seed=int(random.integers(2**40)) + (mode == "step"), drift=gain)
        result, visits, responses = scanned(config, detector)
        points = [visit.slice.real_s for visit in visits if visit.point is not None]
        seen = abs(result["drift"][-1]["drift_percent"])
        outcomes.append(
            Outcome(true_figures(responses), result, sum(points), least_s * len(points), seen)
        )
    return outcomes


def rows(outcomes):
    """Each figure with its label and the bounds that it must keep."""
    pulls = [each.pull("slope_percent_per_unit") for each in outcomes]
    yield "slope pull, mean", np.mean(pulls), -0.1, 0.1
    yield "slope pull, width", np.std(pulls), 0.9, 1.1
    name = "peak_to_peak_percent"
    for low, high in ((2, 13), (2, 3)):
        errors = [each.error(name) for each in outcomes if low < each.truth[name] <= high]
        yield f"peak-to-peak bias, {low} to {min(high, 12)} %", np.mean(errors), -0.1, 0.1
    clear = [each for each in outcomes if each.truth[name] > 2]
    yield "peak-to-peak pull, width", np.std([each.pull(name) for each in clear]), 0.8, 1.25
    yield "RMS pull, mean", np.mean([each.pull("rms_percent") for each in clear]), -0.5, 0.5
    yield "RMS pull, width", np.std([each.pull("rms_percent") for each in clear]), 0.8, 1.25
    yield "passed, 3 errors beyond a limit", sum(each.passed_wrongly for each in outcomes), 0, 0
    missing = sum(not all(p["reliable"] for p in each.result["points"]) for each in outcomes)
    yield "scans with a point missing", missing, 0, len(outcomes) // 100
    yield "drift seen, median (%)", np.median([each.drift_percent for each in outcomes]), 1.5, 2.5
    spent = sum(each.counting_s for each in outcomes) / sum(each.least_s for each in outcomes)
    yield "counting time over the least", spent, 0, 1.3


def agreement(steps, sweeps):
    def gaps(name, pairs):
        return np.array([second.result[name] - first.result[name] for first, second in pairs])

    name, pairs = "slope_percent_per_unit", list(zip(steps, sweeps, strict=False))
    errors = [math.hypot(*(each.result[f"{name}_err"] for each in pair)) for pair in pairs]
    # Signed by the true slope, so that a sweep that flattens every crystal would show.
    pulls = gaps(name, pairs) / errors * [np.sign(first.truth[name]) for first, _ in pairs]
    yield "slope, pull of the difference, mean", pulls.mean(), -0.1, 0.1
    yield "slope, pull of the difference, width", pulls.std(), 0.9, 1.1
    yield "peak-to-peak, mean difference", gaps("peak_to_peak_percent", pairs).mean(), -0.1, 0.1


def maps(count, seed, kinds):
    """Faces of random tilt on a grid of four by three."""
    grid = [(x, y) for y in (40, 100, 160) for x in (25, 75, 125, 175)]
    _, visits, _ = scanned(scan_table(positions=grid), detector_table())
    duration_s, pulls = visits[-1].time_s - visits[0].time_s, []
    for number in range(count):
        random = np.random.default_rng([seed, number, 2])
        size, angle = random.uniform(1, 8), random.uniform(0, math.tau)
        tilts = {"tilt_percent": size * math.cos(angle), "tilt_y_percent": size * math.sin(angle)}
        gain = drift(random, kinds[number % len(kinds)], duration_s)
        detector = detector_table(seed=int(random.integers(2**40)), drift=gain)
        result, _, responses = scanned(scan_table(tilts, positions=grid), detector)
        _, x, y = np.linalg.lstsq(np.column_stack([np.ones(len(grid)), grid]), responses)[0]
        truth = {"slope_x": x, "slope_y": y, "slope": math.hypot(x, y)}
        names = {f"{name}_percent_per_unit": value for name, value in truth.items()}
        pulls.append([(result[key] - value) / result[f"{key}_err"] for key, value in names.items()])
    for label, own in zip(("along x", "along y", "steepest"), np.transpose(pulls), strict=True):
        yield f"slope {label}, pull, mean", own.mean(), -0.1, 0.1
        yield f"slope {label}, pull, width", own.std(), 0.9, 1.1


def after_a_jump(outcomes):
    """Its moment is unknown, so the errors are only roughly right, and it widens the range."""
    pulls = [each.pull("slope_percent_per_unit") for each in outcomes]
    yield "slope pull, width", np.std(pulls), 0.8, 1.25
    name = "peak_to_peak_percent"
    clear = [each for each in outcomes if each.truth[name] > 2]
    yield "peak-to-peak bias, 2 to 12 %", np.mean([each.error(name) for each in clear]), -0.25, 0.25
    yield "RMS pull, width", np.std([each.pull("rms_percent") for each in clear]), 0.8, 1.5
    yield "passed, 3 errors beyond a limit", sum(each.passed_wrongly for each in outcomes), 0, 0


def floor(outcomes):
    seen, stated = (
        np.mean([each.result[name] for each in outcomes])
        for name in ("peak_to_peak_percent", "noise_floor_percent")
    )
    yield "mean peak-to-peak over the noise floor", seen / stated, 0.9, 1.1


def show(title, figures):
    """Returns the number of misses."""
    print(title, flush=True)
    misses = 0
    for label, value, low, high in figures:
        misses += (missed := not low <= value <= high)
        print(f"  {label:40}{value:8.3f}  {low:g} to {high:g}{'  MISSED' * missed}", flush=True)
    return misses


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--crystals", type=int, default=1650)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    count, seed, smooth = options.crystals, options.seed, ("ramp", "warm-up")

    steps = campaign(count, seed, "step", smooth)
    misses = show(f"{count} step scans", rows(steps))
    sweeps = campaign(count, seed, "continuous", smooth)
    misses += show(f"{count} continuous scans", rows(sweeps))
    misses += show("Continuous less step", agreement(steps, sweeps))
    misses += show(f"{count} maps", maps(count, seed, smooth))
    few = count // 5
    jumps = campaign(few, seed + 1, "step", ("jump",))
    misses += show(f"{few} step scans, the drift coming as one jump", after_a_jump(jumps))
    misses += show(f"{few} uniform crystals", floor(campaign(few, seed + 2, "step", smooth, 0.0)))
    return 1 if misses else 0


if __name__ == "__main__":
    sys.exit(main())

"""Are the alarms quick, and quiet when they should be? Through the real pipeline.

Name parts to run only those: steady, chatter, steps, weak, jumps, sources, stabilise, speed.
"""

import argparse
import math
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy.optimize import brentq, curve_fit

from bench.rig import Rig
from daq.analysis import find_peaks
from daq.station.compiler import warm_up
from daq_drivers.sim import Daily
from daq_drivers.sim.sources import NUCLIDES

NAI_CS = {"lines": {"cs": {"channel": 226}}}
NAI_K = {"lines": {"k": {"channel": 499}}}
HPGE_CS = {"lines": {"cs": {"channel": 1807}}}
HPGE = {"preset": "hpge"}
MIXED = {"Cs-137": 1500, "Co-60": 2500, "Ba-133": 800}


def table(title, header, rows):
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    passed = True
    for *cells, met in rows:
        print("|", " | ".join(map(str, cells)), "|" if met else "| MISSED", flush=True)
        passed &= bool(met)
    return passed


def steady_run(seed, intervals, changing, device):
    """Returns the number of readings, and the messages of the alarms that rose."""
    random = np.random.default_rng(seed)
    rig, readings = Rig(int(random.integers(2**31)), **device), 0
    nominal = rig.sim.sources
    for _ in range(intervals):
        if changing and random.random() < 0.01:
            rig.sim.rate_factor = 4 ** random.uniform(-1, 1)
            for source, cps in nominal.items():
                rig.sim.set_source(source, cps * 1.5 ** random.uniform(-1, 1))
        readings += len(rig.step().lines)
    return readings, [f"seed {seed}: {alarm.message}" for alarm in rig.alarms if alarm.severity]


def steady(scale, seed):
    """Each detector starts anew every 5,000 intervals, so that references are taken many times."""
    cases = (
        ("HPGe, natural background", 50, False, {**HPGE, "sources": {}}),
        ("HPGe, Cs-137, 20 counts/s", 100, False, {**HPGE, "sources": {"Cs-137": 20}}),
        ("NaI, natural background", 150, False, {"sources": {}}),
        ("NaI, Co-60, 300 counts/s, changing rates", 150, True, {"sources": {"Co-60": 300}}),
        ("NaI, Cs-137, 20 counts/s", 150, False, {"sources": {"Cs-137": 20}, "config": NAI_CS}),
        ("HPGe, three sources, changing rates", 75, True, HPGE),
        ("NaI, three sources, changing rates", 75, True, {"sources": MIXED}),
        ("NaI, Cs-137, 3,000 counts/s, changing rates", 250, True, {}),
    )
    with ProcessPoolExecutor() as pool:
        for number, (name, thousands, changing, device) in enumerate(cases):
            intervals = round(1000 * thousands * scale)
            runs = [
                pool.submit(
                    steady_run, [seed, number, done], min(intervals - done, 5000), changing, device
                )
                for done in range(0, intervals, 5000)
            ]
            readings = sum(run.result()[0] for run in runs)
            alarms = [message for run in runs for message in run.result()[1]]
            sys.stderr.writelines(f"{message}\n" for message in alarms)
            yield name, f"{intervals:,}", f"{readings:,}", len(alarms), readings > 0 and not alarms


def chatter(scale, seed):
    cases = (
        ("NaI, strong", {"config": NAI_CS}),
        ("NaI, weak", {"config": NAI_CS, "sources": {"Cs-137": 60}}),
        ("HPGe", {**HPGE, "config": HPGE_CS}),
    )
    intervals = round(10_000 * scale)
    for name, device in cases:
        for severity, limit in ((1, "warn_percent"), (2, "alarm_percent")):
            rig = Rig(seed + severity, **device)
            rig.run(300)
            rig.sim.gain_factor = 1 + getattr(rig.readings["cs"], limit) / 100
            rig.run(intervals)
            levels = [0] + [alarm.severity for alarm in rig.alarms]
            falls = int(np.sum(np.diff(levels) < 0))
            rises = len(rig.alarms) - falls
            yield name, limit, f"{intervals:,}", rises, falls, rises <= severity and not falls


def drift_delay(rig, percent, most):
    rig.sim.gain_factor = 1 + percent / 100
    return rig.until(lambda: any(alarm.kind == "gain-drift" for alarm in rig.alarms), most)


def steps(scale, seed):
    """The limit is set to three times the scatter of the readings of single intervals."""
    cases = (
        ("NaI, 3,000 counts/s", {"config": NAI_CS}),
        ("NaI, 250 counts/s", {"config": NAI_CS, "sources": {"Cs-137": 250}}),
        ("NaI, 80 counts/s", {"config": NAI_CS, "sources": {"Cs-137": 80}}),
        ("HPGe", {**HPGE, "config": HPGE_CS}),
    )
    trials = round(300 * scale)
    for name, device in cases:
        rig = Rig(seed, **device)
        found = [line for _ in range(1000) for line in rig.step().lines]
        limit = 3 * float(np.std([100 * line.peak.position / line.reference for line in found]))
        config = {**device["config"], "alarms": {"warn_percent": limit}}
        delays = []
        for trial in range(trials):
            rig = Rig(1000 * seed + trial, **{**device, "config": config})
            rig.run(20)
            delays.append(
                math.inf if rig.alarms else drift_delay(rig, (-1) ** trial * 2 * limit, 50)
            )
        within = np.mean(np.array(delays) <= 3)
        cells = f"{limit:.3g} %", trials, f"{np.mean(delays):.2f}", max(delays), f"{within:.1%}"
        yield name, *cells, within >= 0.99 and np.mean(delays) <= 2 and max(delays) <= 5


def best_scatter_percent(rig, energy_kev):
    """The Cramér-Rao bound on a line's position in one interval, with all else known."""
    line, mean = rig.line(energy_kev), rig.sim.expected(rig.acquire().live_s)
    rig.sim.offset_channels = step = 0.01 * line.fwhm
    slope = (rig.sim.expected(rig.acquire().live_s) - mean) / step
    near = np.abs(np.arange(len(mean)) - line.position) < 1.5 * line.fwhm
    return 100 / line.position / math.sqrt(np.sum(slope[near] ** 2 / mean[near]))


def ideal_delay(step_sigmas, intervals_between_false):
    """Of a two-sided CUSUM that knows the reference and the step, by Siegmund's approximation."""

    def run_length(threshold, drift):
        exponent = 2 * drift * (threshold + 1.166)
        return (math.exp(-exponent) + exponent - 1) / (2 * drift**2)

    half = step_sigmas / 2
    threshold = brentq(lambda h: run_length(h, -half) / 2 - intervals_between_false, 0, 50 / half)
    return run_length(threshold, half)


def weak(scale, seed):
    cases = (
        ("NaI, Cs-137, 60 counts/s", 662, 200, {"config": NAI_CS, "sources": {"Cs-137": 60}}),
        ("NaI, Cs-137, 20 counts/s", 662, 500, {"config": NAI_CS, "sources": {"Cs-137": 20}}),
        ("NaI, natural K-40", 1461, 900, {"config": NAI_K, "sources": {}}),
        ("HPGe, Cs-137, 20 counts/s", 662, 300, {**HPGE, "sources": {"Cs-137": 20}}),
    )
    for name, energy_kev, settling, device in cases:
        scatter = best_scatter_percent(Rig(**device), energy_kev)
        delays, limits = [], []
        for start in range(max(round(20 * scale), 1)):
            rig = Rig(1000 * seed + start, **device)
            rig.run(settling)
            saved = rig.monitor.save()
            limit = next(iter(rig.readings.values())).warn_percent
            for trial in range(6):
                rig.monitor = type(rig.monitor)("d", rig.config, saved)
                rig.sim.gain_factor, rig.alarms = 1.0, []
                rig.run(20 + trial)
                delays.append(drift_delay(rig, (-1) ** trial * 2 * limit, 2000))
                limits.append(limit)
        step, delay = 2 * np.mean(limits) / scatter, np.mean(delays)
        ideal = ideal_delay(step, 1e6)
        cells = f"{2 / step:.2f}", len(delays), f"{delay:.1f}", f"{ideal:.1f}"
        yield name, *cells, f"{delay / ideal:.2f}", delay <= 2 * ideal


def follows(rig, energies, since):
    """Whether each line in range has been read since then, and is the right one."""
    for name, energy_kev in energies.items():
        reading, truth = rig.readings[name], rig.line(energy_kev)
        in_range = truth.position < len(rig.sim.total) - 3 * truth.fwhm
        right = (
            reading.time > since and abs(reading.peak.position - truth.position) < truth.fwhm / 2
        )
        if in_range and not right:
            return False
    return True


def configured(energies, **device):
    """The options of a rig that follows the lines of these energies."""
    rig = Rig(**device)
    lines = {name: {"channel": rig.line(kev).position} for name, kev in energies.items()}
    return {**device, "config": {"lines": lines}}


def jumps(scale, seed):
    """Each jump comes at a random moment of an interval, and half of them change the rate too."""
    cobalt = {"co1173": 1173.2, "co1332": 1332.5}
    cases = (
        ("NaI, Co-60", cobalt, 2, {"sources": {"Co-60": 3000}}),
        ("NaI, Co-60, 100 counts/s", cobalt, 30, {"sources": {"Co-60": 100}}),
        ("NaI, three sources", {"cs": 661.7, **cobalt}, 2, {"sources": MIXED}),
        ("NaI, Cs-137", {"cs": 661.7}, 2, {}),
        ("NaI, natural background", {"k": 1460.8}, 60, {"sources": {}}),
        ("HPGe, three sources", {"cs": 661.7, **cobalt}, 2, HPGE),
        ("HPGe, natural background", {"k": 1460.8}, 60, {**HPGE, "sources": {}}),
    )
    for number, (name, energies, allowed, device) in enumerate(cases):
        random = np.random.default_rng([seed, number])
        device, right, trials = configured(energies, **device), 0, round(400 * scale)
        others = 0
        for _ in range(trials):
            rig = Rig(int(random.integers(2**31)), **device)
            rig.until(lambda rig=rig: len(rig.readings) == len(rig.config.lines), 500)
            rig.run(allowed)
            share = random.uniform(0.01, 0.99)
            before = rig.acquire(share * rig.interval_s)
            rig.sim.gain_factor = random.uniform(0.7, 1.3)
            rig.sim.rate_factor = 2 ** random.uniform(-1, 1) if random.random() < 0.5 else 1.0
            rig.step(before.followed_by(rig.acquire((1 - share) * rig.interval_s)))
            since = rig.time
            rig.run(allowed)
            others += any(alarm.kind != "gain-drift" for alarm in rig.alarms)
            if follows(rig, energies, since):
                right += 1
            else:
                gain, found = rig.sim.gain_factor, rig.step().gain or math.nan
                print(f"{name}: a gain of {gain:.3f} was taken as {found:.3f}", file=sys.stderr)
        met = right >= 0.99 * trials and others <= 0.02 * trials
        yield name, allowed, trials, f"{right / trials:.1%}", others, met


def sources(scale, seed):
    """A source of 0.3 to 10 times the rate comes and goes, and the gain stays."""
    cases = (
        ("NaI, Cs-137", {"cs": 661.7}, {}),
        ("NaI, Co-60", {"co1173": 1173.2, "co1332": 1332.5}, {"sources": {"Co-60": 3000}}),
        ("NaI, natural background", {"k": 1460.8}, {"sources": {}}),
        ("HPGe, three sources", {"cs": 661.7, "co1332": 1332.5}, HPGE),
    )
    for number, (name, energies, device) in enumerate(cases):
        random = np.random.default_rng([seed, number])
        device, visits, fooled, alarmed = configured(energies, **device), 0, 0, []
        for visitor in list(NUCLIDES) * max(round(4 * scale), 1):
            rig = Rig(int(random.integers(2**31)), **device)
            rig.run(30 if rig.sim.sources else 200)
            own = rig.sim.sources.get(visitor, 0)
            cps = rig.sim.expected(1).sum() * 10 ** random.uniform(-0.5, 1)
            line, worst = rig.line(next(iter(energies.values()))), 0.0
            for rate in (own + cps, own):
                rig.sim.set_source(visitor, rate)
                worst = max(worst, *(abs((rig.step().gain or 1) - 1) for _ in range(25)))
            visits += 1
            fooled += worst * line.position > line.fwhm / 2
            if any(alarm.kind == "gain-drift" for alarm in rig.alarms):
                alarmed.append(visitor)
        culprits = f" ({', '.join(sorted(set(alarmed)))})" if alarmed else ""
        yield (
            name,
            visits,
            fooled,
            f"{len(alarmed)}{culprits}",
            not fooled and len(alarmed) <= visits / 16,
        )


def measured_fwhm(counts, line):
    """By a fit that owes nothing to the code under test."""
    x = np.arange(
        round(line.position - 1.3 * line.fwhm), round(line.position + 1.3 * line.fwhm) + 1
    )

    def model(x, height, position, fwhm, level, slope):
        core = np.exp(-4 * math.log(2) * ((x - position) / fwhm) ** 2)
        return height * core + level + slope * (x - line.position)

    start = counts[x].max(), line.position, line.fwhm, 0, 0
    return abs(curve_fit(model, x, counts[x], start)[0][2])


def stabilise(scale, seed):
    cases = (
        ("NaI, Cs-137", 661.7, 3, {}),
        ("NaI, three sources", 1332.5, 3, {"sources": MIXED}),
        ("NaI, natural background", 1460.8, 3, {"sources": {}}),
        ("HPGe, three sources", 1332.5, 0.1, HPGE),
        ("HPGe, the same day, Ba-133", 356.0, 0.1, HPGE),
        ("HPGe, natural background", 1460.8, 0.1, {**HPGE, "sources": {}}),
    )
    intervals = round(8640 * scale)
    for name, energy_kev, percent, device in cases:
        still = Rig(**device)
        line = still.line(energy_kev)
        steady_fwhm = measured_fwhm(still.sim.expected(86_400), line)
        drift = Daily(percent=percent, period_s=10 * intervals)
        rig, total = Rig(seed, interval_s=10, drift=drift, **device), 0.0
        for _ in range(intervals):
            part = rig.acquire()
            stabilized = rig.step(part).stabilized
            total = total + (part.counts if stabilized is None else stabilized)
        raw, kept = (measured_fwhm(each, line) / steady_fwhm - 1 for each in (rig.sim.total, total))
        conserved = math.isclose(total.sum(), rig.sim.total.sum(), rel_tol=1e-9)
        yield (
            name,
            f"±{percent} %",
            f"{raw:+.1%}",
            f"{kept:+.2%}",
            conserved and abs(kept) <= 0.02 < raw,
        )


def speed(scale, seed):
    cases = (
        ("NaI, 1,024 channels, Cs-137", {}),
        ("NaI, 1,024 channels, three sources", {"sources": MIXED}),
        ("HPGe, 8,192 channels", HPGE),
    )
    for name, device in cases:
        rig = Rig(seed, interval_s=2, **device)
        rig.run(300)
        peaks, costs, searches = rig.peaks, [], []
        for _ in range(10):
            parts = [rig.acquire() for _ in range(max(round(200 * scale), 1))]
            since_s = time.process_time()
            for part in parts:
                rig.monitor.update(part, part, peaks)
            costs.append((time.process_time() - since_s) / len(parts))
            since_s = time.process_time()
            for part in parts:
                find_peaks(part.counts)
            searches.append((time.process_time() - since_s) / len(parts))
        ratio = min(costs) / min(searches)
        yield name, len(rig.readings), f"{min(costs) * 1e6:.0f}", f"{ratio:.2f}", ratio <= 2


PARTS = {
    steady: ("detector", "intervals", "readings", "false alarms"),
    chatter: ("line", "sits on", "intervals", "rises", "falls"),
    steps: ("Cs-137 line", "limit", "steps", "mean delay", "longest", "within 3 intervals"),
    weak: ("line", "error of one interval / limit", "steps", "mean delay", "ideal", "ratio"),
    jumps: ("detector", "intervals allowed", "jumps", "followed", "with other alarms"),
    sources: ("detector", "visits", "gain misled", "drift alarms"),
    stabilise: ("detector", "daily drift", "FWHM, raw sum", "FWHM, stabilised"),
    speed: ("detector", "lines", "µs an update", "over the search's"),
}


def main():
    names = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the trials")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(names):
        parser.error(f"no part {', '.join(unknown)}")
    warm_up()
    missed = [
        name
        for name in given.parts or names
        if not table(name, PARTS[names[name]], names[name](given.scale, given.seed))
    ]
    if missed:
        sys.exit(f"missed: {', '.join(missed)}")


if __name__ == "__main__":
    main()

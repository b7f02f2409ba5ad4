"""The quality report: its pulls, and the time for a year: python -m bench.report"""

import argparse
import math
import tempfile
import time
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from bench import months
from bench.months import START, STEP_S
from bench.verdict import verdict
from daq import analysis
from daq.analysis.quality import fwtm_over_fwhm
from daq.cli.series.report import temporary_store
from daq.cli.series.request import Request
from daq.cli.series.run import Series
from daq.config.monitor import MonitorConfig
from daq.report.drift import explain
from daq.spectrum import Spectrum
from daq.store import database
from daq.store.history import RATE, READING
from daq.store.spectra import COLUMNS, Sum
from daq_drivers.sim import SimOptions, Simulator
from tests.lab import mca_daq, write_config

WIDTHS, MOST_YEAR_S = (0.8, 1.25), 10.0


def pull(figure, truth):
    return (figure[0] - truth) / figure[1] if figure else math.inf


def rms(pulls):
    return float(np.sqrt(np.mean(np.square(pulls))))


def from_readings(random, kind):
    made = months.month(random, kind)
    readings = months.history(random, made, random.choice([2, 12, 36]), random.uniform(0.01, 0.1))
    return made, explain(months.LINE, *readings, made.log, 0.0)


def from_spectra(random, kind):
    """Two-hour counts through the monitor and a store, as `trend --report` takes them."""
    made = months.month(random, kind)
    options = SimOptions(seed=int(random.integers(1 << 30)), sources={"Cs-137": 100})
    simulator, wanted = Simulator(options), Request("bench", "d", MonitorConfig())
    series = Series("d", wanted.config, made.log)
    with temporary_store() as kept:
        for start, gains in zip(made.times[::24], made.gain_percent.reshape(-1, 24), strict=True):
            simulator.gain_factor = math.exp(gains.mean() / 100)
            drawn, begun = simulator.acquire(24 * STEP_S), start - STEP_S / 2
            times = drawn.live_s, drawn.real_s, datetime.fromtimestamp(begun, UTC)
            kept.add(series.add(Path(), "", Spectrum(drawn.counts, *times)))
        lines = kept.report(wanted, made.log).lines
    return made, min(lines, key=lambda line: abs(line.stored.reference - 226)).drift


def coefficients(random, repeats):
    print("| months | slow drift | pulls of %/K | pulls of %/day |\n|---|---|---|---|")
    met = True
    trials = [(kind, from_readings, [kind] * repeats) for kind in months.KINDS]
    for name, measure, kinds in [
        *trials,
        ("each, as spectra", from_spectra, months.KINDS[:-1] * (repeats // 8)),
    ]:
        runs = [measure(random, kind) for kind in kinds]
        width = rms([pull(got.percent_per_kelvin, made.percent_per_kelvin) for made, got in runs])
        slopes = [pull(got.percent_per_day, made.percent_per_day) for made, got in runs]
        # Where the gain also settles, no one slope is the truth.
        slope = None if "settling" in kinds else rms(slopes)
        print(
            f"| {len(runs)} | {name} | {width:.2f} | {f'{slope:.2f}' if slope else ''} |",
            flush=True,
        )
        met &= WIDTHS[0] <= width <= WIDTHS[1] and (slope or 0) <= 2.0
    return met


def true_ratio(options):
    """From the source alone, in 16 times finer channels that are averaged like the real ones."""
    alone = {"channels": 16 * options.channels, "background_cps": 0}
    fine = Simulator(options.model_copy(update=alone))
    line = min(fine.lines(), key=lambda each: abs(each.energy_kev - 661.657))
    below = 2 if options.preset == "nai" else 5
    around = slice(int(line.position - below * line.fwhm), int(line.position + 3 * line.fwhm))
    counts = np.convolve(fine.expected(1.0), np.ones(16), "same")[around]
    step = np.cumsum(counts[::-1])[::-1]
    net = counts - counts[0] * step / step[0]
    net = np.interp(np.arange(0, len(net), 0.01), np.arange(len(net)), net)
    return np.sum(net > net.max() / 10) / np.sum(net > net.max() / 2)


def shapes(random, repeats):
    print("\n| detector | tail | counts/s for an hour | true FWTM/FWHM | mean | pulls |")
    print("|---|---|---|---|---|---|")
    met = True
    for preset, tail, cps in [
        (p, t, c) for p in ("nai", "hpge") for t in (0, 15) for c in (100, 1000)
    ]:
        options = SimOptions(preset=preset, sources={"Cs-137": cps}, tail_percent=tail)
        # The continuum that is left under the line shows in the ratio without a tail.
        plain = true_ratio(options.model_copy(update={"tail_percent": 0}))
        truth, figures = true_ratio(options) - plain + math.sqrt(math.log2(10)), []
        simulator = Simulator(options)
        place = min(simulator.lines(), key=lambda each: abs(each.energy_kev - 661.657)).position
        for _ in range(repeats):
            counts = random.poisson(simulator.expected(3600)).astype(float)
            fits = ((c, p) for c in analysis.fit_curves(counts) for p in c.peaks)
            figures.append(
                fwtm_over_fwhm(counts, *min(fits, key=lambda f: abs(f[1].position - place)))
            )
        mean, width = np.mean([f[0] for f in figures if f]), rms([pull(f, truth) for f in figures])
        print(f"| {preset} | {tail} % | {cps} | {truth:.3f} | {mean:.3f} | {width:.2f} |")
        met &= width <= 1.5 and abs(mean - truth) <= 0.03
    return met


def fill_a_year(folder, random):
    """As retention leaves it: a sum an hour, and a reading a minute of three lines."""
    simulator = Simulator(
        SimOptions(preset="hpge", channels=16384, sources={"Co-60": 300, "Cs-137": 200})
    )
    lines = sorted(simulator.lines(), key=lambda line: -line.rate_cps)[:3]
    made, mean = months.month(random, "random walk", 365), simulator.expected(3600)
    times = START + 60.0 * np.arange(1, 365 * 1440 + 1)
    gains = np.interp(times, made.times, made.gain_percent) / 20
    rates = np.zeros(len(times), RATE)
    rates["time"], rates["readings"], rates["live_s"], rates["real_s"] = times, 12, 60, 60
    rates["temperature_c"] = np.interp(times, made.log.times, made.log.celsius)
    histories = {("", None, None, None): rates}
    for number, line in enumerate(lines):
        points, drift = np.zeros(len(times), READING), gains + random.normal(0, 0.003, len(times))
        points["time"], points["readings"], points["fwhm"] = times, 12, line.fwhm
        points["position"], points["position_err"] = (
            line.position * (1 + drift / 100),
            3e-5 * line.position,
        )
        points["drift_percent"] = points["drift_min_percent"] = points["drift_max_percent"] = drift
        histories[f"line{number}", line.energy_kev, line.position, line.fwhm] = points
    scale = list(simulator.calibration.coefficients)
    (folder / "data").mkdir()
    with (
        closing(database.open_to_write(folder / "data" / database.FILE_NAME)) as db,
        database.transaction(db),
    ):
        db.execute("INSERT INTO detectors VALUES ('d', 1, 0)")
        for series, (line, points) in enumerate(histories.items(), 1):
            db.execute("INSERT INTO series VALUES (?, 'd', ?, ?, ?, ?, 0.1, 0.2)", (series, *line))
            rows = (
                (series, *hour["time"][[0, -1]], hour.tobytes()) for hour in points.reshape(-1, 60)
            )
            db.executemany("INSERT INTO history VALUES (?, 1, ?, ?, ?)", rows)
        for end in times[59::60]:
            counts = np.array([random.poisson(mean), np.diff(random.poisson(mean / 8), prepend=0)])
            row = Sum(end - 3600, end, len(mean), 3600, 3600, scale, counts).row()
            db.execute(
                f"INSERT INTO spectra (series, tier, {COLUMNS}) VALUES (1, 1, ?,?,?,?,?,?,?)", row
            )


def a_year(random):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fill_a_year(folder, random)
        config, took = write_config(folder, 1, '[detectors.d]\ndriver = "sim"'), []
        for _ in range(3):
            began = time.perf_counter()
            done = mca_daq("report", config, "d", "--out", folder / "year.pdf")
            assert done.returncode == 0, done.stderr
            took.append(time.perf_counter() - began)
    print(f"\nA year of a 16,384-channel HPGe with three lines: {np.median(took):.1f} s")
    return np.median(took) < MOST_YEAR_S


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=100)
    arguments = parser.parse_args()
    random = np.random.default_rng(arguments.seed)
    verdict(
        {
            "pulls of %/K are 0.8 to 1.25 wide, and of %/day at most 2": coefficients(
                random, arguments.repeats
            ),
            "FWTM/FWHM is right to 0.03, with pulls at most 1.5 wide": shapes(
                random, arguments.repeats
            ),
            "a year's report takes under 10 s": a_year(random),
        }
    )


if __name__ == "__main__":
    main()

"""From one detector to a calorimeter: python -m bench.scale [CASE]... [--seconds N]

Each case runs the real daemon, with tracking, alarms, the store, the web server and Mosquitto.
"""

import argparse
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from bench.station import detectors, trial
from bench.verdict import verdict
from daq.station.compiler import warm_up
from daq.store.reader import StoreReader


@dataclass
class Case:
    detectors: int
    interval_s: float
    device: str = ""
    stations: int = 1


CASES = {
    "one": Case(1, 5),
    "165": Case(165, 2),
    "1650": Case(1650, 2),
    "1650-every-second": Case(1650, 1),
    "two-stations": Case(1650, 1, stations=2),
    "64-hpge": Case(64, 1, 'preset = "hpge"\nchannels = 16384'),
    "overload": Case(1650, 0.2),
}
WINDOW_S = 20


@dataclass
class Figures:
    arrived_percent: float
    p99_s: float
    cpu_percent: float
    memory_mb: float
    first_s: float
    alarms: set[str]
    uncounted_s: float
    """The most by which a detector's stored real time falls short of the time that it ran."""


def measure_station(case, seconds):
    """From the first result on."""
    count, interval_s = case.detectors // case.stations, case.interval_s
    timing = {"poll_s": interval_s, "interval_s": interval_s, "window_s": WINDOW_S}
    with trial(detectors(count, case.device, **({} if interval_s == 5 else timing))) as run:
        began, cpu_s = time.time(), run.cpu_s()
        time.sleep(seconds)
        cpu_s, until = run.cpu_s() - cpu_s, time.time()
        time.sleep(3)
        memory_mb = run.peak_memory_mb()
        run.daemon.stop()
        share, latencies = run.delivery(run.launched, until, interval_s)
        states = list(run.heard("detector/d0/state"))
        stored = StoreReader(run.folder / "data").spectrum("d0")
        return Figures(
            100 * share,
            np.percentile(latencies, 99),
            100 * cpu_s / (until - began),
            memory_mb,
            next(run.heard("/peaks")).arrived - run.launched,
            {each.body["kind"] for each in run.heard("alarm/") if each.body["severity"]},
            stored.end - states[0].read - stored.spectrum.real_s,
        )


def measure(case, seconds):
    """The stations run side by side. Their costs add up, and otherwise the worst counts."""
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(lambda _: measure_station(case, seconds), range(case.stations)))
    return Figures(
        min(run.arrived_percent for run in runs),
        max(run.p99_s for run in runs),
        sum(run.cpu_percent for run in runs),
        sum(run.memory_mb for run in runs),
        max(run.first_s for run in runs),
        {alarm for run in runs for alarm in run.alarms},
        max(run.uncounted_s for run in runs),
    )


def targets(case, r):
    alarms = ", ".join(r.alarms) or "none"
    yield f"at most {r.memory_mb:.0f} MB", r.memory_mb < (1500 if case == "overload" else 1000)
    yield f"the first result after {r.first_s:.1f} s", r.first_s < (5 if case == "one" else 15)
    yield f"{max(r.uncounted_s, 0):.2f} s go uncounted", r.uncounted_s < 0.1
    if case == "overload":
        yield f"alarms: {alarms}", r.alarms == {"overload"}
        yield f"no queue: 99 % of the results within {r.p99_s:.1f} s", r.p99_s < 10
        return
    yield f"alarms: {alarms}", not r.alarms
    yield f"{r.arrived_percent:.1f} % of the results arrive", r.arrived_percent >= 99
    yield f"99 % of them within {1e3 * r.p99_s:,.0f} ms", r.p99_s < (0.02 if case == "one" else 1)
    yield f"{r.cpu_percent:.1f} % of a core", r.cpu_percent < (2 if case == "one" else 150)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seconds", type=int, default=60)
    arguments = parser.parse_args()
    warm_up()
    figures = {}
    for name in arguments.cases or CASES:
        measured = measure(CASES[name], arguments.seconds)
        figures |= {f"{name}: {figure}": met for figure, met in targets(name, measured)}
    verdict(figures)


if __name__ == "__main__":
    main()

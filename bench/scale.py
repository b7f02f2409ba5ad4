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

HPGE = 'preset = "hpge"\nchannels = 16384'
CASES = {
    "one": (1, 5, ""),
    "165": (165, 2, ""),
    "1650": (1650, 2, ""),
    "1650-every-second": (1650, 1, ""),
    "two-stations": (825, 1, ""),
    "64-hpge": (64, 1, HPGE),
    "overload": (1650, 0.2, ""),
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


def measure(count, interval_s, device, seconds):
    """From the first result on."""
    timing = {"poll_s": interval_s, "interval_s": interval_s, "window_s": WINDOW_S}
    with trial(detectors(count, device, **({} if interval_s == 5 else timing))) as run:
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


def judged(case, seconds):
    """Two stations share a calorimeter and the machine, and each must meet the targets."""
    names = [f"{case}, {each}" for each in "AB"] if case == "two-stations" else [case]
    with ThreadPoolExecutor() as pool:
        runs = {name: pool.submit(measure, *CASES[case], seconds) for name in names}
    return {
        f"{name}: {figure}": met
        for name, run in runs.items()
        for figure, met in targets(case, run.result())
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seconds", type=int, default=60)
    arguments = parser.parse_args()
    warm_up()
    figures = {}
    for case in arguments.cases or CASES:
        figures |= judged(case, arguments.seconds)
    verdict(figures)


if __name__ == "__main__":
    main()

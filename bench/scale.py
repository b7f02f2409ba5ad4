"""From one detector to a calorimeter: python -m bench.scale [CASE]... [--seconds N]

Each case runs the real daemon, with tracking, alarms, the store, the web server and Mosquitto.
"""

import argparse
import time
from dataclasses import dataclass

import numpy as np

from bench.station import detectors, trial, verdict
from daq.station.compiler import warm_up
from daq.store.reader import StoreReader

HPGE = 'preset = "hpge"\nchannels = 16384'
CASES = {
    "one": (1, 5, ""),
    "one-hpge": (1, 1, HPGE),
    "16": (16, 2, ""),
    "165": (165, 2, ""),
    "1650": (1650, 2, ""),
    "1650-every-second": (1650, 1, ""),
    "64-hpge": (64, 1, HPGE),
    "overload": (1650, 0.2, ""),
}
WINDOW_S = 20
LEARNING_S = {"1650": 60}
"""References take 16 intervals to measure. Where that costs the most, it is reported apart."""


@dataclass
class Figures:
    arrived_percent: float
    median_s: float
    p99_s: float
    cpu_percent: float
    cpu_us_per_result: float
    memory_mb: float
    first_s: float
    lines_per_result: float
    alarms: set[str]
    uncounted_s: float
    """The most by which a detector's stored real time falls short of the time that it ran."""


def measure(count, interval_s, device, seconds, learning_s):
    timing = {"poll_s": interval_s, "interval_s": interval_s, "window_s": WINDOW_S}
    with trial(detectors(count, device, **({} if interval_s == 5 else timing))) as run:
        began = time.time()
        time.sleep(learning_s)
        since, cpu_s = time.time(), run.cpu_s()
        time.sleep(seconds)
        cpu_s, until = run.cpu_s() - cpu_s, since + seconds
        time.sleep(3)
        memory_mb = run.peak_memory_mb()
        run.daemon.stop()
        latencies = run.latencies_s(since, until)
        if learning_s > WINDOW_S:
            early = run.latencies_s(began, since)
            print(
                f"In its first {learning_s} s, {len(early) / (count * learning_s / interval_s):.1%}"
                f" arrived, and 99 % of those within {np.percentile(early, 99):.2f} s:"
            )
        alarms = {each.topic: each for each in run.heard("alarm/")}.values()
        states = list(run.heard("detector/d0/state"))
        stored = StoreReader(run.folder / "data").spectrum("d0")
        return Figures(
            100 * len(latencies) / (count * seconds / interval_s),
            *np.percentile(latencies, [50, 99]),
            100 * cpu_s / seconds,
            1e6 * cpu_s / len(latencies),
            memory_mb,
            next(run.heard("/peaks")).arrived - run.launched,
            sum(since <= each.read < until for each in run.heard("/line/")) / len(latencies),
            {each.body["kind"] for each in alarms if each.body["severity"] or each.read > since},
            stored.end - states[0].read - stored.spectrum.real_s,
        )


def targets(results):
    if one := results.get("one"):
        yield "one detector: readout to subscriber under 20 ms", one.p99_s < 0.02
        yield "one detector: under 2 % of a core", one.cpu_percent < 2
        yield "one detector: first result within 5 s", one.first_s < 5
    for case in ("1650", "64-hpge"):
        if many := results.get(case):
            yield f"{case}: 99 % of the results arrive", many.arrived_percent >= 99
            yield f"{case}: 99 % within 1 s", many.p99_s < 1
            yield f"{case}: under 1.5 GB", many.memory_mb < 1500
            yield f"{case}: no alarm", not many.alarms
    if "165" in results and "1650" in results:
        growth = results["1650"].cpu_percent / results["165"].cpu_percent
        yield f"ten times the detectors cost {growth:.1f} times the CPU", growth <= 11
    if overload := results.get("overload"):
        yield "overload: says so", overload.alarms == {"overload"}
        yield "overload: no time goes uncounted", overload.uncounted_s < 0.1
        yield "overload: no queue, so 99 % within 10 s", overload.p99_s < 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seconds", type=int, default=30)
    arguments = parser.parse_args()
    warm_up()
    print("| case | arrived | median | 99th | CPU | a result | memory | first | lines | alarms |")
    results = {}
    for case in arguments.cases or CASES:
        learning_s = LEARNING_S.get(case, WINDOW_S)
        r = results[case] = measure(*CASES[case], arguments.seconds, learning_s)
        print(
            f"| {case} | {r.arrived_percent:.1f} % | {1e3 * r.median_s:.0f} ms "
            f"| {1e3 * r.p99_s:.0f} ms | {r.cpu_percent:.1f} % | {r.cpu_us_per_result:,.0f} µs "
            f"| {r.memory_mb:.0f} MB | {r.first_s:.1f} s | {r.lines_per_result:.1f} "
            f"| {', '.join(r.alarms) or 'none'} |",
            flush=True,
        )
    verdict(dict(targets(results)))


if __name__ == "__main__":
    main()

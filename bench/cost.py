"""What a result costs in CPU time and in bytes written, beside the first release.

python -m bench.cost

Both daemons run at the same time, so that a machine whose speed varies treats them alike.
"""

import time

from bench.station import detectors, release, trial
from bench.verdict import verdict
from daq.station.compiler import warm_up

COUNT, INTERVAL_S = 384, 2
SETTLE_S, MEASURE_S = 120, 180
CALORIMETER = 1650
MOST_CPU_RATIO, MOST_GB_A_DAY = 0.7, 267 / 2


def spent(run):
    return run.cpu_s(), run.process.io_counters().write_chars


def main():
    warm_up()
    tables = detectors(COUNT, poll_s=INTERVAL_S, interval_s=INTERVAL_S, window_s=20)
    with release() as env, trial(tables, env) as old, trial(tables) as new:
        while not any(old.heard("/peaks")):  # it compiles its kernels
            time.sleep(1)
        time.sleep(SETTLE_S)
        since, before = time.time(), [spent(old), spent(new)]
        time.sleep(MEASURE_S)
        until, after = time.time(), [spent(old), spent(new)]
        time.sleep(3)
        counts = [len(run.delivery(since, until, INTERVAL_S)[1]) for run in (old, new)]
    cpu_us, written = (
        [scale * (b[k] - a[k]) / n for a, b, n in zip(before, after, counts, strict=True)]
        for k, scale in enumerate((1e6, 1))
    )
    a_day_gb = [each * CALORIMETER * 86_400 / INTERVAL_S / 1e9 for each in written]
    verdict(
        {
            f"CPU for a result: {cpu_us[1]:,.0f} µs, which is {cpu_us[1] / cpu_us[0]:.2f} of the "
            f"release's {cpu_us[0]:,.0f}": cpu_us[1] <= MOST_CPU_RATIO * cpu_us[0],
            f"written for a result: {written[1]:,.0f} bytes, or {a_day_gb[1]:.0f} GB a day in a "
            f"calorimeter; the release writes {a_day_gb[0]:.0f}": a_day_gb[1] <= MOST_GB_A_DAY,
        }
    )


if __name__ == "__main__":
    main()

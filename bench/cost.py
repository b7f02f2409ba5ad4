"""What a result costs in CPU time, beside the first release.

python -m bench.cost

Both daemons run at the same time, so that a machine whose speed varies treats them alike.
"""

import time

from bench.station import detectors, release, trial
from bench.verdict import verdict
from daq.station.compiler import warm_up

COUNT, INTERVAL_S = 384, 2
SETTLE_S, MEASURE_S = 120, 180
MOST_CPU_RATIO = 0.7


def main():
    warm_up()
    tables = detectors(COUNT, poll_s=INTERVAL_S, interval_s=INTERVAL_S, window_s=20)
    with release() as env, trial(tables, env) as old, trial(tables) as new:
        while not any(old.heard("/peaks")):  # it compiles its kernels
            time.sleep(1)
        time.sleep(SETTLE_S)
        since, before = time.time(), [old.cpu_s(), new.cpu_s()]
        time.sleep(MEASURE_S)
        until, after = time.time(), [old.cpu_s(), new.cpu_s()]
        time.sleep(3)
        counts = [len(run.delivery(since, until, INTERVAL_S)[1]) for run in (old, new)]
    then, now = (1e6 * (b - a) / n for a, b, n in zip(before, after, counts, strict=True))
    text = f"a result takes {now:,.0f} µs of CPU, {now / then:.2f} of the release's {then:,.0f}"
    verdict({text: now <= MOST_CPU_RATIO * then})


if __name__ == "__main__":
    main()

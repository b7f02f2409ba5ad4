"""What a calorimeter writes in a day, once its references are learnt.

python -m bench.writes

It runs at full size, since a smaller station reuses more pages between SQLite's checkpoints.
"""

import time

import numpy as np

from bench.station import detectors, trial
from bench.verdict import verdict
from daq.station.compiler import warm_up

COUNT, INTERVAL_S = 1650, 2
SETTLE_S, MEASURE_S = 300, 240
MOST_GB_A_DAY = 267 / 2


def main():
    warm_up()
    with trial(detectors(COUNT, poll_s=INTERVAL_S, interval_s=INTERVAL_S, window_s=20)) as run:
        time.sleep(SETTLE_S)
        times, written = [], []
        for _ in range(MEASURE_S):
            time.sleep(1)
            times.append(time.time())
            written.append(run.process.io_counters().write_chars)
        time.sleep(3)
        results = len(run.delivery(times[0], times[-1], INTERVAL_S)[1])
    # Checkpoints write in bursts, so a slope is steadier than the difference of two readings.
    each = np.polyfit(np.subtract(times, times[0]), written, 1)[0] * np.ptp(times) / results
    a_day_gb = each * COUNT * 86_400 / INTERVAL_S / 1e9
    text = f"{each:,.0f} bytes are written for a result, or {a_day_gb:.1f} GB a day"
    verdict({text: a_day_gb <= MOST_GB_A_DAY})


if __name__ == "__main__":
    main()

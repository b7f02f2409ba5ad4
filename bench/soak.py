"""The daemon at high speed, with everything going wrong: python -m bench.soak [--minutes N]"""

import argparse
import json
import signal
import time
import urllib.request
from collections import defaultdict

import numpy as np

from bench.station import detectors, trial
from bench.verdict import verdict
from tests.lab import mca_daq

DETECTORS = 8
ROUND_S = 20
FAULTS = ("disconnect", "hang", "read-error", "stall", "no-counts", "no-source", "surge")
DEVICE = "\n".join(
    [
        "speed = 300",
        'drift = [{ kind = "daily", percent = 3, period_s = 20000 }]',
        "faults = [",
        *(f'{{ kind = "{kind}", probability = 0.002, duration_s = 200 }},' for kind in FAULTS),
        "]",
    ]
)
COMMANDS = (
    ("pause", "d1"),
    ("count", "d2", "real_s=60"),
    ("resume", "d1"),
    ("acknowledge", "*"),
    ("rebase", "d3"),
    ("clear", "*"),
)


def disturb(run, number):
    """A broker outage, a reload that replaces a detector, a command and a scrape."""
    run.broker.stop()
    time.sleep(2)
    run.broker.start()
    before, after = (f"[detectors.d0]\nzero_channel = {n % 2}\n" for n in (number, number + 1))
    run.config.write_text(run.config.read_text().replace(before, after))
    run.daemon.process.send_signal(signal.SIGHUP)
    mca_daq("send", run.config, *COMMANDS[number % len(COMMANDS)], check=True)
    address = json.loads(mca_daq("status", run.config, "--json").stdout)["dashboard"]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    direct.open(address.rstrip("/") + "/metrics").close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    rounds = round(60 * parser.parse_args().minutes / ROUND_S)
    tables = detectors(DETECTORS, DEVICE, poll_s=0.05, interval_s=0.1, window_s=2, timeout_s=0.3)
    samples = []
    with trial(tables.replace("[detectors.d0]\n", "[detectors.d0]\nzero_channel = 0\n")) as run:
        began, process = time.monotonic(), run.process
        for number in range(rounds):
            disturb(run, number)
            time.sleep(max(began + (number + 1) * ROUND_S - time.monotonic(), 0))
            samples.append(
                (process.memory_info().rss / 1e6, process.num_threads(), process.num_fds())
            )
        status, output = run.daemon.stop(), run.daemon.output
        time.sleep(1)
        seqs = defaultdict(set)
        for result in run.heard("/peaks"):
            seqs[result.topic].add(result.body["seq"])
        alarms = sum(1 for _ in run.heard("/alarm/"))

    quarters = [np.median(quarter, axis=0) for quarter in np.array_split(np.array(samples), 4)]
    print("| quarter | memory | threads | file descriptors |")
    for number, (memory_mb, threads, files) in enumerate(quarters, 1):
        print(f"| {number} | {memory_mb:.1f} MB | {threads:.0f} | {files:.0f} |")
    results = sum(map(len, seqs.values()))
    print(f"{results:,} results, {alarms:,} alarm messages, {rounds} broker outages and reloads")
    growth = quarters[3] - quarters[1]
    verdict(
        {
            "memory grows by under 1 % after the first half": growth[0] < 0.01 * quarters[1][0],
            "threads and file descriptors stay flat": max(growth[1:]) <= 0,
            "no seq is missing": all(len(each) == max(each) for each in seqs.values()),
            "no traceback, and a clean stop": "Traceback" not in output and status == 0,
        }
    )


if __name__ == "__main__":
    main()

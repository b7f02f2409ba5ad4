"""Kills the daemon at random moments while its broker restarts and its DP5 is unplugged.

In the end no count may be lost or doubled, and no result missing, out of order or changed.
"""

import argparse
import contextlib
import random
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daq import analysis, monitor, read_spectrum
from daq.store import Archive, states
from daq.store.database import FILE_NAME, open_to_read
from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from tests.lab import Mosquitto, Running, Subscriber, mca_daq, wait_for, write_config

TABLES = """
[store]
results_days = 0   # so that retention works right behind delivery
detail_days = 0

[detectors.dp5]
driver = "amptek-dp5"
address = "{address}"
poll_s = 0.01
interval_s = 0.02
window_s = 1

[detectors.dp5.device]
reply_timeout_s = 0.2
clear_at_counts = {clear_at_counts}
"""
CLEAR_AT_COUNTS = 1000  # so that kills also fall among the steps of a clear
CPS = 20_000
EARLY_SHARE = 0.15  # of the kills, which come while the daemon is starting
LONGEST_LIFE_S = 2.0


@dataclass
class Outcome:
    figures: dict[str, int]
    faults: list[str]


def disturb(take_away, bring_back, dice, done, pace):
    """Until `done`, but at least once. Returns how often."""
    times = 0
    while not done.wait(pace * dice.uniform(0.5, 8)) or not times:
        take_away()
        done.wait(pace * dice.choice([0.05, 0.5, 6]) * dice.random())
        bring_back()
        times += 1
    return times


def live_and_die(folder, config, kills, dice, pace):
    """Returns all that the daemon printed."""
    outputs, start_s = [], 0.0
    for _ in range(kills):
        began = time.monotonic()
        with Running(folder, "run", config) as daemon:
            if start_s and dice.random() < EARLY_SHARE:
                time.sleep(start_s * dice.random())
            else:
                daemon.says("running")
                start_s = time.monotonic() - began
                time.sleep(pace * LONGEST_LIFE_S * dice.random())
            assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL, daemon.output
        outputs.append(daemon.output)
    return outputs


def settle(folder, config, device, subscriber):
    """One undisturbed run, which takes the last counts and empties the outbox."""
    with Running(folder, "run", config) as daemon:
        daemon.says("running")
        began = time.time()
        archive = Archive(folder / "data")
        wait_for(lambda: len(archive.rates("dp5", since=began)))
        device.freeze()  # the clean stop below reads whatever is left
        stored = max(last_stored_seq(folder), 1)
        with contextlib.suppress(AssertionError):  # judged below
            wait_for(lambda: subscriber.on("detector/dp5/peaks", seq=stored), patience_s=60)
        assert daemon.stop() == 0, daemon.output
    return daemon.output, stored


def last_stored_seq(folder):
    with contextlib.closing(open_to_read(folder / "data" / FILE_NAME)) as db:
        return states.load(db, "dp5").seq


def judge_results(received, stored):
    """Returns the number of results, that of repeated messages, and the faults."""
    first, repeats, faults = {}, 0, []
    for message in received:
        if message.body and "seq" in message.body:
            key = message.topic, message.body["stream"], message.body["seq"]
            repeats += key in first
            if first.setdefault(key, message.body) != message.body:
                faults.append(f"{key} was used for other content")
    if len(streams := {stream for _, stream, _ in first}) != 1:
        faults.append(f"there were {len(streams)} streams")
    order = [seq for topic, _, seq in first if topic.endswith("/peaks")]
    if missing := sorted(set(range(1, max(stored, *order, 1) + 1)) - set(order)):
        faults.append(f"{len(missing)} seq are missing, from {missing[0]} on")
    if order != sorted(order):
        faults.append("results first arrived out of order")
    return len(order), repeats, faults


def torture(folder, kills, seed, pace=1.0):
    """`pace` scales every wait."""
    dice, done = random.Random(seed), threading.Event()
    options = {"seed": seed, "sources": {"Cs-137": CPS}}
    with (
        Mosquitto(folder) as broker,
        Subscriber(broker.port) as subscriber,
        Dp5Emulator.serve("serial", options) as device,
        ThreadPoolExecutor(2) as threads,
    ):
        tables = TABLES.format(address=device.address, clear_at_counts=CLEAR_AT_COUNTS)
        config = write_config(folder, broker.port, tables)
        device.spoil_share = 0.01
        restarts, unpluggings = (
            threads.submit(disturb, *pair, random.Random(dice.random()), done, pace)
            for pair in ((broker.stop, broker.start), (device.unplug, device.plug))
        )
        try:
            outputs = live_and_die(folder, config, kills, dice, pace)
        finally:
            done.set()
        figures = {"kills": kills, "broker restarts": restarts.result()}
        figures["unpluggings"] = unpluggings.result()
        device.spoil_share = 0.0
        output, stored = settle(folder, config, device, subscriber)
        truth = device.truth()
        figures |= {"spoilt replies": device.spoilt, "clears of the device": device.emulator.clears}
        results, repeats, faults = judge_results(list(subscriber.received), stored)

    export = mca_daq("export", config, "dp5", "--out", folder / "sum.spe")
    assert export.returncode == 0, export.stderr
    wrong = read_spectrum(folder / "sum.spe").counts - truth
    if wrong.any():
        faults.append(f"the exported sum is off by {wrong.sum():+,} counts")
    # A kill during a clear leaves the device paused until the next start.
    figures["gaps recorded"] = len(Archive(folder / "data").gaps("dp5"))
    faults += [each for each in (*outputs, output) if "Traceback" in each][:1]
    figures |= {"results": results, "messages repeated": repeats, "counts": int(truth.sum())}
    return Outcome(figures | {"channels that differ": np.count_nonzero(wrong)}, faults)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a new folder to keep the store and logs in")
    arguments = parser.parse_args()
    # Compiled now, so that the first life is no different from the others.
    analysis.warm_up()
    monitor.warm_up()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.keep:
            arguments.keep.mkdir()
        folder = Path(arguments.keep or scratch).absolute()
        outcome = torture(folder, arguments.kills, arguments.seed)
    for name, figure in outcome.figures.items():
        print(f"| {name} | {figure:,} |")
    sys.exit("\n".join(outcome.faults) or 0)


if __name__ == "__main__":
    main()

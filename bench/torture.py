"""Kills the daemon at random moments, while all else that can happen to it happens too.

Its disk fills, its broker restarts, its DP5 is unplugged, and an operator pauses it. In the end no
count may be lost, doubled or taken from a pause, and no result missing, out of order or changed.
"""

import argparse
import asyncio
import contextlib
import itertools
import random
import signal
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from daq import read_spectrum
from daq.errors import OperationError
from daq.station import control
from daq.station.compiler import warm_up
from daq.store import checkpoints
from daq.store.database import FILE_NAME, open_to_read
from daq.store.reader import StoreReader
from daq.store.writer import RETRY_S
from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from tests.lab import Mosquitto, Running, Subscriber, full_disk, mca_daq, wait_for, write_config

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
FULL_SHARE = 0.25  # of the lives, in which the disk is full for a spell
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


class Operator:
    """Pauses and resumes. The detector's time stands still until a command is known to be stored,
    so that it is clear on which side each count belongs."""

    def __init__(self, folder, device):
        self.cable = threading.Lock()
        """Held by whoever pulls the cable, and by the operator, who needs it plugged in."""
        self.left_out = 0
        self._data_dir, self._device = folder / "data", device

    def pause(self):
        self.left_out -= self._command("pause")

    def resume(self):
        self.left_out += self._command("resume")

    def _command(self, verb):
        with self.cable:
            self._device.freeze()
            time.sleep(0.3)  # for the daemon to notice if the cable has just been out
            wait_for(lambda: asyncio.run(self._is_obeyed(verb)))
            truth = self._device.truth()
            self._device.thaw()
        return truth

    async def _is_obeyed(self, verb):
        with contextlib.suppress(OperationError):
            status = await control.ask(self._data_dir, "status", {})
            if status["detectors"]["dp5"]["state"] != "offline":
                return "warning" not in await control.ask(self._data_dir, verb, {})
        return False


def live_and_die(folder, config, kills, dice, pace):
    """Returns all that the daemon printed, and the spells of full disk."""
    outputs, spells, start_s, full = [], [], 0.0, False
    for life in range(kills):
        began = time.time()
        with contextlib.ExitStack() as disk, Running(folder, "run", config) as daemon:

            def fill(disk=disk, pid=daemon.process.pid):
                spells.append([time.time(), None])
                disk.callback(lambda: spells[-1].__setitem__(1, time.time()))
                disk.enter_context(full_disk(pid))

            if full:
                fill()
            if start_s and dice.random() < EARLY_SHARE:
                time.sleep(start_s * dice.random())
            else:
                daemon.says("running")
                start_s = time.time() - began
                time.sleep(pace * LONGEST_LIFE_S * dice.random())
                if not full and (life == 1 or dice.random() < FULL_SHARE):
                    fill()
                    full = True
                    time.sleep(pace * 2 * LONGEST_LIFE_S * dice.random())
                if full and dice.random() < 1 / 3:
                    disk.close()
                    full = False
                    time.sleep(pace * LONGEST_LIFE_S * dice.random())
            assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL, daemon.output
        full = full and dice.random() < 0.5  # then the next life starts on a full disk
        outputs.append(daemon.output)
    return outputs, spells


def settle(folder, config, device, subscriber, disturbers):
    """One last run, which takes the last counts and empties the outbox."""
    with Running(folder, "run", config) as daemon:
        daemon.says("running")
        figures = {name: times.result() for name, times in disturbers.items()}
        device.spoil_share, began = 0.0, time.time()
        wait_for(lambda: len(StoreReader(folder / "data").rates("dp5", since=began)) > 1)
        device.freeze()  # the clean stop below reads whatever is left
        stored = max(last_stored_seq(folder), 1)
        with contextlib.suppress(AssertionError):  # judged below
            wait_for(lambda: subscriber.on("detector/dp5/peaks", seq=stored), patience_s=60)
        assert daemon.stop() == 0, daemon.output
    return daemon.output, stored, figures


def last_stored_seq(folder):
    with contextlib.closing(open_to_read(folder / "data" / FILE_NAME)) as db:
        return checkpoints.load(db, "dp5")[0].seq


def judge_results(received, stored, spells=()):
    """Returns the figures and the faults.

    A result that met a full disk was only in memory, so a kill may have taken it.
    """
    first, repeats, faults = {}, 0, []
    for message in received:
        if message.body and "seq" in message.body:
            key = message.topic, message.body["stream"], message.body["seq"]
            repeats += key in first
            if first.setdefault(key, message.body) != message.body:
                faults.append(f"{key} was used for other content")
    results = [body for (topic, _, _), body in first.items() if topic.endswith("/peaks")]
    streams = {result["stream"] for result in results}
    if not 1 <= len(streams) <= 1 + 2 * len(spells):
        faults.append(f"there were {len(streams)} streams")
    for stream in streams:
        order = [result["seq"] for result in results if result["stream"] == stream]
        if order != sorted(order):
            faults.append("results first arrived out of order")
    times = {each["seq"]: datetime.fromisoformat(each["time"]).timestamp() for each in results}
    ends, unstored = {0: 0.0, stored + 1: time.time()} | times, 0
    for before, after in itertools.pairwise(sorted(ends)):
        if any(start < ends[after] and ends[before] < end + RETRY_S for start, end in spells):
            unstored += after - before - 1
        elif after > before + 1:
            faults.append(f"{after - before - 1} seq are missing, from {before + 1} on")
    figures = {"results": len(results), "streams": len(streams), "messages repeated": repeats}
    return figures | {"results lost with a full disk": unstored}, faults


def torture(folder, kills, seed, pace=1.0):
    """`pace` scales every wait."""
    dice, done = random.Random(seed), threading.Event()
    options = {"seed": seed, "sources": {"Cs-137": CPS}}
    with (
        Mosquitto(folder) as broker,
        Subscriber(broker.port) as subscriber,
        Dp5Emulator.serve("serial", options) as device,
        ThreadPoolExecutor(3) as threads,
    ):
        tables = TABLES.format(address=device.address, clear_at_counts=CLEAR_AT_COUNTS)
        config = write_config(folder, broker.port, tables)
        device.spoil_share, operator = 0.01, Operator(folder, device)
        pull = lambda: (operator.cable.acquire(), device.unplug())  # noqa: E731
        plug = lambda: (device.plug(), operator.cable.release())  # noqa: E731
        disturbers = {
            name: threads.submit(disturb, *pair, random.Random(dice.random()), done, pace * slower)
            for name, pair, slower in (
                ("broker restarts", (broker.stop, broker.start), 1),
                ("unpluggings", (pull, plug), 1),
                ("pauses", (operator.pause, operator.resume), 3),
            )
        }
        try:
            outputs, spells = live_and_die(folder, config, kills, dice, pace)
        finally:
            done.set()
        output, stored, figures = settle(folder, config, device, subscriber, disturbers)
        truth = device.truth() - operator.left_out
        figures = {"kills": kills, "spells of full disk": len(spells), **figures}
        figures |= {"spoilt replies": device.spoilt, "clears of the device": device.emulator.clears}
        of_results, faults = judge_results(list(subscriber.received), stored, spells)

    export = mca_daq("export", config, "dp5", "--out", folder / "sum.spe")
    assert export.returncode == 0, export.stderr
    wrong = read_spectrum(folder / "sum.spe").counts - truth
    if wrong.any():
        faults.append(f"the exported sum is off by {wrong.sum():+,} counts")
    figures["gaps recorded"] = len(StoreReader(folder / "data").gaps("dp5"))
    faults += [each for each in (*outputs, output) if "Traceback" in each][:1]
    figures |= of_results | {
        "counts": int(truth.sum()),
        "counts made in pauses": int(operator.left_out.sum()),
    }
    return Outcome(figures | {"channels that differ": np.count_nonzero(wrong)}, faults)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, help="a new folder to keep the store and logs in")
    arguments = parser.parse_args()
    # Compiled now, so that the first life is no different from the others.
    warm_up()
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

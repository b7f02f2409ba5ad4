"""Saves a small store of the present format, with what went into it, for later versions to open.

Run `python -m tests.store.make_sample` once for each new format. A saved one never changes.
"""

import gzip
import json
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np

from daq.acquisition import Cursor, Gap
from daq.acquisition.accumulator import Interval, Pause
from daq.alarms import Alarm
from daq.config.monitor import MonitorConfig
from daq.config.settings import Setting
from daq.config.store import StoreConfig
from daq.result import Note
from daq.spectrum import Slice
from daq.station.pipeline import Pipeline
from daq.steps import alone
from daq.store import database
from daq.store.outbox import Priority
from daq.store.writer import StoreWriter
from daq_drivers.sim import SimOptions, Simulator
from tests.store.results import DAY, HOUR, MIDNIGHT, bare, thin_fully

SAMPLES = Path(__file__).with_name("samples")
CONFIG = MonitorConfig(lines={"cs137": {"channel": 113, "energy_kev": 661.657}})
DETECTOR = SimOptions(channels=512, seed=1)
LAST_GAIN = 1.04
NOTE = "HV raised to 820 V"
SETTINGS = (Setting(("alarms", "warn_percent"), 0.5, None, True, MIDNIGHT),)
_INTERVAL_S = 20.0
# A few intervals for each tier of retention, the newest last.
_AGES_S = (500 * DAY, 10 * DAY, HOUR, 0)


def _results():
    simulator, pipeline = Simulator(DETECTOR), Pipeline("nai", CONFIG)
    for age_s in _AGES_S:
        simulator.gain_factor = 1.0 if age_s > HOUR else LAST_GAIN
        for number in range(1, 7):
            drawn, end = simulator.acquire(_INTERVAL_S), MIDNIGHT - age_s + number * _INTERVAL_S
            readings = 21.5, 800.0, simulator.calibration
            new = Slice(drawn.counts, drawn.live_s, drawn.real_s, end, False, *readings)
            cursor = Cursor(end, simulator.total.copy(), simulator.time_s, None, "1234")
            interval = Interval("nai", end, new, new, cursor=cursor, checkpoint=True)
            yield alone(pipeline.process(interval, prepared=True, behind=False))


def _fill(store):
    """Returns what a reader must find, worked out from the results alone."""
    results, entries = list(_results()), []
    for result in results:
        entries += store.commit([result], {})
    now, gap = results[-1].interval.time, Gap(MIDNIGHT - 60, MIDNIGHT, "unplugged")
    disk = Alarm("disk", None, 2, True, now, "The disk is full.")
    last = [
        bare("nai", now, gaps=[gap], pause=Pause.ON, notes=[Note(now, NOTE)], settings=SETTINGS),
        bare("", now, alarms=[disk]),
    ]
    entries += store.commit(last, {Priority.ROUTINE: len(results) - 2})
    thin_fully(store, now)

    readings = [reading for result in results for reading in result.readings]
    stabilized = sum(
        r.interval.new.counts if r.stabilized is None else r.stabilized for r in results
    )
    return {
        "stream": store.stream,
        "seq": len(results),
        "end": now,
        "counts": results[-1].interval.cursor.counts.tolist(),
        "stabilized": stabilized.round(1).tolist(),
        "live_s": sum(result.interval.new.live_s for result in results),
        "real_s": len(results) * _INTERVAL_S,
        "calibration": np.average([r.calibration.coefficients for r in results], axis=0).tolist(),
        "readings": len(readings),
        "mean_position": sum(reading.peak.position for reading in readings) / len(readings),
        "reference": readings[-1].reference,
        "alarms": [
            [r.interval.detector, asdict(alarm)] for r in results + last for alarm in r.alarms
        ],
        "gaps": [asdict(gap)],
        "notes": [NOTE],
        "topics": sorted({message.topic for entry in entries for message in entry.messages}),
        "undelivered": [
            [message.topic, message.payload.decode()]
            for entry in sorted(entries, key=lambda entry: entry.priority)
            if entry.id > store.delivered[entry.priority]
            for message in entry.messages
        ],
    }


def main():
    SAMPLES.mkdir(exist_ok=True)
    name = f"format-{len(database.MIGRATIONS)}"
    with tempfile.TemporaryDirectory() as folder:
        store = StoreWriter(Path(folder), StoreConfig())
        expected = _fill(store)
        store.close()
        with (SAMPLES / f"{name}.sqlite.gz").open("xb") as file:
            file.write(gzip.compress(Path(folder, database.FILE_NAME).read_bytes()))
    (SAMPLES / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()

"""Saves a small store of the present format, with what went into it, for later versions to open.

Run `python -m tests.store.make_sample` once for each new format. A saved one never changes.
"""

import gzip
import json
import tempfile
from dataclasses import asdict
from pathlib import Path

from daq.acquisition import Cursor, Gap
from daq.config.monitor import MonitorConfig
from daq.config.store import StoreConfig
from daq.monitor import Alarm
from daq.spectrum import Slice
from daq.station.messages import alarm_message
from daq.station.pipeline import Pipeline
from daq.store import Lane, Record, Store, database
from daq_drivers.sim import SimOptions, Simulator
from tests.store.records import DAY, HOUR, MIDNIGHT, thin_fully

SAMPLES = Path(__file__).with_name("samples")
CONFIG = MonitorConfig(lines={"cs137": {"channel": 113, "energy_kev": 661.657}})
DETECTOR = SimOptions(channels=512, seed=1)
LAST_GAIN = 1.04
_INTERVAL_S = 20.0
# A few intervals for each tier of retention, the newest last.
_AGES_S = (500 * DAY, 10 * DAY, HOUR, 0)


def _records(stream):
    simulator, pipeline = Simulator(DETECTOR), Pipeline("nai", CONFIG)
    for age_s in _AGES_S:
        simulator.gain_factor = 1.0 if age_s > HOUR else LAST_GAIN
        for number in range(1, 7):
            drawn, end = simulator.acquire(_INTERVAL_S), MIDNIGHT - age_s + number * _INTERVAL_S
            readings = 21.5, 800.0, simulator.calibration
            stretch = Slice(drawn.counts, drawn.live_s, drawn.real_s, end, False, *readings)
            result = pipeline.analyse(stretch, stretch, stream)
            yield Record(
                "nai",
                end,
                stretch,
                result.assessment.stabilized,
                cursor=Cursor(end, simulator.total.copy(), simulator.time_s, None, "1234"),
                seq=pipeline.seq,
                results=result.messages,
                lines=result.assessment.lines,
                alarms=result.assessment.alarms,
                alarm_messages=result.alarm_messages,
                monitor=pipeline.monitor.save(),
            )


def _fill(store):
    """Returns what a reader must find, worked out from the records alone."""
    records, parcels = list(_records(store.stream)), []
    for record in records:
        parcels += store.commit([record], {})
    now, gap = records[-1].time, Gap(MIDNIGHT - 60, MIDNIGHT, "unplugged")
    disk = Alarm("disk", None, 2, True, now, "The disk is full.")
    last = [
        Record("nai", now, gaps=[gap], paused=True),
        Record("", now, alarms=[disk], alarm_messages=[alarm_message("", disk)]),
    ]
    parcels += store.commit(last, {Lane.RESULTS: len(records) - 2})
    thin_fully(store, now)

    readings = [reading for record in records for reading in record.lines]
    stabilized = sum(r.stretch.counts if r.stabilized is None else r.stabilized for r in records)
    return {
        "stream": store.stream,
        "seq": len(records),
        "end": now,
        "counts": records[-1].cursor.counts.tolist(),
        "stabilized": stabilized.round(1).tolist(),
        "live_s": sum(record.stretch.live_s for record in records),
        "real_s": len(records) * _INTERVAL_S,
        "calibration": records[-1].stretch.calibration.coefficients,
        "readings": len(readings),
        "mean_position": sum(reading.peak.position for reading in readings) / len(readings),
        "reference": readings[-1].reference,
        "alarms": [[r.detector, asdict(alarm)] for r in records + last for alarm in r.alarms],
        "gaps": [asdict(gap)],
        "topics": sorted({message.topic for parcel in parcels for message in parcel.messages}),
        "undelivered": [
            [message.topic, message.payload.decode()]
            for parcel in sorted(parcels, key=lambda parcel: parcel.lane)
            if parcel.id > store.delivered(parcel.lane)
            for message in parcel.messages
        ],
    }


def main():
    SAMPLES.mkdir(exist_ok=True)
    name = f"format-{len(database.MIGRATIONS)}"
    with tempfile.TemporaryDirectory() as folder:
        store = Store(Path(folder), StoreConfig())
        expected = _fill(store)
        store.close()
        with (SAMPLES / f"{name}.sqlite.gz").open("xb") as file:
            file.write(gzip.compress(Path(folder, database.FILE_NAME).read_bytes()))
    (SAMPLES / f"{name}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()

"""Every format that was ever released opens whole."""

import gzip
import json

import numpy as np
import pytest

from daq.acquisition import Gap
from daq.acquisition.accumulator import Interval, Pause
from daq.alarms import Alarm
from daq.spectrum import Slice
from daq.station.pipeline import Pipeline
from daq.steps import alone
from daq.store import database
from daq.store.outbox import Priority
from daq_drivers.sim import Simulator
from tests.store.make_sample import CONFIG, DETECTOR, LAST_GAIN, SAMPLES, SETTINGS
from tests.store.results import DAY, thin_fully


@pytest.fixture(params=range(1, len(database.MIGRATIONS) + 1))
def expected(request, data_dir):
    """Puts the sample of each format into the data directory."""
    packed = (SAMPLES / f"format-{request.param}.sqlite.gz").read_bytes()
    data_dir.mkdir()
    (data_dir / database.FILE_NAME).write_bytes(gzip.decompress(packed))
    return json.loads((SAMPLES / f"format-{request.param}.json").read_text())


@pytest.mark.parametrize("thinned", [False, True])
def test_its_sums_and_history_are_whole(expected, store, reader, thinned):
    if thinned:
        thin_fully(store, expected["end"] + 1000 * DAY)
    assert store.set_aside is None
    raw = reader.spectrum("nai").spectrum
    assert raw.counts.tolist() == expected["counts"]
    assert (raw.live_s, raw.real_s) == pytest.approx((expected["live_s"], expected["real_s"]))
    assert list(raw.calibration.coefficients) == pytest.approx(expected["calibration"], rel=1e-3)
    stabilized = reader.spectrum("nai", stabilized=True).spectrum.counts
    # Rounding moves the running total by under a count a result, and it is never let fall.
    running = np.maximum.accumulate(np.cumsum(expected["stabilized"]))
    assert np.cumsum(stabilized) == pytest.approx(running, abs=expected["seq"])

    history = reader.history("nai", "cs137")
    assert history["readings"].sum() == expected["readings"]
    mean = np.average(history["position"], weights=history["readings"])
    assert mean == pytest.approx(expected["mean_position"], rel=1e-12)
    assert (set(history["temperature_c"]), set(history["high_voltage_v"])) == ({21.5}, {800})
    assert reader.rates("nai")["counts"].sum() == sum(expected["counts"])
    assert [line.reference for line in reader.lines("nai")] == [expected["reference"]]
    assert reader.alarms() == [(owner, Alarm(**alarm)) for owner, alarm in expected["alarms"]]
    assert reader.gaps("nai") == [Gap(**gap) for gap in expected["gaps"]]
    assert [note.text for note in reader.notes("nai")] == expected.get("notes", [])
    assert store.checkpoint("nai").settings == SETTINGS * ("notes" in expected)


def test_its_outbox_is_whole(expected, store):
    waiting = [
        p
        for priority in Priority
        for p in store.undelivered(priority, store.delivered[priority], 99)
    ]
    messages = [[m.topic, m.payload.decode()] for entry in waiting for m in entry.messages]
    assert messages == expected["undelivered"]
    assert sorted(store.published()[1]) == expected["topics"]
    assert store.stream == expected["stream"]


def test_its_detector_carries_on_with_its_reference_and_alarm(expected, store):
    resume = store.checkpoint("nai")
    assert (resume.seq, resume.pause) == (expected["seq"], Pause.ON)
    assert resume.cursor.counts.tolist() == expected["counts"]
    assert (resume.cursor.time, resume.cursor.device) == (expected["end"], "1234")

    pipeline, simulator = Pipeline("nai", CONFIG, resume.seq, resume.monitor), Simulator(DETECTOR)
    raised = [(a.kind, a.line, a.severity) for a in pipeline.monitor.alarms if a.severity]
    assert raised == [("gain-drift", "cs137", 2)]
    simulator.gain_factor = LAST_GAIN
    drawn = simulator.acquire(20)
    part = Slice(drawn.counts, drawn.live_s, drawn.real_s, expected["end"] + 20)
    (reading,) = alone(pipeline.analyse(Interval("nai", part.end), part, part)).readings
    assert reading.reference == pytest.approx(expected["reference"], rel=1e-4)
    assert reading.drift_percent == pytest.approx(100 * (LAST_GAIN - 1), abs=0.2)

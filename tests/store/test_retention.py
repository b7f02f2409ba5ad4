import numpy as np
import pytest
from numpy.testing import assert_array_equal

from daq.messages import Message
from daq.store.outbox import Priority
from tests.store.results import DAY, HOUR, MIDNIGHT, MINUTE, Detector, thin_fully


def assert_whole(reader, detector):
    spectrum = reader.spectrum(detector.name).spectrum
    assert_array_equal(spectrum.counts, detector.total)
    assert reader.history(detector.name, "cs137")["readings"].sum() == detector.seq
    assert reader.rates(detector.name)["counts"].sum() == detector.total.sum()


def run_for(store, since, days):
    for hour in range(round(days * 24) + 1):
        thin_fully(store, since + hour * HOUR)
    return since + days * DAY


def ids(store, priority=Priority.ROUTINE):
    return [entry.id for entry in store.undelivered(priority, 0, 1000)]


def test_old_data_becomes_minutes_then_hours_then_days(store, reader):
    detector = Detector()
    for _ in range(130):
        store.commit(detector.results(3, real_s=20), {})
    stabilized = reader.spectrum("nai1", stabilized=True).spectrum.counts
    mean = reader.history("nai1", "cs137")["position"].mean()

    for days, spectra, points in [(0, 390, 390), (1, 130, 390), (3, 3, 130), (402, 1, 3)]:
        if days:
            thin_fully(store, detector.time + days * DAY)
        assert len(reader.spectra("nai1", MIDNIGHT, detector.time, rows=7800)) == spectra
        history = reader.history("nai1", "cs137")
        assert len(history) == len(reader.rates("nai1")) == points
        assert np.average(history["position"], weights=history["readings"]) == pytest.approx(mean)
        assert_whole(reader, detector)
        whole = reader.spectrum("nai1", stabilized=True)
        assert_array_equal(whole.spectrum.counts, stabilized)
        assert (whole.start, whole.end) == (MIDNIGHT, detector.time)
        assert (whole.spectrum.live_s, whole.spectrum.real_s) == (5850, 7800)


def test_a_stop_after_any_step_of_thinning_changes_no_sum(open_store, reader, single_steps):
    detectors = [Detector(f"d{n}", channels=4 + n % 3, seed=n) for n in range(70)]
    store = open_store()
    for _ in range(8):
        store.commit([detector.result(15) for detector in detectors], {})
    for steps in range(1, 30):
        for _ in range(steps):
            more = store.thin(MIDNIGHT + 3 * DAY)
        for detector in (detectors[0], detectors[-1]):
            assert_whole(reader, detector)
        store.close()
        store = open_store()
    assert not more
    for detector in detectors:
        assert_whole(reader, detector)


def test_a_clock_that_steps_back_and_forth_loses_nothing(store, reader):
    detector = Detector()
    for step in (0, 900 * DAY, -900 * DAY - HOUR, -20_000 * DAY, 20_000 * DAY):
        detector.time += step
        for _ in range(10):
            store.commit(detector.results(1, real_s=MINUTE), {})
            thin_fully(store, detector.time)
    assert_whole(reader, detector)
    assert (np.diff(reader.history("nai1", "cs137")["time"]) >= 0).all()
    assert ids(store) == list(range(1, 51))


def test_undelivered_results_outlast_delivered_ones(open_store, caplog):
    detector, store = Detector(), open_store(results_days=1, outbox_days=3)
    for _ in range(4):
        store.commit(detector.results(1), {Priority.ROUTINE: 2})
    store.commit([], {}, [(Priority.URGENT, [Message("alarm/disk", b"1")])])
    now = run_for(store, MIDNIGHT, 0.5)
    assert ids(store) == [1, 2, 3, 4]
    now = run_for(store, now, 2)
    store.commit(detector.results(1), {})
    store.close()

    store = open_store(results_days=1, outbox_days=3)
    now = run_for(store, now + 100 * DAY, 0.25)
    assert ids(store) == [3, 4, 5]
    assert not caplog.text
    run_for(store, now, 0.5)
    assert (ids(store), ids(store, Priority.URGENT)) == ([5], [1])
    assert caplog.text.count("outbox_days") == 1


def test_ids_go_on_rising_after_the_outbox_was_emptied(open_store):
    detector, store = Detector(), open_store(results_days=0)
    store.commit(detector.results(3), {Priority.ROUTINE: 3})
    run_for(store, MIDNIGHT, 0.1)
    assert ids(store) == []
    store.close()
    assert [entry.id for entry in open_store().commit(detector.results(1), {})] == [4]


def test_a_large_store_is_thinned_sooner_but_keeps_its_backlog(open_store, reader):
    detector, store = Detector(), open_store(thin_above_gb=1e-6)
    store.thin(MIDNIGHT - HOUR)
    for _ in range(12):
        store.commit(detector.results(1, real_s=10 * MINUTE), {Priority.ROUTINE: 5})
    thin_fully(store, MIDNIGHT + 1.5 * DAY)
    assert ids(store) == list(range(6, 13))
    assert len(reader.spectra("nai1", MIDNIGHT, detector.time)) == 2
    store.commit([], {Priority.ROUTINE: 12})
    thin_fully(store, MIDNIGHT + 1.5 * DAY)
    assert len(reader.spectra("nai1", MIDNIGHT, detector.time)) == 1
    assert_whole(reader, detector)

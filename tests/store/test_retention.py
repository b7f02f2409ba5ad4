import numpy as np
import pytest
from numpy.testing import assert_array_equal

from daq.store import Lane, Message, Record
from tests.store.records import DAY, HOUR, MIDNIGHT, MINUTE, Detector, thin_fully


def assert_whole(archive, detector):
    spectrum = archive.spectrum(detector.name).spectrum
    assert_array_equal(spectrum.counts, detector.total)
    assert archive.history(detector.name, "cs137")["readings"].sum() == detector.seq
    assert archive.rates(detector.name)["counts"].sum() == detector.total.sum()


def run_for(store, since, days):
    for hour in range(round(days * 24) + 1):
        thin_fully(store, since + hour * HOUR)
    return since + days * DAY


def ids(store, lane=Lane.RESULTS):
    return [parcel.id for parcel in store.undelivered(lane, 0, 1000)]


def test_old_data_becomes_minutes_then_hours_then_days(store, archive):
    detector = Detector()
    for _ in range(130):
        store.commit(detector.records(3, real_s=20), {})
    stabilized = archive.spectrum("nai1", stabilized=True).spectrum.counts
    mean = archive.history("nai1", "cs137")["position"].mean()

    for days, spectra, points in [(0, 390, 390), (1, 130, 390), (3, 3, 130), (402, 1, 3)]:
        if days:
            thin_fully(store, detector.time + days * DAY)
        assert len(archive.spectra("nai1", MIDNIGHT, detector.time, rows=7800)) == spectra
        history = archive.history("nai1", "cs137")
        assert len(history) == len(archive.rates("nai1")) == points
        assert np.average(history["position"], weights=history["readings"]) == pytest.approx(mean)
        assert_whole(archive, detector)
        whole = archive.spectrum("nai1", stabilized=True)
        assert_array_equal(whole.spectrum.counts, stabilized)
        assert (whole.start, whole.end) == (MIDNIGHT, detector.time)
        assert (whole.spectrum.live_s, whole.spectrum.real_s) == (5850, 7800)


def test_a_stop_after_any_step_of_thinning_changes_no_sum(open_store, archive, single_steps):
    detectors = [Detector(f"d{n}", channels=4 + n % 3, seed=n) for n in range(70)]
    store = open_store()
    for _ in range(8):
        store.commit([detector.record(15) for detector in detectors], {})
    for steps in range(1, 30):
        for _ in range(steps):
            more = store.thin(MIDNIGHT + 3 * DAY)
        for detector in (detectors[0], detectors[-1]):
            assert_whole(archive, detector)
        store.close()
        store = open_store()
    assert not more
    for detector in detectors:
        assert_whole(archive, detector)


def test_a_clock_that_steps_back_and_forth_loses_nothing(store, archive):
    detector = Detector()
    for step in (0, 900 * DAY, -900 * DAY - HOUR, -20_000 * DAY, 20_000 * DAY):
        detector.time += step
        for _ in range(10):
            store.commit(detector.records(1, real_s=MINUTE), {})
            thin_fully(store, detector.time)
    assert_whole(archive, detector)
    assert (np.diff(archive.history("nai1", "cs137")["time"]) >= 0).all()
    assert ids(store) == list(range(1, 51))


def test_undelivered_results_outlast_delivered_ones(open_store, caplog):
    detector, store = Detector(), open_store(results_days=1, outbox_days=3)
    for _ in range(4):
        store.commit(detector.records(1), {Lane.RESULTS: 2})
    store.commit([Record("", MIDNIGHT, alarm_messages=[Message("alarm/disk", b"1")])], {})
    now = run_for(store, MIDNIGHT, 0.5)
    assert ids(store) == [1, 2, 3, 4]
    now = run_for(store, now, 2)
    store.commit(detector.records(1), {})
    store.close()

    store = open_store(results_days=1, outbox_days=3)
    now = run_for(store, now + 100 * DAY, 0.25)
    assert ids(store) == [3, 4, 5]
    assert not caplog.text
    run_for(store, now, 0.5)
    assert (ids(store), ids(store, Lane.ALARMS)) == ([5], [1])
    assert caplog.text.count("outbox_days") == 1


def test_ids_go_on_rising_after_the_outbox_was_emptied(open_store):
    detector, store = Detector(), open_store(results_days=0)
    store.commit(detector.records(3), {Lane.RESULTS: 3})
    run_for(store, MIDNIGHT, 0.1)
    assert ids(store) == []
    store.close()
    assert [parcel.id for parcel in open_store().commit(detector.records(1), {})] == [4]


def test_a_large_store_is_thinned_sooner_but_keeps_its_backlog(open_store, archive):
    detector, store = Detector(), open_store(thin_above_gb=1e-6)
    store.thin(MIDNIGHT - HOUR)
    for _ in range(12):
        store.commit(detector.records(1, real_s=10 * MINUTE), {Lane.RESULTS: 5})
    thin_fully(store, MIDNIGHT + 1.5 * DAY)
    assert ids(store) == list(range(6, 13))
    assert len(archive.spectra("nai1", MIDNIGHT, detector.time)) == 2
    store.commit([], {Lane.RESULTS: 12})
    thin_fully(store, MIDNIGHT + 1.5 * DAY)
    assert len(archive.spectra("nai1", MIDNIGHT, detector.time)) == 1
    assert_whole(archive, detector)

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from daq.acquisition import Cursor
from daq.spectrum import Slice
from daq.store import Lane, Message, Record, Resume
from daq.store.packing import pack, unpack, whole_counts
from tests.store.records import MIDNIGHT, Detector


def test_an_unknown_detector_starts_from_nothing(store):
    resume = store.resume("nai1")
    assert (resume.seq, resume.cursor, resume.monitor, resume.paused) == (0, None, None, False)
    assert isinstance(resume, Resume)


def test_a_restart_finds_all_that_was_committed(open_store):
    detector, store = Detector(), open_store()
    store.commit([replace(detector.record(), monitor=b"state", paused=True)], {})
    store.commit(detector.records(2), {Lane.RESULTS: 1})
    store.commit([Record("nai1", detector.time), Record("", detector.time)], {})
    store.close()

    again = open_store()
    resume = again.resume("nai1")
    assert (resume.seq, resume.monitor, resume.paused) == (3, b"state", True)
    assert_array_equal(resume.cursor.counts, detector.total)
    assert (resume.cursor.real_s, resume.cursor.live_s) == (15, None)
    assert (resume.cursor.time, resume.cursor.device) == (detector.time, "serial 7")
    assert again.stream == store.stream
    assert again.detectors() == ["nai1"]
    assert (again.delivered(Lane.RESULTS), again.last_id(Lane.RESULTS)) == (1, 3)


def test_a_cursor_without_totals_replaces_one_with_them(store):
    store.commit([Detector().record(), Record("nai1", 9.0, cursor=Cursor(9.0), paused=False)], {})
    assert store.resume("nai1").cursor.counts is None


def test_another_thread_may_use_the_store(store):
    with ThreadPoolExecutor(1) as thread:
        thread.submit(store.commit, Detector().records(1), {}).result()
    assert store.resume("nai1").seq == 1


def test_parcels_are_numbered_by_lane_and_read_back_in_order(store):
    records = Detector().records(150)
    alarm = Message("alarm/disk", b"\n\xff", retain=False)
    records[5] = replace(records[5], alarm_messages=[alarm])
    parcels = store.commit(records[:140], {}) + store.commit(records[140:], {})
    results = [parcel for parcel in parcels if parcel.lane is Lane.RESULTS]

    assert [parcel.id for parcel in results] == list(range(1, 151))
    assert [parcel.messages for parcel in results] == [record.results for record in records]
    assert store.undelivered(Lane.RESULTS, 60, 85) == results[60:145]
    assert store.undelivered(Lane.RESULTS, 150, 10) == []
    assert [(p.id, p.messages) for p in store.undelivered(Lane.ALARMS, 0, 9)] == [(1, [alarm])]


def test_an_empty_payload_ends_a_retained_topic(open_store):
    store = open_store()
    store.commit(Detector().records(1), {})
    messages = [Message("detector/nai1/line/cs137", b""), Message("note", b"1", retain=False)]
    assert len(store.commit([Record("", MIDNIGHT, results=messages)], {})) == 1
    assert store.retained_topics() == {"detector/nai1/peaks"}
    store.close()
    assert open_store().retained_topics() == {"detector/nai1/peaks"}


def test_a_new_stream_is_stored_by_the_next_commit(open_store):
    store = open_store()
    old = store.stream
    store.new_stream()
    store.commit([], {})
    store.close()
    assert open_store().stream == store.stream != old


def test_a_commit_that_fails_half_way_leaves_nothing(store, archive):
    detector = Detector()
    good = detector.record()
    with pytest.raises(TypeError):
        store.commit([replace(good, results=[Message("topic", "not bytes")])], {})
    assert archive.spectrum("nai1") is None
    assert store.resume("nai1").seq == 0
    assert [parcel.id for parcel in store.commit([good], {})] == [1]
    assert_array_equal(archive.spectrum("nai1").spectrum.counts, detector.total)


def test_a_whole_calorimeter_fits_one_commit(store):
    stretch = Slice(np.ones(4, np.int64), 1, 1, MIDNIGHT)
    store.commit([Record(f"d{n}", MIDNIGHT, stretch, seq=n) for n in range(10_000)], {})
    assert len(store.detectors()) == 10_000
    assert store.resume("d9999").seq == 9999


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(0, 63), st.lists(st.integers(-(2**63), 2**63 - 1), max_size=20))
def test_packing_keeps_every_value(shift, values):
    counts = np.array(values, np.int64) >> shift
    assert_array_equal(unpack(pack(counts)), counts)


def test_rounding_keeps_the_total_and_favours_no_channel():
    fractions = np.array([0.125, 0.0, 2.5, 0.25, 0.125])
    rounded = np.array([whole_counts(fractions, dither) for dither in np.arange(8) / 8])
    assert_array_equal(rounded.sum(axis=1), 3)
    assert_array_equal(rounded.mean(axis=0), fractions)

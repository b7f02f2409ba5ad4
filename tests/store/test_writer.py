import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from daq import messages
from daq.acquisition import Cursor
from daq.acquisition.accumulator import Pause
from daq.messages import Message
from daq.spectrum import Slice
from daq.steps import alone
from daq.store import database
from daq.store.outbox import Priority
from daq.store.packing import pack_counts, unpack_counts
from daq.store.spectra import whole_counts
from tests.store.results import MIDNIGHT, Detector, bare, changed


def test_an_unknown_detector_starts_from_nothing(store):
    start = store.checkpoint("nai1")
    assert (start.seq, start.cursor, start.monitor, start.pause) == (0, None, None, Pause.OFF)


def test_a_restart_finds_all_that_was_committed(open_store):
    detector, store = Detector(), open_store()
    store.commit([changed(detector.result(), monitor=b"state", pause=Pause.ON)], {})
    store.commit(detector.results(2), {Priority.ROUTINE: 1})
    store.commit([bare("nai1", detector.time), bare("", detector.time)], {})
    store.close()

    again = open_store()
    resume = again.checkpoint("nai1")
    assert (resume.seq, resume.monitor, resume.pause) == (3, b"state", Pause.ON)
    assert_array_equal(resume.cursor.counts, detector.total)
    assert (resume.cursor.real_s, resume.cursor.live_s) == (15, None)
    assert (resume.cursor.time, resume.cursor.device) == (detector.time, "serial 7")
    assert again.stream == store.stream
    assert again.published()[0] == ["nai1"]
    assert (again.delivered[Priority.ROUTINE], again.last[Priority.ROUTINE]) == (1, 3)


def test_a_cursor_without_totals_replaces_one_with_them(store):
    store.commit([Detector().result(), bare("nai1", 9.0, cursor=Cursor(9.0), pause=Pause.OFF)], {})
    assert store.checkpoint("nai1").cursor.counts is None


def test_another_thread_may_use_the_store(store):
    with ThreadPoolExecutor(1) as thread:
        thread.submit(store.commit, Detector().results(1), {}).result()
    assert store.checkpoint("nai1").seq == 1


def test_entries_are_numbered_by_priority_and_read_back_in_order(store):
    results = Detector().results(150)
    alarm = Message("alarm/disk", b"\n\xff", retain=False)
    entries = store.commit(results[:140], {}, [(Priority.URGENT, [alarm])])
    entries += store.commit(results[140:], {})
    published = [alone(messages.measurements(result, store.stream)) for result in results]
    results = [entry for entry in entries if entry.priority is Priority.ROUTINE]

    assert [entry.id for entry in results] == list(range(1, 151))
    assert [entry.messages for entry in results] == published
    assert store.undelivered(Priority.ROUTINE, 60, 85) == results[60:145]
    assert store.undelivered(Priority.ROUTINE, 150, 10) == []
    assert [(p.id, p.messages) for p in store.undelivered(Priority.URGENT, 0, 9)] == [(1, [alarm])]


def test_an_empty_payload_ends_a_retained_topic(open_store):
    store = open_store()
    store.commit(Detector().results(1), {})
    blanks = [Message("detector/nai1/line/cs137", b""), Message("note", b"1", retain=False)]
    assert len(store.commit([], {}, [(Priority.ROUTINE, blanks)])) == 1
    assert store.published()[1] == {"detector/nai1/peaks"}
    store.close()
    assert open_store().published()[1] == {"detector/nai1/peaks"}


def test_a_commit_that_fails_half_way_leaves_nothing(store, reader):
    detector = Detector()
    store.commit([detector.result()], {}, [(Priority.URGENT, [Message("topic", "not bytes")])])
    assert store.problem
    assert (reader.spectrum("nai1"), reader.detectors()) == (None, [])
    assert [
        entry.id for entry in store.commit([changed(detector.result(), checkpoint=True)], {})
    ] == [1]
    assert_array_equal(reader.spectrum("nai1").spectrum.counts, detector.total)


def test_a_whole_calorimeter_fits_one_commit(store):
    part = Slice(np.ones(4, np.int64), 1, 1, MIDNIGHT)
    store.commit([bare(f"d{n}", MIDNIGHT, new=part, seq=n) for n in range(10_000)], {})
    assert len(store.published()[0]) == 10_000
    assert store.checkpoint("d9999").seq == 9999


@settings(derandomize=True, deadline=None, database=None)
@given(st.integers(0, 63), st.lists(st.integers(-(2**63), 2**63 - 1), max_size=20))
def test_packing_keeps_every_value(shift, values):
    counts = np.array(values, np.int64) >> shift
    assert_array_equal(unpack_counts(pack_counts(counts)), counts)


def test_rounding_keeps_the_total_and_favours_no_channel():
    fractions = np.array([0.125, 0.0, 2.5, 0.25, 0.125])
    rounded = np.array([whole_counts(fractions, dither) for dither in np.arange(8) / 8])
    assert_array_equal(rounded.sum(axis=1), 3)
    assert_array_equal(rounded.mean(axis=0), fractions)


def test_a_monitor_s_state_is_written_as_its_changes_and_read_whole(store, data_dir):
    random, detector = np.random.default_rng(0), Detector()
    first, second = random.bytes(5000), random.bytes(5000)
    for state, only_changes in (
        (first + b"1", False),
        (first + b"2", True),
        (first + b"3", True),
        (second + b"4", False),
        (second + b"5", True),
    ):
        store.commit([changed(detector.result(), monitor=state)], {})
        assert store.checkpoint("nai1").monitor == state
        with closing(sqlite3.connect(data_dir / database.FILE_NAME)) as db:
            sizes = db.execute("SELECT length(state) FROM monitor_changes").fetchall()
        assert [size < 100 for (size,) in sizes] == [True] * only_changes

"""A second daemon, another version, a full disk, damage, a crash and a power cut."""

import contextlib
import os
import random
import shutil
import sqlite3

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from daq.config.store import StoreConfig
from daq.errors import OperationError
from daq.store import database
from daq.store.database import StoreError
from daq.store.outbox import Priority
from daq.store.packing import pack_counts
from daq.store.reader import StoreReader
from daq.store.writer import StoreWriter
from tests.lab import full_disk
from tests.store.results import DAY, MIDNIGHT, Detector, changed, thin_fully


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if "-shm" not in path.name}


def refusal(open_store):
    with pytest.raises(OperationError) as caught:
        open_store()
    assert not isinstance(caught.value, StoreError), "trying again cannot help"
    return str(caught.value)


def test_a_second_daemon_is_refused(store, open_store):
    assert "already running" in refusal(open_store)
    store.close()
    open_store()


def test_a_data_dir_that_is_a_file_is_refused(data_dir, open_store):
    data_dir.write_text("notes")
    assert "station.data_dir" in refusal(open_store)


@pytest.mark.parametrize("crashed", [False, True])
def test_a_newer_store_is_refused_untouched(tmp_path, data_dir, open_store, reader, crashed):
    StoreWriter(tmp_path / "newer", StoreConfig()).close()
    with contextlib.closing(sqlite3.connect(tmp_path / "newer" / database.FILE_NAME)) as db:
        db.execute("PRAGMA user_version = 99")
        if not crashed:
            db.close()
        shutil.copytree(tmp_path / "newer", data_dir)
    before = contents(data_dir)
    assert "newer mca-daq" in refusal(open_store)
    assert contents(data_dir) == before
    with pytest.raises(OperationError, match="newer mca-daq"):
        reader.detectors()


def test_an_older_store_is_upgraded_whole_or_not_at_all(store, open_store, reader, monkeypatch):
    store.commit(Detector().results(3), {})
    store.close()
    released, step = database.MIGRATIONS, "CREATE TABLE added (x)"
    monkeypatch.setattr(database, "MIGRATIONS", [*released, f"{step}; {step}"])
    with contextlib.closing(open_store()) as refused:
        assert "already exists" in refused.problem
    monkeypatch.setattr(database, "MIGRATIONS", [*released, step])
    assert reader.detectors() == ["nai1"]
    assert open_store().checkpoint("nai1").seq == 3
    assert reader.detectors() == ["nai1"]


def test_a_full_disk_holds_results_back_until_there_is_room(store, open_store, reader):
    first, second, stream = Detector(), Detector("nai2"), store.stream
    store.commit(first.results(1), {})
    with full_disk():
        for _ in range(3):
            entries = store.commit([first.result(), second.result()], {})
            assert [entry.id for entry in entries] == [None, None]
            assert store.stream != stream
            assert store.stream.encode() in entries[0].messages[0].payload
        assert store.problem
        assert store.checkpoint("nai1").seq == len(store.undelivered(Priority.ROUTINE, 0, 9)) == 1
    assert [entry.id for entry in store.commit([changed(first.result(), checkpoint=True)], {})] == [
        2
    ]
    assert store.problem is None
    for detector in (first, second):
        assert_array_equal(reader.spectrum(detector.name).spectrum.counts, detector.total)
    store.close()
    assert open_store().stream == store.stream


@pytest.mark.parametrize("killed", [False, True])
def test_a_store_is_read_on_a_disk_that_is_full_from_the_start(tmp_path, data_dir, store, killed):
    detector = Detector()
    store.commit(detector.results(2), {})
    if not killed:
        store.close()
    shutil.copytree(data_dir, tmp_path / "left")
    with full_disk():
        again = StoreWriter(tmp_path / "left", StoreConfig())
        assert (bool(again.problem), again.set_aside, again.stream) == (True, None, store.stream)
        assert_array_equal(again.checkpoint("nai1").cursor.counts, detector.total)
        assert len(again.undelivered(Priority.ROUTINE, 0, 9)) == 2
        again.commit(detector.results(1), {})
    again.close()
    total = StoreReader(tmp_path / "left").spectrum("nai1")
    assert_array_equal(total.spectrum.counts, detector.total)


def test_a_first_store_is_begun_once_there_is_room(open_store, reader):
    detector = Detector()
    with full_disk():
        (store := open_store()).commit(detector.results(2), {})
    store.close()
    assert store.set_aside is None
    assert_array_equal(reader.spectrum("nai1").spectrum.counts, detector.total)


def test_a_disk_that_fills_while_thinning_changes_no_sum(store, reader, single_steps, caplog):
    detectors = [Detector(f"d{n}", channels=8, seed=n) for n in range(70)]
    for _ in range(3):
        store.commit([detector.result(40) for detector in detectors], {})
    now = detectors[0].time + 3 * DAY
    for good_steps in range(12):
        for _ in range(good_steps):
            store.thin(now)
        with full_disk():
            store.thin(now)
    thin_fully(store, now)
    assert caplog.text.count("cannot be thinned") > 5
    for detector in detectors:
        assert_array_equal(reader.spectrum(detector.name).spectrum.counts, detector.total)


SPOILT = {
    "junk": lambda data: b"junk" * 4000,
    "cut short": lambda data: data[: len(data) // 2],
    "zeroed pages": lambda data: data[:8192] + bytes(len(data) - 8192),
    "another program's": lambda data: data[:68] + b"else" + data[72:],
}


@pytest.mark.parametrize("how", SPOILT)
def test_a_damaged_store_is_set_aside_as_it_was(store, open_store, reader, how):
    store.commit(Detector().results(50), {})
    store.close()
    good, places = reader.path.read_bytes(), []
    for _ in range(2):
        reader.path.write_bytes(SPOILT[how](good))
        fresh = open_store()
        assert fresh.stream != store.stream
        assert [entry.id for entry in fresh.commit(Detector().results(1), {})] == [1]
        fresh.close()
        places.append(fresh.set_aside)
    assert [path.read_bytes() for path in set(places)] == [SPOILT[how](good)] * 2


def alter(reader, statement):
    with contextlib.closing(sqlite3.connect(reader.path)) as db, db:
        assert db.execute(statement).rowcount


def test_damage_found_while_running_begins_a_new_store(store, reader):
    detector, stream = Detector(), store.stream
    store.commit(detector.results(3), {})
    alter(reader, "DROP TABLE spectra")
    with pytest.raises(OperationError, match="damaged"):
        reader.spectrum("nai1")
    thin_fully(store, detector.time + DAY)

    assert store.stream != stream
    assert len(StoreReader(store.set_aside.parent).history("nai1", "cs137")) == 3
    result = detector.result()
    assert [entry.id for entry in store.commit([result], {})] == [4]
    assert_array_equal(reader.spectrum("nai1").spectrum.counts, result.interval.new.counts)


NO_COUNTS = f"x'{pack_counts(np.zeros(0, np.int64)).hex()}'"


@pytest.mark.parametrize("value", ["x''", "x'0102'", "'text'", "7", "substr({}, 1, 40)", NO_COUNTS])
@pytest.mark.parametrize("table", ["journal", "spectra"])
def test_spoilt_counts_cost_their_row_and_leave_a_gap(store, reader, table, value):
    detector, stream = Detector(), store.stream
    lost, *kept = detector.results(4, real_s=60)
    for result in (lost, *kept):
        store.commit([result], {})
    thin_fully(store, detector.time + (DAY if table == "spectra" else 0))
    first = f"rowid = (SELECT min(rowid) FROM {table})"
    alter(reader, f"UPDATE {table} SET counts = {value.format('counts')} WHERE {first}")
    for days in (0, 500):
        thin_fully(store, detector.time + days * DAY)
        total = reader.spectrum("nai1").spectrum.counts
        assert_array_equal(total, detector.total - lost.interval.new.counts)
    assert (store.set_aside, store.stream) == (None, stream)
    assert [(gap.start, gap.end) for gap in reader.gaps("nai1")] == [(MIDNIGHT, MIDNIGHT + 60)]
    assert reader.history("nai1", "cs137")["readings"].sum() == 4


@pytest.mark.parametrize("value", ["x''", "x'01'", "'text'", "9e999"])
@pytest.mark.parametrize(
    "column",
    [
        "history.points",
        "journal.rates",
        "journal.readings",
        "journal.time",
        "outbox_results.parcels",
        "outbox_results.running_s",
        "cursors.counts",
        "cursors.fields",
        "detectors.paused",
        "station.last_result",
    ],
)
def test_no_other_spoilt_value_costs_a_count(store, open_store, reader, caplog, column, value):
    detector, (table, column) = Detector(), column.split(".")
    for _ in range(20):
        store.commit(detector.results(1, real_s=60), {})
        thin_fully(store, detector.time)
    store.close()
    alter(reader, f"UPDATE {table} SET {column} = {value}")
    store = open_store()
    assert store.checkpoint("nai1").seq == 20
    store.undelivered(Priority.ROUTINE, 0, 99)
    store.commit(detector.results(1), {})
    thin_fully(store, detector.time + 500 * DAY)
    assert (store.set_aside, store.problem) == (None, None)
    assert "cannot be thinned" not in caplog.text
    assert reader.history("nai1", "cs137")["readings"].sum() >= 1
    assert_array_equal(reader.spectrum("nai1").spectrum.counts, detector.total)


def test_a_fault_of_our_own_in_retention_costs_nothing(store, reader, monkeypatch, caplog):
    detector = Detector()
    store.commit(detector.results(3), {})
    with monkeypatch.context() as patch:
        patch.setattr("daq.store.retention.merged", lambda *_: [][0])
        thin_fully(store, detector.time + 500 * DAY)
    assert "IndexError" in caplog.text
    thin_fully(store, detector.time + 500 * DAY)
    assert store.set_aside is None
    assert reader.history("nai1", "cs137")["readings"].tolist() == [3]
    assert_array_equal(reader.spectrum("nai1").spectrum.counts, detector.total)


def test_a_store_that_is_deleted_while_running_is_begun_again(store, data_dir, open_store, reader):
    detector, stream = Detector(), store.stream
    store.commit(detector.results(3), {})
    shutil.rmtree(data_dir)
    store.thin(detector.time)
    assert store.set_aside
    store.commit(detector.results(1), {})
    assert store.stream != stream
    assert len(reader.rates("nai1")) == 1
    assert "already running" in refusal(open_store)


def test_random_damage_raises_nothing_but_our_errors(tmp_path, store, reader, caplog):
    detector = Detector(channels=8)
    for _ in range(4):
        store.commit(detector.results(3, 20), {})
        thin_fully(store, detector.time + 850)
    store.close()
    good, dice, noticed = reader.path.read_bytes(), random.Random(1), 0
    used = [at for at, byte in enumerate(good) if byte]
    for trial in range(int(os.environ.get("DAMAGE_TRIALS", 40))):
        spoilt, folder = bytearray(good), tmp_path / str(trial)
        for at in dice.sample(used[len(used) // 4 :], 3):
            spoilt[at] = dice.randrange(256)
        folder.mkdir()
        caplog.clear()
        (folder / database.FILE_NAME).write_bytes(spoilt)
        with contextlib.suppress(OperationError):
            StoreReader(folder).spectrum("nai1")
            StoreReader(folder).history("nai1", "cs137", points=3)
        with (
            contextlib.closing(StoreWriter(folder, StoreConfig())) as opened,
            contextlib.suppress(StoreError),
        ):
            opened.checkpoint("nai1")
            opened.undelivered(Priority.ROUTINE, 0, 99)
            opened.commit(detector.results(1), {})
            thin_fully(opened, detector.time + 500 * DAY)
        noticed += "damaged" in caplog.text
        assert "Traceback" not in caplog.text
    assert noticed > 10


@pytest.mark.parametrize(
    ("stopped", "rebooted", "same_stream"),
    [(False, False, True), (False, True, False), (True, True, True)],
)
def test_only_a_power_cut_changes_the_stream(
    tmp_path, data_dir, store, monkeypatch, stopped, rebooted, same_stream
):
    store.commit(Detector().results(2), {})
    if stopped:
        store.close()
    shutil.copytree(data_dir, tmp_path / "as left")
    if rebooted:
        (tmp_path / "boot_id").write_text("another")
        monkeypatch.setattr("daq.store.writer.BOOT_ID", tmp_path / "boot_id")
    with contextlib.closing(StoreWriter(tmp_path / "as left", StoreConfig())) as again:
        assert (again.stream == store.stream) is same_stream
        assert again.checkpoint("nai1").seq == 2


@pytest.mark.parametrize("table", ["monitors", "monitor_changes"])
def test_a_spoilt_monitor_is_not_taken_for_an_older_one_and_is_replaced(store, reader, table):
    detector, state = Detector(), np.random.default_rng(0).bytes(5000)
    for end in (b"1", b"2"):
        store.commit([changed(detector.result(), monitor=state + end)], {})
    alter(reader, f"UPDATE {table} SET state = substr(state, 1, length(state) - 1)")
    assert state not in store.checkpoint("nai1").monitor
    store.commit([changed(detector.result(), monitor=state + b"3")], {})
    assert store.checkpoint("nai1").monitor == state + b"3"

"""A second daemon, another version, a full disk, damage, a crash and a power cut."""

import contextlib
import os
import random
import resource
import shutil
import sqlite3

import pytest
from numpy.testing import assert_array_equal

from daq.config.store import StoreConfig
from daq.errors import OperationError
from daq.store import Archive, Lane, Store, StoreError, database
from tests.store.records import DAY, Detector, thin_fully


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if "-shm" not in path.name}


@contextlib.contextmanager
def full_disk():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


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
def test_a_newer_store_is_refused_untouched(tmp_path, data_dir, open_store, archive, crashed):
    Store(tmp_path / "newer", StoreConfig()).close()
    with contextlib.closing(sqlite3.connect(tmp_path / "newer" / database.FILE_NAME)) as db:
        db.execute("PRAGMA user_version = 99")
        if not crashed:
            db.close()
        shutil.copytree(tmp_path / "newer", data_dir)
    before = contents(data_dir)
    assert "newer mca-daq" in refusal(open_store)
    assert contents(data_dir) == before
    with pytest.raises(OperationError, match="newer mca-daq"):
        archive.detectors()


def test_an_older_store_is_upgraded_whole_or_not_at_all(store, open_store, archive, monkeypatch):
    store.commit(Detector().records(3), {})
    store.close()
    released, step = database.MIGRATIONS, "CREATE TABLE added (x)"
    monkeypatch.setattr(database, "MIGRATIONS", [*released, f"{step}; {step}"])
    with pytest.raises(StoreError):
        open_store()
    monkeypatch.setattr(database, "MIGRATIONS", [*released, step])
    with pytest.raises(OperationError, match="older format"):
        archive.detectors()
    assert open_store().resume("nai1").seq == 3
    assert archive.detectors() == ["nai1"]


def test_a_full_disk_fails_a_commit_and_not_the_next(store, archive):
    first, second = Detector(), Detector("nai2")
    store.commit(first.records(1), {})
    records = [first.record(), second.record()]
    with full_disk():
        with pytest.raises(StoreError):
            store.commit(records, {Lane.RESULTS: 1})
        assert store.resume("nai1").seq == len(store.undelivered(Lane.RESULTS, 0, 9)) == 1
    assert store.delivered(Lane.RESULTS) == 0
    assert [parcel.id for parcel in store.commit(records, {})] == [2, 3]
    for detector in (first, second):
        assert_array_equal(archive.spectrum(detector.name).spectrum.counts, detector.total)


def test_a_disk_that_is_full_at_the_start_is_no_damage(open_store):
    for seq in range(2):
        with full_disk(), pytest.raises(StoreError):
            open_store()
        store = open_store()
        assert (store.set_aside, store.resume("nai1").seq) == (None, seq)
        store.commit(Detector().records(1), {})
        store.close()


def test_a_disk_that_fills_while_thinning_changes_no_sum(store, archive, single_steps):
    detectors = [Detector(f"d{n}", channels=8, seed=n) for n in range(70)]
    for _ in range(3):
        store.commit([detector.record(40) for detector in detectors], {})
    now, failures = detectors[0].time + 3 * DAY, 0
    for good_steps in range(12):
        for _ in range(good_steps):
            store.thin(now)
        try:
            with full_disk():
                store.thin(now)
        except StoreError:
            failures += 1
    thin_fully(store, now)
    assert failures > 5
    for detector in detectors:
        assert_array_equal(archive.spectrum(detector.name).spectrum.counts, detector.total)


SPOILT = {
    "junk": lambda data: b"junk" * 4000,
    "cut short": lambda data: data[: len(data) // 2],
    "zeroed pages": lambda data: data[:8192] + bytes(len(data) - 8192),
    "another program's": lambda data: data[:68] + b"else" + data[72:],
}


@pytest.mark.parametrize("how", SPOILT)
def test_a_damaged_store_is_set_aside_as_it_was(store, open_store, archive, how):
    store.commit(Detector().records(50), {})
    store.close()
    good, places = archive.path.read_bytes(), []
    for _ in range(2):
        archive.path.write_bytes(SPOILT[how](good))
        fresh = open_store()
        assert fresh.stream != store.stream
        assert [parcel.id for parcel in fresh.commit(Detector().records(1), {})] == [1]
        fresh.close()
        places.append(fresh.set_aside)
    assert [path.read_bytes() for path in set(places)] == [SPOILT[how](good)] * 2


def test_damage_found_while_running_begins_a_new_store(store, archive):
    detector, stream = Detector(), store.stream
    store.commit(detector.records(3), {})
    with contextlib.closing(sqlite3.connect(archive.path)) as db, db:
        db.execute("UPDATE journal SET counts = substr(counts, 1, 40)")
    with pytest.raises(OperationError, match="damaged"):
        archive.spectrum("nai1")
    with pytest.raises(StoreError, match="damaged"):
        thin_fully(store, detector.time + DAY)

    assert store.stream != stream
    assert len(Archive(store.set_aside.parent).history("nai1", "cs137")) == 3
    record = detector.record()
    assert [parcel.id for parcel in store.commit([record], {})] == [4]
    assert_array_equal(archive.spectrum("nai1").spectrum.counts, record.stretch.counts)


def test_a_store_that_is_deleted_while_running_is_begun_again(store, data_dir, open_store, archive):
    detector, stream = Detector(), store.stream
    store.commit(detector.records(3), {})
    shutil.rmtree(data_dir)
    with pytest.raises(StoreError, match="removed"):
        store.thin(detector.time)
    store.commit(detector.records(1), {})
    assert store.stream != stream
    assert len(archive.rates("nai1")) == 1
    assert "already running" in refusal(open_store)


def test_random_damage_raises_nothing_but_our_errors(tmp_path, store, archive):
    detector = Detector(channels=8)
    for _ in range(4):
        store.commit(detector.records(3, 20), {})
        thin_fully(store, detector.time + 850)
    store.close()
    good, dice, noticed = archive.path.read_bytes(), random.Random(1), 0
    used = [at for at, byte in enumerate(good) if byte]
    for trial in range(int(os.environ.get("DAMAGE_TRIALS", 40))):
        spoilt, folder = bytearray(good), tmp_path / str(trial)
        for at in dice.sample(used[len(used) // 4 :], 3):
            spoilt[at] = dice.randrange(256)
        folder.mkdir()
        (folder / database.FILE_NAME).write_bytes(spoilt)
        with contextlib.suppress(OperationError):
            Archive(folder).spectrum("nai1")
            Archive(folder).history("nai1", "cs137", points=3)
        with contextlib.closing(Store(folder, StoreConfig())) as opened:
            with contextlib.suppress(StoreError):
                opened.resume("nai1")
                opened.undelivered(Lane.RESULTS, 0, 99)
                opened.commit(detector.records(1), {})
                thin_fully(opened, detector.time + 500 * DAY)
            noticed += opened.set_aside is not None
    assert noticed > 10


@pytest.mark.parametrize(
    ("stopped", "rebooted", "same_stream"),
    [(False, False, True), (False, True, False), (True, True, True)],
)
def test_only_a_power_cut_changes_the_stream(
    tmp_path, data_dir, store, monkeypatch, stopped, rebooted, same_stream
):
    store.commit(Detector().records(2), {})
    if stopped:
        store.close()
    shutil.copytree(data_dir, tmp_path / "as left")
    if rebooted:
        (tmp_path / "boot_id").write_text("another")
        monkeypatch.setattr("daq.store.store.BOOT_ID", tmp_path / "boot_id")
    with contextlib.closing(Store(tmp_path / "as left", StoreConfig())) as again:
        assert (again.stream == store.stream) is same_stream
        assert again.resume("nai1").seq == 2

import contextlib

import pytest

from daq.config.store import StoreConfig
from daq.store.reader import StoreReader
from daq.store.writer import StoreWriter


@pytest.fixture
def data_dir(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def open_store(data_dir):
    with contextlib.ExitStack() as stack:
        yield lambda **keys: stack.enter_context(
            contextlib.closing(StoreWriter(data_dir, StoreConfig(**keys)))
        )


@pytest.fixture
def store(open_store):
    return open_store()


@pytest.fixture
def single_steps(monkeypatch):
    """Each call of `thin` does one step."""
    monkeypatch.setattr("daq.store.writer.THIN_FOR_S", 0)


@pytest.fixture
def reader(data_dir):
    return StoreReader(data_dir)

import contextlib

import pytest

from daq.config.store import StoreConfig
from daq.store import Archive, Store


@pytest.fixture
def data_dir(tmp_path):
    return tmp_path / "data"


@pytest.fixture
def open_store(data_dir):
    with contextlib.ExitStack() as stack:
        yield lambda **keys: stack.enter_context(
            contextlib.closing(Store(data_dir, StoreConfig(**keys)))
        )


@pytest.fixture
def store(open_store):
    return open_store()


@pytest.fixture
def single_steps(monkeypatch):
    """Each call of `thin` does one step."""
    monkeypatch.setattr("daq.store.store.THIN_FOR_S", 0)


@pytest.fixture
def archive(data_dir):
    return Archive(data_dir)

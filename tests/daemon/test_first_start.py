"""With an empty kernel cache, the daemon acquires while other processes compile."""

import signal

import psutil
import pytest

from daq.store.reader import StoreReader
from tests.lab import Running, mca_daq, simulated, wait_for
from tests.web.client import compilers, daemon_with_web

PREPARING = "preparing the analysis"


@pytest.fixture
def cold(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    tables = simulated().replace("speed = 50", "speed = 1")
    with daemon_with_web(tmp_path, tables, start=Running) as client:
        wait_for(lambda: client.ask("/api/detectors/nai/spectrum").status == 200)
        yield client


@pytest.mark.timeout(700)
def test_it_shows_and_stores_counts_at_once_and_analyses_them_later(cold, tmp_path):
    store = StoreReader(tmp_path / "data")
    wait_for(lambda: len(store.rates("nai")) > 10)
    shown = cold.get("/api/detectors/nai/spectrum?fits=true&markov=true")
    assert (sum(shown["counts"]) > 0, "peaks" in shown) == (True, False)
    detector = cold.get("/api/detectors/nai")
    assert (detector["state"], detector["reason"], detector["seq"]) == (
        "acquiring",
        PREPARING,
        None,
    )
    assert PREPARING in mca_daq("status", cold.config).stdout
    assert cold.ask("/healthz").status == 200

    wait_for(lambda: cold.get("/api/detectors/nai")["lines"], patience_s=600)
    assert cold.get("/api/detectors/nai")["reason"] is None
    line = store.lines("nai")[0].name
    first = store.history("nai", line)[0]
    counted = store.rates("nai", until=first["time"])["counts"].sum()
    assert first["area"] / counted == pytest.approx(0.46, abs=0.03)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_the_compilers_end_with_the_daemon(cold, how):
    children = compilers(cold.daemon)
    assert cold.daemon.stop(how) == (0 if how == signal.SIGTERM else -how)
    wait_for(lambda: all(map(has_ended, children)), patience_s=20)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True

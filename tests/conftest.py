import asyncio
import contextlib
import gc
import os
import threading

import pytest

from daq.__main__ import _OBJECTS_BETWEEN_COLLECTIONS
from tests.lab import Mosquitto, Subscriber
from tests.needs import ROOT

gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)

LEAVING_S = 5
LONGEST = "test_dashboard", "test_first_day", "test_first_start", "test_torture"


def pytest_collection_modifyitems(items):
    """The longest tests start first, so that no core waits for them at the end."""
    items.sort(key=lambda item: item.path.stem not in LONGEST)


def _failed_if_skipped_in_ci(report):
    """CI installs all that the tests need, so only what is called optional may be skipped."""
    if report.skipped and os.environ.get("CI") and "optional:" not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _failed_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _failed_if_skipped_in_ci((yield))


@pytest.fixture(autouse=True)
def _no_leaks():
    """A task that is left when its loop closes, or a thread that outlives the test, fails it."""
    leaked, threads, close = [], set(threading.enumerate()), asyncio.Runner.close

    def check_and_close(runner):
        with contextlib.suppress(RuntimeError):  # it is closed already
            leaked.extend(map(repr, asyncio.all_tasks(runner.get_loop())))
        close(runner)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(asyncio.Runner, "close", check_and_close)
        yield
    for thread in set(threading.enumerate()) - threads:
        thread.join(LEAVING_S)
        leaked += [repr(thread)] * thread.is_alive()
    assert not leaked, "left running"


@pytest.fixture(autouse=True)
def _no_state_at_home(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)


@pytest.fixture(autouse=True, scope="session")
def _programs_run_without_scipy():
    """As users have them. Numba would import it, which adds a sixth to each start."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT / "tests" / "without_scipy"), prepend=os.pathsep)
        yield


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def subscriber(mosquitto):
    with Subscriber(mosquitto.port) as client:
        yield client

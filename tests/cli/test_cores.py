"""Many files are shared between processes, and nobody can tell from the output."""

import os
import signal
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import psutil
import pytest

import daq
from daq.cli.cores import WORTH_IT
from daq_drivers.sim import SimOptions, Simulator
from tests.lab import wait_for

pytestmark = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
COMMAND = sys.executable, "-m", "daq"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Named against the order of their dates, and one of them is no spectrum."""
    folder, simulator = tmp_path_factory.mktemp("many"), Simulator(SimOptions(seed=1))
    for number in range(WORTH_IT + 5):
        drawn, start = simulator.acquire(10), datetime(2026, 2, 1, tzinfo=UTC) - timedelta(number)
        spectrum = daq.Spectrum(drawn.counts, drawn.live_s, drawn.real_s, start)
        daq.write_spectrum(spectrum, folder / f"{number:03}.spe")
    (folder / "050.spe").write_text("not a spectrum")
    return sorted(folder.iterdir())


@pytest.mark.parametrize("words", ["analyze --json", "trend --json", "trend --by-date"])
def test_several_cores_say_what_one_says(files, words):
    one = "taskset", "-c", str(min(os.sched_getaffinity(0)))
    alone, spread = (
        subprocess.run(
            [*prefix, *COMMAND, *words.split(), *files], capture_output=True, text=True, check=False
        )
        for prefix in (one, ())
    )
    assert (spread.returncode, spread.stdout, spread.stderr) == (2, alone.stdout, alone.stderr)
    assert "050.spe" in spread.stderr
    assert spread.stdout.count("\n") >= WORTH_IT


@pytest.mark.parametrize("victim", ["parent", "child"])
def test_a_kill_leaves_no_process_behind(files, victim):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with psutil.Popen([*COMMAND, "analyze", "--json", *files * 10], **pipes) as parent:
        parent.stdout.readline()  # it now waits for us to read on
        children = wait_for(parent.children)
        (parent if victim == "parent" else children[0]).send_signal(signal.SIGKILL)
        _, said = parent.communicate()  # ends only when no process holds the pipes
    if victim == "child":
        assert (parent.returncode, b"a process was killed" in said) == (1, True)
    assert b"Traceback" not in said

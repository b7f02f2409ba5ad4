import subprocess
import sys

from tests.needs import ROOT

LEAKS = """
import asyncio, threading

async def test_task():
    test_task.kept = asyncio.create_task(asyncio.sleep(1000))

def test_thread():
    threading.Thread(target=threading.Event().wait, daemon=True).start()

async def test_nothing():
    await asyncio.to_thread(int)
"""


def test_a_leaked_task_or_thread_fails_its_test(tmp_path):
    (tmp_path / "test_leaks.py").write_text(LEAKS)
    options = "-q", "-p", "tests.conftest", "-c", ROOT / "pyproject.toml", "--rootdir", tmp_path
    command = [sys.executable, "-m", "pytest", *options, tmp_path]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    failed = [
        line.split("::")[1].split()[0] for line in report.splitlines() if "ERROR " in line[:6]
    ]
    assert failed == ["test_task", "test_thread"], report

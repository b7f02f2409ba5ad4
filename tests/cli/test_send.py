import json
import os
import pty
import subprocess
from contextlib import suppress

from tests.cli.in_process import command
from tests.lab import Forked, simulated, write_config
from tests.needs import MCA_DAQ


def on_a_terminal(*arguments):
    ours, theirs = pty.openpty()
    with subprocess.Popen([*MCA_DAQ, *map(str, arguments)], stdout=theirs, stderr=theirs):
        os.close(theirs)
        text = b""
        with suppress(OSError):
            while more := os.read(ours, 4096):
                text += more
    os.close(ours)
    return text.decode()


def test_a_terminal_counts_with_progress_and_sets_a_detector_up(tmp_path, mosquitto):
    config = write_config(tmp_path, mosquitto.port, simulated())
    with Forked(tmp_path, "run", config) as daemon:
        daemon.says("watching")
        text = on_a_terminal("send", config, "count", "live_s=80")
        assert ("of 80 s live" in text, "net cps" in text, "{" in text) == (True, True, False)
        assert json.loads(command("send", config, "count", "live_s=1").stdout)["live_s"] >= 1
        assert command("send", config, "calibrate", "points=[[226,661.657]]").returncode == 0
        assert command("send", config, "limits", "warn_percent=1").returncode == 0
        assert "warn_percent = 1.0, set by command" in command("status", config).stdout
        assert (
            "[detectors.nai.alarms]\nwarn_percent = 1.0"
            in command("status", config, "--toml").stdout
        )


def test_a_scan_is_started_with_plain_words_and_shows_in_the_status(tmp_path, mosquitto):
    scan = '[scans.crystal]\ndetector = "nai"\npositions = [1, 2]\nstage.driver = "manual"'
    config = write_config(tmp_path, mosquitto.port, simulated() + scan)
    with Forked(tmp_path, "run", config) as daemon:
        daemon.says("watching")
        assert "watching, scan" not in command("status", config).stdout
        for samples in ("007,8, 007", '["007", "8", "007"]'):
            words = f"samples={samples}", 'details={"8": {"lot": "1"}}', "fresh=true"
            started = command("send", config, "scan-start", "scan=crystal", *words)
            assert json.loads(started.stdout)["repeated"] == ["007"]
            assert "watching, scan" in command("status", config).stdout
            assert command("send", config, "scan-abort", "scan=crystal").returncode == 0
        spoilt = command("send", config, "scan-start", "scan=crystal", "samples=[A]")
        assert (spoilt.returncode, "not valid JSON" in spoilt.stderr) == (2, True)

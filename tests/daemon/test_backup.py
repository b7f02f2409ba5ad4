"""The commands of docs/store.md, on a daemon that commits all the while."""

import json
import re
import subprocess

from daq.store.reader import StoreReader
from tests.lab import Forked, mca_daq, simulated, wait_for, write_config
from tests.needs import ROOT, program

SCAN = """
[scans.crystal]
detector = "nai"
positions = [20, 100, 180]
stage.driver = "sim"
"""


def follow_the_manual(block, data_dir, backup):
    program("sqlite3")
    section = (ROOT / "docs/store.md").read_text().partition("## Backup")[2]
    script = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)[block]
    script = script.replace("/var/lib/mca-daq", str(data_dir)).replace("/mnt/backup", str(backup))
    subprocess.run(["sh", "-ec", script], check=True, cwd=data_dir.parent)


def files(data_dir):
    found = [*data_dir.glob("scans/**/*"), *data_dir.glob("spectra/**/*")]
    return {path.relative_to(data_dir): path.read_bytes() for path in found if path.is_file()}


def test_a_backup_under_load_restores_counts_references_scans_and_saved_counts(
    tmp_path, mosquitto, subscriber
):
    others = "".join(simulated(f"other{n}") for n in range(4))
    tables = simulated(more="lines.cs137.channel = 226") + others + SCAN
    config, data, backup = (
        write_config(tmp_path, mosquitto.port, tables),
        *(tmp_path / name for name in ("data", "backup")),
    )
    backup.mkdir()
    with Forked(tmp_path, "run", config) as daemon:
        subscriber.first("detector/nai/peaks", condition="watching")
        assert subscriber.request("count", detector="nai", live_s=5)["status"] == "ok"
        scan = mca_daq("scan", config, "crystal", "--sample", "A")
        assert scan.returncode == 0, scan.stderr
        follow_the_manual(0, data, backup)
        before = StoreReader(data).spectrum("nai").spectrum.counts
        follow_the_manual(0, data, backup)  # over the one before
        saved, seen = files(data), len(subscriber.on("detector/nai/peaks"))
        wait_for(lambda: len(subscriber.on("detector/nai/peaks")) > seen + 10)
        assert "disk" not in daemon.output
    assert {path.parts[0] for path in saved} == {"scans", "spectra"}

    # It was killed, so a log lies there that does not belong to the copy.
    follow_the_manual(1, data, backup)
    assert files(data) == saved
    assert (StoreReader(data).spectrum("nai").spectrum.counts >= before).all()
    old = subscriber.on("detector/nai/peaks")[0]["stream"]
    with Forked(tmp_path, "run", config) as daemon:
        fresh = wait_for(
            lambda: [m for m in subscriber.on("detector/nai/peaks") if m["stream"] != old]
        )
        assert fresh[0]["seq"] > 1
        wait_for(lambda: subscriber.on("detector/nai/line/cs137", stream=fresh[0]["stream"]))
        assert daemon.stop() == 0
    assert "damaged" not in daemon.output
    contents = {}
    for each in subscriber.on("detector/nai/peaks"):
        content = json.dumps(each)
        assert contents.setdefault((each["stream"], each["seq"]), content) == content

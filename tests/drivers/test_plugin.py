"""The driver that the manual shows, as a package of its own."""

import re
import tomllib

from tests.lab import Running, write_config
from tests.needs import ROOT


def install_example(site):
    manual = (ROOT / "docs" / "writing-a-driver.md").read_text()
    files = dict(re.findall(r"`(\S+)`:\n\n```\w+\n(.*?)```", manual, re.DOTALL))
    project = tomllib.loads(files.pop("pyproject.toml"))["project"]
    entries = project["entry-points"]["mca_daq.drivers"].items()
    files["textfile_mca-1.0.dist-info/METADATA"] = f"Name: {project['name']}\nVersion: 1.0\n"
    files["textfile_mca-1.0.dist-info/entry_points.txt"] = "[mca_daq.drivers]\n" + "".join(
        f"{name} = {target}\n" for name, target in entries
    )
    for name, text in files.items():
        (site / name).parent.mkdir(parents=True, exist_ok=True)
        (site / name).write_text(text)


def test_a_driver_in_a_separate_package_is_found_and_runs(tmp_path, mosquitto, subscriber):
    def save(counts):
        (tmp_path / "next.txt").write_text("title\n" + f"{counts}\n" * 64)
        (tmp_path / "next.txt").replace(tmp_path / "counts.txt")

    install_example(site := tmp_path / "site")
    save(10)
    table = (
        '[detectors.mine]\ndriver = "textfile"\naddress = "counts.txt"\ninterval_s = 0.1\n'
        "device = { header_lines = 1 }"
    )
    config = write_config(tmp_path, mosquitto.port, table)
    with Running(tmp_path, "run", config, env={"PYTHONPATH": str(site)}) as daemon:
        assert subscriber.first("detector/mine/state", state="acquiring")["model"] == "text file"
        save(15)
        subscriber.first("detector/mine/peaks", counts=5 * 64)
        assert daemon.stop() == 0

"""How long the register of 10,000 samples takes to open: python -m bench.register"""

import json
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from bench.verdict import verdict
from daq.scan.documents import record_files
from daq.spectrum import iso_time
from tests.lab import Running, mca_daq, simulated
from tests.scan.rig import POSITIONS, detector_table, scan_table, scanned
from tests.web.client import daemon_with_web

SAMPLES, LOTS, START = 10_000, 8, 1_767_225_600
SCAN = (
    f'[scans.s]\ndetector = "nai"\nstage.driver = "sim"\npositions = {POSITIONS}\n'
    "limits.peak_to_peak_percent = 6"
)


def fill(folder, count):
    """One scan's result, with another ID, time, lot and peak-to-peak each time."""
    result, _, _ = scanned(scan_table(limits={"peak_to_peak_percent": 6}), detector_table())
    random = np.random.default_rng(0)
    for number in range(count):
        lot = number * LOTS // count
        value = abs(random.normal(4 + lot % 3 / 2, 0.8))
        word = "pass" if value < 5.9 else "marginal" if value < 6.1 else "fail"
        own = {
            "sample": f"NaI-{number:05}",
            "time": iso_time(START + number * 1e7 / count),
            "lot": f"L{lot + 1}",
            "peak_to_peak_percent": value,
            "verdict": word,
            "reasons": [f"peak-to-peak {value:.2f} % is beyond or near the limit"]
            * (word != "pass"),
        }
        (place := folder / own["sample"]).mkdir(parents=True)
        (place / "spectra").mkdir()
        for name in ("points.csv", "report.pdf", "report.png", "visits.json"):
            (place / name).touch()
        (place / "result.json").write_bytes(record_files(result | own)["result.json"])


def seconds(work):
    took = []
    for _ in range(5):
        began = time.perf_counter()
        work()
        took.append(time.perf_counter() - began)
    return statistics.median(took)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fill(folder / "data/scans/s", SAMPLES)
        idle = simulated().replace("0.05", "1").replace("0.1", "5").replace("speed = 50", "")
        with daemon_with_web(folder, idle + SCAN, start=Running) as web:
            assert len(web.get("/api/scans/s/samples")["rows"]) == SAMPLES
            served_s = seconds(lambda: web.ask("/api/scans/s/samples"))
        lines = mca_daq("samples", web.config, "s", "--json").stdout.splitlines()
        assert len([*map(json.loads, lines)]) == SAMPLES
        listed_s = seconds(lambda: mca_daq("samples", web.config, "s", "--json"))
    verdict(
        {
            f"the dashboard's request takes {served_s:.2f} s": served_s < 1,
            f"samples --json takes {listed_s:.2f} s": listed_s < 1,
        }
    )


if __name__ == "__main__":
    main()

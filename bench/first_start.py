"""The first start, with an empty kernel cache, beside the first release's.

python -m bench.first_start
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from bench.station import detectors, release
from bench.verdict import verdict
from tests.lab import Running, free_port, listening, wait_for, write_config
from tests.needs import program
from tests.web.client import Client

MOST_S, MOST_RATIO = 8.0, 2 / 3
DRAWN = "document.querySelector('.spectrum')?.data?.some(trace => trace.y?.some(y => y > 0))"


def start(page, env):
    """The seconds until the API has a spectrum, the dashboard draws it, and there are peaks."""
    with tempfile.TemporaryDirectory() as name:
        folder, client = Path(name), Client(free_port())
        config = write_config(folder, free_port(), f"[web]\nport = {client.port}\n{detectors(1)}")
        began = time.monotonic()
        with Running(folder, "run", config, env=env | {"NUMBA_CACHE_DIR": str(folder / "cache")}):
            wait_for(lambda: listening(client.port))
            page.goto(f"{client.url}#/detector/d0")
            wait_for(lambda: sum(client.ask("/api/detectors/d0/spectrum").json.get("counts", ())))
            api_s = time.monotonic() - began
            wait_for(lambda: page.evaluate(DRAWN))
            page_s = time.monotonic() - began
            wait_for(lambda: time.sleep(0.5) or client.get("/api/detectors/d0")["seq"], 900)
            return api_s, page_s, time.monotonic() - began


def main():
    with release() as env, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        runs = np.array([[start(page, env), start(page, {})] for _ in range(2)])
    (_, _, old_s), (api_s, page_s, peaks_s) = runs.min(axis=0)
    verdict(
        {
            f"the API has a spectrum after {api_s:.1f} s": api_s < MOST_S,
            f"the dashboard draws it after {page_s:.1f} s": page_s < MOST_S,
            f"the first peaks come after {peaks_s:.0f} s, which is {peaks_s / old_s:.2f} of the "
            f"release's {old_s:.0f} s": peaks_s <= MOST_RATIO * old_s,
        }
    )


if __name__ == "__main__":
    main()

"""The first start, with an empty kernel cache: python -m bench.first_start"""

import os
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from bench.station import detectors, verdict
from tests.lab import Running, free_port, listening, wait_for, write_config
from tests.needs import program
from tests.web.client import Client

MOST_S = 8.0
DRAWN = "document.querySelector('.spectrum')?.data?.some(trace => trace.y?.some(y => y > 0))"


def main():
    with tempfile.TemporaryDirectory() as name, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        folder, client = Path(name), Client(free_port())
        config = write_config(folder, free_port(), f"[web]\nport = {client.port}\n{detectors(1)}")
        began = time.monotonic()
        with Running(folder, "run", config, env={"NUMBA_CACHE_DIR": os.fspath(folder / "cache")}):
            wait_for(lambda: listening(client.port))
            page.goto(f"{client.url}#/detector/d0")
            wait_for(lambda: sum(client.ask("/api/detectors/d0/spectrum").json.get("counts", ())))
            api_s = time.monotonic() - began
            wait_for(lambda: page.evaluate(DRAWN))
            page_s = time.monotonic() - began
            wait_for(lambda: time.sleep(0.5) or client.get("/api/detectors/d0")["seq"], 900)
            print(f"The first peaks came after {time.monotonic() - began:.0f} s.")
    verdict(
        {
            f"the API has a spectrum after {api_s:.1f} s": api_s < MOST_S,
            f"the dashboard draws it after {page_s:.1f} s": page_s < MOST_S,
        }
    )


if __name__ == "__main__":
    main()

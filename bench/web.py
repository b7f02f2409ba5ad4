"""What browsers and scrapes cost a calorimeter: python -m bench.web

The real daemon is watched from its start: by two live feeds, a third that never reads, and a scrape
and a status request every 5 s. Then it is watched and left alone in turns, for the CPU that this
adds.
"""

import argparse
import asyncio
import socket
import time
import tomllib

import aiohttp
import numpy as np

from bench.station import detectors, trial
from bench.verdict import verdict

SCRAPE_S, TURN_S = 5, 10
# Each part of a minute is watched equally often, since the store has its chores once a minute.
TURNS = ([True, False] * 3 + [False, True] * 3) * 2
UPGRADE = (
    b"GET /api/live HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)


async def watch(port, seconds):
    """Returns the bytes that one feed carried, and the size and duration of each scrape."""
    sizes, scrapes = [], []

    async def follow():
        async with client.ws_connect("/api/live") as feed:
            async for frame in feed:
                sizes.append(len(frame.data))

    async def scrape():
        while True:
            began = time.monotonic()
            async with client.get("/metrics") as response:
                scrapes.append((len(await response.read()), time.monotonic() - began))
            async with client.get("/api/status") as response:
                await response.read()
            await asyncio.sleep(SCRAPE_S)

    async with aiohttp.ClientSession(f"http://127.0.0.1:{port}", raise_for_status=True) as client:
        with socket.create_connection(("127.0.0.1", port)) as stuck:
            stuck.sendall(UPGRADE)
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(job()) for job in (follow, follow, scrape)]
                await asyncio.sleep(seconds)
                for task in tasks:
                    task.cancel()
    return sum(sizes) / 2, scrapes


def added_cpu(run, port):
    """In short turns, so that a machine whose speed varies treats both sides alike."""
    cpu_s = {True: 0.0, False: 0.0}
    for watched in TURNS:
        before_s = run.cpu_s()
        asyncio.run(watch(port, TURN_S) if watched else asyncio.sleep(TURN_S))
        cpu_s[watched] += run.cpu_s() - before_s
    return cpu_s[True] / cpu_s[False] - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--detectors", type=int, default=1650)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--interval", type=float, default=2, help="in seconds")
    arguments = parser.parse_args()
    interval_s = arguments.interval
    count, seconds = arguments.detectors, arguments.seconds
    with trial(detectors(count, poll_s=interval_s, interval_s=interval_s, window_s=20)) as run:
        port = tomllib.loads(run.config.read_text())["web"]["port"]
        feed_bytes, scrapes = asyncio.run(watch(port, seconds))
        watched_until = time.time()
        added = added_cpu(run, port)
        share, latencies = run.delivery(run.launched, watched_until, interval_s)
    size, took_s = np.median(scrapes, axis=0)
    arrived, p99_s = 100 * share, np.percentile(latencies, 99)
    feed_kb_s = feed_bytes / seconds / 1e3
    verdict(
        {
            f"{arrived:.1f} % of the results arrive": arrived >= 99,
            f"99 % of them within {p99_s:.2f} s": p99_s < 1,
            f"watching adds {added:.0%} to the CPU": added < 0.15,
            f"a feed carries {feed_kb_s:.0f} kB/s, under 10 Mbit/s": feed_kb_s < 1250,
            f"a scrape of {size / 1e6:.1f} MB takes {took_s:.2f} s": took_s < 1,
        }
    )


if __name__ == "__main__":
    main()

"""`/healthz`: whether the daemon does its work. A missing device or broker is not its fault."""

import asyncio
from collections import Counter

from aiohttp import web
from aiohttp.typedefs import Handler

from daq.station.station import Station
from daq.web.replies import as_json

_WORKER_S = 5.0


def health(station: Station) -> Handler:
    async def answer(_: web.Request) -> web.Response:
        try:
            await asyncio.wait_for(station.worker.call(int), _WORKER_S)
            problem = station.ledger.problem and f"nothing is stored: {station.ledger.problem}"
        except TimeoutError:
            problem = f"the analysis has not answered for {_WORKER_S:g} s"
        states = Counter(detector.state for detector in station.detectors.values())
        body = {
            "schema": 1,
            "status": "error" if problem else "ok",
            **({"error": problem} if problem else {}),
            "broker_connected": station.health.broker_connected,
            "detectors": {state: states[state] for state in ("acquiring", "paused", "offline")},
        }
        return as_json(body, 503 if problem else 200)

    return answer

"""The web server: its routes, and what every answer has in common."""

import asyncio
import logging
import socket
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from daq.config.web import WebConfig
from daq.errors import InputError, OperationError
from daq.station.view import StationView
from daq.web.api import Api
from daq.web.guard import Guard
from daq.web.live import Live
from daq.web.metrics import Metrics
from daq.web.requests import Refusal, as_error

_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    # Plotly styles its plots inline, and saves them by way of data and blob URLs.
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
        "base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


async def run(station: StationView, config: WebConfig, listener: socket.socket) -> None:
    """Until it is cancelled."""
    guard, live, metrics = Guard(config), Live(station, config), Metrics(station)
    app = web.Application(middlewares=[_explain, guard.check])
    app.on_response_prepare.append(_add_headers)
    app.on_shutdown.append(live.close)
    with closing(Api(station, config)) as api:
        app.add_routes(
            [
                web.get("/metrics", metrics.scrape),
                web.get("/healthz", metrics.health),
                web.get("/api/live", live.follow),
                *api.routes(),
                *(web.get(url, _file(path)) for url, path in _files().items()),
            ]
        )
        runner = web.AppRunner(
            app,
            access_log=None,
            logger=_protocol_log(),
            auto_decompress=False,
            handler_cancellation=True,
            keepalive_timeout=75,
            shutdown_timeout=0.25,
        )
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            await asyncio.Future()
        finally:
            await runner.cleanup()


def _files() -> dict[str, Path]:
    files = {f"/static/{path.name}": path for path in _STATIC.iterdir()}
    # Found without importing Plotly, which would take longer than all the rest.
    if (plotly := find_spec("plotly")) and plotly.origin:
        files["/static/plotly.js"] = Path(plotly.origin).parent / "package_data/plotly.min.js"
    return files | {"/": _STATIC / "index.html"}


def _file(path: Path) -> Handler:
    async def send(_: web.Request) -> web.StreamResponse:
        return web.FileResponse(path)

    return send


def _protocol_log() -> logging.Logger:
    """A port scanner's junk gets its 400, and no traceback in the log."""
    logger = logging.getLogger(f"{__name__}.http")
    logger.addFilter(_is_our_fault)
    return logger


def _is_our_fault(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, HttpProcessingError | web.RequestPayloadError | ConnectionError)


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers["Server"] = "mca-daq"
    for name, value in _HEADERS.items():
        response.headers.setdefault(name, value)


@web.middleware
async def _explain(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refusal as refusal:
        return as_error(refusal.status, str(refusal))
    except InputError as error:
        return as_error(400, str(error))
    except OperationError as error:
        return as_error(409, str(error))
    except web.HTTPNotFound:
        return as_error(404, "no such path; /api/ lists those of the API")
    except web.HTTPMethodNotAllowed as error:
        allowed = ", ".join(sorted(error.allowed_methods))
        response = as_error(405, f"this path takes {allowed}")
        response.headers["Allow"] = allowed
        return response

"""The dashboard's socket. It is opened at once, and the server behind it a moment later.

Importing the server takes some tenths of a second, which are better spent while the detectors
count for their first result than before they start. Early requests wait in the socket.
A large station has no time to spare once it runs.
"""

import asyncio
import contextlib
import errno
import logging
import os
import socket
from collections.abc import AsyncIterator
from importlib import import_module

from daq.config.web import WebConfig
from daq.errors import OperationError
from daq.station.view import StationView

log = logging.getLogger(__name__)

_SERVER, _MANY = "daq.web.server", 100


@contextlib.asynccontextmanager
async def serve(station: StationView, config: WebConfig) -> AsyncIterator[str]:
    """Gives the dashboard's URL."""
    with _listen(config) as listener:
        if len(station.snapshot().detectors) > _MANY:
            await asyncio.to_thread(import_module, _SERVER)
        task = asyncio.create_task(_run(station, config, listener), name="web")
        log.info("the dashboard is at %s", _url(config))
        try:
            yield _url(config)
        finally:
            task.cancel()
            await asyncio.wait([task])


async def _run(station: StationView, config: WebConfig, listener: socket.socket) -> None:
    try:
        await station.commands.ready.wait()
        server = await asyncio.to_thread(import_module, _SERVER)
        await server.run(station, config, listener)
    except Exception:
        log.exception("the dashboard failed; acquisition goes on")
        listener.close()


def _listen(config: WebConfig) -> socket.socket:
    host, port = config.host, config.port
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            why = "another program uses that port; stop it, or change web.port"
        elif error.errno == errno.EACCES:
            why = "ports below 1024 need privileges; change web.port"
        else:
            known = error.errno and error.errno > 0
            why = f"{os.strerror(error.errno or 0) if known else 'no such host'}; check web.host"
        raise OperationError(f"the dashboard cannot listen on {host}:{port}: {why}") from None


def _url(config: WebConfig) -> str:
    host = socket.gethostname() if config.host in ("0.0.0.0", "::") else config.host
    return f"http://{f'[{host}]' if ':' in host else host}:{config.port}/"

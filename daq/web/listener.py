"""The dashboard's socket. It is opened at once, and the server behind it a moment later.

Importing the server takes some tenths of a second, which are better spent while the detectors
count for their first result than before they start. Early requests wait in the socket.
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
from daq.station.station import Station

log = logging.getLogger(__name__)

_LONGEST_DELAY_S = 4.0


@contextlib.asynccontextmanager
async def serve(station: Station, config: WebConfig) -> AsyncIterator[None]:
    with _listen(config) as listener:
        task = asyncio.create_task(_run(station, config, listener), name="web")
        station.dashboard_url = _url(config)
        log.info("the dashboard is at %s", station.dashboard_url)
        try:
            yield
        finally:
            station.dashboard_url = None
            task.cancel()
            await asyncio.wait([task])


async def _run(station: Station, config: WebConfig, listener: socket.socket) -> None:
    await has_started(station, _LONGEST_DELAY_S)
    try:
        server = await asyncio.to_thread(import_module, "daq.web.server")
        await server.run(station, config, listener)
    except Exception:
        log.exception("the dashboard failed; acquisition goes on")
        listener.close()


async def has_started(station: Station, patience_s: float) -> bool:
    """Outputs start before the detectors exist, which after an install takes a while."""
    loop = asyncio.get_running_loop()
    deadline_s = loop.time() + patience_s
    while not station.detectors:
        if loop.time() > deadline_s:
            return False
        await asyncio.sleep(0.05)
    return True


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

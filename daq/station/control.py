"""The control socket in the data directory, which works with no broker and no web server.

A client sends the verb on one line and its JSON arguments on the next, and reads the response.
"""

import asyncio
import contextlib
import json
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from daq.errors import InputError, OperationError

log = logging.getLogger(__name__)

MAX_REQUEST_BYTES = 64 * 1024
TOO_LARGE = "the request is larger than the limit of 64 kB"

_LIST_BYTES = 16 << 20
"""On this socket, `scan-start` may bring a whole production's list."""
_NAME = "control.sock"
_PATIENCE_S = 10.0

Respond = Callable[[str, bytes, None, int], Awaitable[Mapping[str, Any]]]


class NotRunning(OperationError):
    """No daemon holds this data directory."""


async def ask(data_dir: Path, verb: str, arguments: Mapping[str, Any]) -> Any:
    """The `data` of a running daemon's response. Its errors are raised here."""
    request = json.dumps(arguments).encode()
    if len(request) > _most_bytes(verb):
        raise InputError(TOO_LARGE)
    try:
        with _address(data_dir) as address:
            reader, writer = await asyncio.open_unix_connection(address)
    except PermissionError:
        raise OperationError(
            f"no permission to command the daemon of {data_dir}: use its user or group, or sudo"
        ) from None
    except OSError:
        raise NotRunning(f"no daemon is running on {data_dir}") from None
    try:
        writer.write(json.dumps(verb).encode() + b"\n" + request + b"\n")
        response = json.loads(await reader.read())
    except (OSError, ValueError):
        raise OperationError("the daemon stopped before it answered") from None
    finally:
        writer.close()
    if response["status"] != "ok":
        raise (InputError if response["refused"] else OperationError)(response["error"])
    return response["data"]


@contextlib.asynccontextmanager
async def serve(data_dir: Path, respond: Respond) -> AsyncIterator[None]:
    """The caller holds the directory's lock, so a socket that is there already is dead."""
    clients: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(task := asyncio.create_task(_answer(reader, writer, respond)))
        task.add_done_callback(clients.discard)

    server = None
    try:
        with _address(data_dir) as address:
            server = await asyncio.start_unix_server(accept, address, limit=_LIST_BYTES + 1)
        (data_dir / _NAME).chmod(0o660)
    except OSError as error:
        log.warning("no control socket, so `status` and `send` will not work: %s", error)
    try:
        yield
    finally:
        if server is not None:
            server.close()
            with contextlib.suppress(OSError):
                (data_dir / _NAME).unlink()
        if clients:
            await asyncio.wait(clients, timeout=0.5)
        for task in clients:
            task.cancel()
        await asyncio.gather(*clients, return_exceptions=True)


async def _answer(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, respond: Respond
) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError, ValueError):
        async with asyncio.timeout(_PATIENCE_S):
            verb, request = json.loads(await reader.readline()), await reader.readline()
        response = await respond(str(verb), request.strip(), None, _most_bytes(verb))
        writer.write(to_json(response, inf_nan_mode="null"))
        await writer.drain()


def _most_bytes(verb: object) -> int:
    return _LIST_BYTES if verb == "scan-start" else MAX_REQUEST_BYTES


@contextlib.contextmanager
def _address(data_dir: Path) -> Iterator[str]:
    """A socket's path may have only 107 bytes, so it goes by way of the open directory."""
    folder = os.open(data_dir, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{_NAME}"
    finally:
        os.close(folder)

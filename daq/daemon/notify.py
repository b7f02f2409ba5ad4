"""systemd's notification protocol. Outside systemd it does nothing."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import Awaitable, Callable


def notify(*assignments: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as channel:
        abstract = address.startswith("@")
        channel.sendto("\n".join(assignments).encode(), "\0" + address[1:] if abstract else address)


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


async def feed_watchdog(progress: Callable[[], Awaitable[object]]) -> None:
    """Feed it for as long as `progress` returns, whatever devices and broker do."""
    period_us = os.environ.get("WATCHDOG_USEC", "")
    if period_us.isdigit() and os.environ.get("WATCHDOG_PID") in (None, str(os.getpid())):
        while True:
            await progress()
            notify("WATCHDOG=1")
            await asyncio.sleep(max(int(period_us) / 4e6, 0.01))
    await asyncio.Event().wait()

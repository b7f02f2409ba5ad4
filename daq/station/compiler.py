"""Loads the kernels, or has another process compile them, which keeps the event loop free."""

import asyncio
import contextlib
import logging
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future

from numba.core import event

from daq import analysis
from daq.monitor import monitor

log = logging.getLogger(__name__)

_MOST_KERNELS = 200
_CHILD = f"import {__name__} as compiler; compiler.fill_the_cache()"


class _NoCompiling(event.Listener):  # type: ignore[misc]
    def on_start(self, _: object) -> None:
        raise LookupError("a kernel is not in the cache")

    def on_end(self, _: object) -> None:
        pass


async def load_kernels() -> bool:
    """From the cache. False if some are not there."""

    def load() -> None:
        with event.install_listener("numba:compile", _NoCompiling()):
            warm_up()

    try:
        await _in_a_thread(load)
    except (LookupError, OSError):
        return False
    return True


async def compile_kernels() -> None:
    try:
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-c", _CHILD),
            stdin=asyncio.subprocess.PIPE,
            stderr=asyncio.subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for the daemon, which ends it
        )
        try:
            await child.wait()
        finally:
            with contextlib.suppress(ProcessLookupError):
                child.kill()
            await child.communicate()
    except OSError as error:
        log.warning("no process could be started to compile the kernels: %s", error)
    # It compiles what the child could not cache. On a full disk Numba raises after each kernel.
    for _ in range(_MOST_KERNELS):
        with contextlib.suppress(OSError):
            await _in_a_thread(warm_up)
            return
    await _in_a_thread(warm_up)


def fill_the_cache() -> None:
    """The child's work. Its input ends if the daemon is killed, and so does the child."""
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
    warm_up()


def warm_up() -> None:
    analysis.warm_up()
    monitor.warm_up()


async def _in_a_thread(work: Callable[[], None]) -> None:
    """Unlike an executor's, this thread does not hold up an exit."""
    done: Future[None] = Future()
    done.set_running_or_notify_cancel()

    def run() -> None:
        try:
            work()
            done.set_result(None)
        except Exception as error:
            done.set_exception(error)

    threading.Thread(target=run, name="kernels", daemon=True).start()
    await asyncio.wrap_future(done)

"""Loads the kernels, or has other processes compile them, which keeps the event loop free."""

import asyncio
import contextlib
import gc
import logging
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future

from numba.core import event

from daq import analysis
from daq.monitor.warm_up import warm_up as warm_up_monitor

log = logging.getLogger(__name__)

_MOST_KERNELS = 200
_CHILD = f"import {__name__} as compiler; compiler.fill_the_cache({{}})"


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
    await asyncio.gather(*map(_compile_in_a_child, range(len(_HALVES))))
    # It compiles what the children could not cache. On a full disk Numba raises after each kernel.
    for _ in range(_MOST_KERNELS):
        with contextlib.suppress(OSError):
            await _in_a_thread(warm_up)
            return
    await _in_a_thread(warm_up)


async def _compile_in_a_child(half: int) -> None:
    try:
        child = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-c", _CHILD.format(half)),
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


def fill_the_cache(half: int) -> None:
    """A child's work. Its input ends if the daemon is killed, and so does the child."""
    threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
    gc.disable()  # collections, and tidying up at the end, would add a fifth to the wait
    _HALVES[half]()
    os._exit(0)


def warm_up() -> None:
    for half in _HALVES:
        half()


def _warm_up_the_rest() -> None:
    analysis.warm_up_fits()
    warm_up_monitor()


_HALVES = analysis.warm_up_search, _warm_up_the_rest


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

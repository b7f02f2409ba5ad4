"""A station and its outputs, from start to stop."""

import asyncio
import contextlib
import gc
import logging
import resource
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from typing import Any, Self

from daq.config import Config
from daq.daemon.notify import feed_watchdog, notify, notify_reloading
from daq.daemon.outputs import OUTPUTS, Output, on_free_ports
from daq.driver import Options
from daq.errors import InputError, OperationError
from daq.station import control
from daq.station.commands import Data, Verb
from daq.station.station import Station

log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, config: Config, read_again: Callable[[], Config] | None = None) -> None:
        self._config, self._read_again = config, read_again
        self._reloads: set[asyncio.Task[None]] = set()
        self._one_at_a_time, self._leaving = asyncio.Lock(), False
        self._stack = contextlib.AsyncExitStack()
        self._outputs: dict[Output, tuple[object, contextlib.AsyncExitStack]] = {}

    async def __aenter__(self) -> Self:
        config = self._config
        config.secrets()
        self._broken: asyncio.Future[None] = asyncio.Future()
        async with contextlib.AsyncExitStack() as stack:
            station = self.station = Station(config)
            station.commands.verbs["reload"] = Verb(
                Options, self._reload_command, "Read the configuration file again."
            )
            stack.push_async_callback(station.close)
            stack.push_async_callback(self._switch_outputs, None)
            await self._switch_outputs(config)
            await stack.enter_async_context(
                control.serve(config.station.data_dir, station.commands.respond)
            )
            stack.push_async_callback(station.stop)
            await station.start()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        # A stop waits for a reload, so that it finds no detector half replaced.
        self._leaving = True
        await asyncio.gather(*self._reloads, return_exceptions=True)
        await self._stack.aclose()

    async def reload(self) -> None:
        """It goes on to its end, even if it restarts the output through which it was asked for."""
        self._reloads.add(task := asyncio.create_task(self._reload(), name="reload"))
        task.add_done_callback(self._reloaded)
        await asyncio.shield(task)

    async def _reload_command(self, _: Options) -> Data:
        await self.reload()
        return {"detectors": list(self.station.detectors)}

    async def _reload(self) -> None:
        async with self._one_at_a_time:
            if self._read_again is None or self._leaving:
                raise OperationError("a demo, a single scan or a stopping daemon cannot reload")
            notify_reloading()
            try:
                await self.reconfigure(await asyncio.to_thread(self._read_again))
            except (InputError, OperationError) as error:
                log.error("not reloaded; the old configuration stays in force: %s", error)
                notify("READY=1", "STATUS=running on the old configuration: the new one is bad")
                raise
            _say_ready(self.station, "reloaded")

    def _reloaded(self, task: asyncio.Task[None]) -> None:
        self._reloads.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not (isinstance(error, InputError | OperationError) or self._broken.done()):
            self._broken.set_exception(error)

    async def failure(self) -> None:
        """Raises if a reload has left it without its outputs."""
        await self._broken

    async def reconfigure(self, config: Config) -> None:
        """After an InputError or OperationError, the old configuration is still in force."""
        old, switched = self.station.config, False
        async with contextlib.AsyncExitStack() as stack:
            try:
                config.secrets()
                await stack.enter_async_context(self.station.reloading(config))
                switched = True
                await self._switch_outputs(config)
            except Exception as error:
                try:
                    if switched:
                        await self._switch_outputs(old)
                except Exception as second:
                    raise RuntimeError("the old outputs cannot be started again") from second
                if isinstance(error, InputError | OperationError):
                    raise
                log.exception("the reload failed")
                raise OperationError(repr(error)) from error

    async def _switch_outputs(self, config: Config | None) -> None:
        """Stop those that `config` changes, or with None all, and start what it lacks."""
        wanted = {output: config and settings(config) for output, settings in OUTPUTS.items()}
        for output in reversed(OUTPUTS):
            if output in self._outputs and wanted[output] != self._outputs[output][0]:
                await self._outputs.pop(output)[1].aclose()
        for output, settings in wanted.items():
            if config and settings is not None and output not in self._outputs:
                stack = contextlib.AsyncExitStack()
                await stack.enter_async_context(output(self.station, config))
                self._outputs[output] = settings, stack


@contextlib.asynccontextmanager
async def running(config: Config) -> AsyncIterator[Station]:
    """A station for the length of one job, which a busy port must not prevent."""
    async with Daemon(on_free_ports(config)) as daemon:
        yield daemon.station


async def serve(
    config: Config,
    reload: Callable[[], Config] | None = None,
    beside: Callable[[Station], Coroutine[Any, Any, None]] | None = None,
) -> None:
    """Run until SIGINT or SIGTERM. SIGHUP calls `reload`, and `beside` runs meanwhile."""
    loop, hung_up = asyncio.get_running_loop(), asyncio.Event()
    service = asyncio.create_task(_serve(config, reload, beside, hung_up))

    def stop() -> None:
        # A second signal must not cut the last commit short.
        if not service.cancelling():
            notify("STOPPING=1")
            service.cancel()

    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop)
    loop.add_signal_handler(signal.SIGHUP, hung_up.set if reload else stop)
    _allow_many_devices()
    with contextlib.suppress(asyncio.CancelledError):
        await service
    log.info("stopped")


async def _serve(
    config: Config,
    reload: Callable[[], Config] | None,
    beside: Callable[[Station], Coroutine[Any, Any, None]] | None,
    hung_up: asyncio.Event,
) -> None:
    async with Daemon(config, reload) as daemon, asyncio.TaskGroup() as group:
        station = daemon.station
        # What exists by now lasts, and walking it at each full collection would stall the loop.
        gc.freeze()
        group.create_task(feed_watchdog(station.responds))
        group.create_task(station.failure())
        group.create_task(daemon.failure())
        if beside:
            group.create_task(beside(station))
        _say_ready(station, "running")
        while await hung_up.wait():
            hung_up.clear()
            with contextlib.suppress(InputError, OperationError):
                await daemon.reload()


def _say_ready(station: Station, event: str) -> None:
    table, count = station.config.station, len(station.detectors)
    status = f"station {table.name}, {count} detector{'s' * (count != 1)}"
    log.info("%s: %s, data in %s", event, status, table.data_dir)
    notify("READY=1", f"STATUS={status}")


def _allow_many_devices() -> None:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))

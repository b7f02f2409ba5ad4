"""One thread a device, so that the event loop never blocks and no two calls ever overlap."""

import asyncio
import threading
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, ClassVar, ParamSpec, TypeVar

from daq.driver import DeviceInfo, Driver, Readout
from daq.driver.analyzer import OptionsT

P = ParamSpec("P")
T = TypeVar("T")


class DeviceThread:
    """Runs blocking calls in order. It starts with the first call and ends with `finish`."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._changed = threading.Condition()
        self._jobs: deque[tuple[Future[Any], Callable[[], Any], bool]] = deque()
        self._running = False
        self._chore: Callable[[], None] | None = None
        self._rest_s = 0.0
        self._chore_error: Exception | None = None

    async def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """A call that is cancelled before its turn is dropped; one that has begun runs on."""
        return await self._submit(partial(function, *args, **kwargs), last=False)

    async def finish(self, close: Callable[[], None]) -> None:
        """Run `close`, even if the caller stops waiting, and let the thread end."""
        await self._submit(close, last=True)

    def repeat(self, chore: Callable[[], None], rest_s: float = 0.0) -> None:
        """Run `chore` whenever the thread has been idle for `rest_s`, until it fails or `finish`.

        Call this and `raise_chore_error` from the thread itself.
        """
        self._chore, self._rest_s, self._chore_error = chore, rest_s, None

    def raise_chore_error(self) -> None:
        if self._chore_error is not None:
            raise self._chore_error.with_traceback(None)

    async def _submit(self, job: Callable[[], T], last: bool) -> T:
        future: Future[T] = Future()
        with self._changed:
            # Behind a call that never returns, abandoned ones must not pile up.
            self._jobs = deque(
                (waiting, call, closes)
                for waiting, call, closes in self._jobs
                if not waiting.cancelled() or (closes and not last)
            )
            self._jobs.append((future, job, last))
            if not self._running:
                threading.Thread(target=self._run, name=self._name, daemon=True).start()
                self._running = True
            self._changed.notify()
        return await asyncio.wrap_future(future)

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs, self._rest_s if self._chore else None)
                job = self._jobs.popleft() if self._jobs else None
            if job is None:
                self._do_chore()
                continue
            future, call, last = job
            _settle(future, call, even_if_cancelled=last)
            if last:
                self._chore = self._chore_error = None
                with self._changed:
                    if not self._jobs:
                        self._running = False
                        return

    def _do_chore(self) -> None:
        try:
            if self._chore is not None:
                self._chore()
        except Exception as error:
            self._chore, self._chore_error = None, error


def _settle(future: Future[T], call: Callable[[], T], even_if_cancelled: bool) -> None:
    if not future.set_running_or_notify_cancel():
        if not even_if_cancelled:
            return
        future = Future()
    try:
        future.set_result(call())
    except BaseException as error:
        future.set_exception(error)


class ThreadedDriver(Driver[OptionsT]):
    """A driver written as three blocking methods, which run on the device's own thread."""

    address: str
    example_address: ClassVar[str] = "/dev/ttyUSB0"

    def __init__(self, address: str | None, options: OptionsT) -> None:
        if not address:
            raise ValueError(f"this driver needs an address, such as {self.example_address!r}")
        super().__init__(address, options)
        self.thread = DeviceThread(address)

    @abstractmethod
    def connect(self) -> DeviceInfo: ...

    @abstractmethod
    def fetch(self) -> Readout | None: ...

    @abstractmethod
    def disconnect(self) -> None: ...

    async def open(self) -> DeviceInfo:
        return await self.thread.call(self.connect)

    async def read(self) -> Readout | None:
        return await self.thread.call(self.fetch)

    async def close(self) -> None:
        await self.thread.finish(self.disconnect)

"""The base of drivers whose device pushes its running totals down a serial line."""

import contextlib
import time
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from daq.driver import DeviceError, DeviceInfo, Found, Readout
from daq.driver.analyzer import OptionsT

from .serial_port import SerialLink
from .thread import ThreadedDriver

LISTEN_S = 0.05


class StreamingDriver(ThreadedDriver[OptionsT]):
    """Reads the port without a break, and keeps only the newest totals."""

    def __init__(self, address: str | None, options: OptionsT, baud: int) -> None:
        super().__init__(address, options)
        self.link = SerialLink(self.address, baud)
        self._newest: tuple[Readout, float] | None = None

    @abstractmethod
    def identify(self) -> DeviceInfo:
        """Ask what is on the open port, and change nothing."""

    @abstractmethod
    def start(self) -> None:
        """Make the device send."""

    @abstractmethod
    def listen(self) -> None:
        """Read for at most `LISTEN_S`, and `offer` any totals that are complete."""

    def offer(self, readout: Readout, arrived_s: float) -> None:
        self._newest = readout, arrived_s

    def connect(self) -> DeviceInfo:
        self._newest = None
        self.link.open()
        info = self.identify()
        self.start()
        self.thread.repeat(self.listen)
        return info

    def fetch(self) -> Readout | None:
        if self._newest is None:
            self.thread.raise_chore_error()
            return None
        (readout, arrived_s), self._newest = self._newest, None
        return replace(readout, age_s=time.monotonic() - arrived_s)

    def disconnect(self) -> None:
        self.link.close()

    @classmethod
    async def discover(cls, ports: Sequence[str] = ()) -> list[Found]:
        found = []
        for address in ports:
            try:
                driver = cls(address, cls.options_model())  # type: ignore[call-arg, arg-type]
            except ValueError:
                continue
            try:
                await driver.thread.call(driver.link.open)
                with contextlib.suppress(DeviceError):
                    info = await driver.thread.call(driver.identify)
                    found.append(Found(address=address, info=info))
            finally:
                await driver.close()
        return found

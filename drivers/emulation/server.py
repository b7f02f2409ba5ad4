"""Runs an emulator on a thread of its own, behind a port that can be unplugged."""

import os
import random
import select
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from contextlib import ExitStack
from pathlib import Path
from typing import ClassVar, Generic, Self, TypeVar

from daq.errors import InputError

from ..links.usb_loopback import UsbIdentity
from .ports import Datagrams, Port, Share, Stream, Terminal, Transfers


class Emulator(ABC):
    """A device's side of its protocol: bytes in, messages out, and no I/O."""

    links: ClassVar[tuple[str, ...]] = ("serial",)
    """Those of `serial`, `udp`, `tcp`, `usb` and `folder` that it has, the default first."""
    link = "serial"
    """The one that it is served on."""
    heard = False
    """Whether a host is listening, and has read what was sent so far."""
    tick_s = 0.01
    """`tick` is called at least this often."""

    @abstractmethod
    def receive(self, data: bytes) -> list[bytes]:
        """The replies to what the host sent."""

    def tick(self, now_s: float) -> list[bytes]:
        """Let time pass, and return what the device sends unasked. Also called before `receive`."""
        return []

    def connected(self) -> list[bytes]:
        """A host has opened the port."""
        return []

    def tcp_address(self) -> str:
        """With a place for the host and port."""
        return "tcp://{}"

    def searched(self, datagram: bytes, port: int) -> bytes:
        """The reply, if any, to a datagram that comes to the number of its TCP port."""
        return b""

    def usb_identity(self) -> UsbIdentity:
        raise NotImplementedError

    def spoil(self, message: bytes, dice: random.Random) -> list[bytes]:
        """What arrives of a message that is lost, cut short, damaged, or preceded by junk."""
        at = dice.randrange(max(len(message), 1))
        if self.link == "tcp":  # it damages nothing, but a connection may break at any byte
            return [message[:at], b""] if at else [b""]
        flipped = bytes(byte ^ 1 << dice.randrange(8) for byte in message[at : at + 1])
        return dice.choice(
            [
                [],
                [message[:at]],
                [message[:at] + flipped + message[at + 1 :]],
                [message[:at] + message[at + 1 :]],
                [dice.randbytes(dice.randint(1, 40)), message],
            ]
        )


EmulatorT = TypeVar("EmulatorT", bound=Emulator)


class Server(Generic[EmulatorT]):
    """A context manager. Hold `lock` while touching `emulator` from outside.

    A serial port is a symbolic link at `path`, or in a temporary folder, so that it keeps its
    name when it is plugged in again. With `bare`, it is the pseudo-terminal itself.
    """

    def __init__(
        self,
        emulator: EmulatorT,
        link: str | None = None,
        *,
        port: int = 0,
        path: Path | None = None,
        bare: bool = False,
        seed: int | None = 0,
    ) -> None:
        self.emulator = emulator
        emulator.link = link or emulator.links[0]
        if emulator.link not in emulator.links:
            raise InputError(f"this device has no {link} link, only {', '.join(emulator.links)}")
        self.lock = threading.RLock()
        self.spoil_share = 0.0
        """The chance that any one message is spoilt."""
        self.sent = self.spoilt = 0
        self.silent = False
        """While set, the device neither hears nor speaks."""
        self._number, self._path, self._bare = port, path, bare
        self._dice = random.Random(seed)
        self._plugged = self._stopping = False

    @property
    def address(self) -> str:
        return self._port.address

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self._port = self._make_port(stack)
            self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
            stack.callback(os.close, self._bell)
            stack.callback(self._port.unplug)
            self.plug()
            thread = threading.Thread(target=self._run, name="emulator", daemon=True)
            thread.start()
            stack.callback(thread.join)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        os.eventfd_write(self._bell, 1)
        self._stack.close()

    def unplug(self) -> None:
        """Pull the data cable. The device itself runs on."""
        with self.lock:
            self._port.unplug()
            self._plugged = False
        os.eventfd_write(self._bell, 1)

    def plug(self) -> None:
        with self.lock:
            if not self._plugged:
                self._port.plug()
                self._plugged = True
        os.eventfd_write(self._bell, 1)

    def _make_port(self, stack: ExitStack) -> Port:
        def greet() -> None:
            self._send(self.emulator.connected())

        if self.emulator.link == "udp":
            return Datagrams(greet, self._number)
        if self.emulator.link == "usb":
            return Transfers(greet, self._number, self.emulator.usb_identity())
        if self.emulator.link == "tcp":
            return Stream(greet, self._number, self.emulator.tcp_address(), self.emulator.searched)
        if self.emulator.link == "folder":
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            (scratch / "disk").mkdir()
            return Share(greet, scratch / "disk", self._path or scratch / "share")
        if self._path is None and not self._bare:
            return Terminal(greet, Path(stack.enter_context(tempfile.TemporaryDirectory()), "tty"))
        return Terminal(greet, self._path)

    def _run(self) -> None:
        while not self._stopping:
            watch = select.poll()
            with self.lock:
                received = self._port.receive()
                self.emulator.heard = self._port.keeping_up and not self.silent
                self._send(self.emulator.tick(time.monotonic()))
                for data in () if self.silent else received:
                    self._send(self.emulator.receive(data))
                for descriptor in (self._bell, *self._port.descriptors()):
                    watch.register(descriptor, select.POLLIN)
                if (clogged := self._port.flush()) is not None:
                    watch.register(clogged, select.POLLIN | select.POLLOUT)
            if self._bell in dict(watch.poll(1000 * self.emulator.tick_s)):
                os.eventfd_read(self._bell)

    def _send(self, messages: list[bytes]) -> None:
        if self.silent or not self._port.connected:
            return
        for message in messages:
            self.sent += 1
            pieces = [message]
            if self.spoil_share and self._dice.random() < self.spoil_share:
                pieces = self.emulator.spoil(message, self._dice)
                self.spoilt += 1
            for piece in pieces:
                self._port.send(piece)

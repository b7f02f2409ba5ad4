"""The device's end of each link. Nothing here blocks."""

import contextlib
import os
import select
import socket
import struct
import time
import tty
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path

from daq.errors import InputError, OperationError

from ..links.usb_loopback import CLAIM, SCHEME, UsbIdentity, frame, take_frames

_LOOPBACK = "127.0.0.1"
_CHUNK = 65_536
_MOST_UNSENT = 1 << 20
_KEEPING_UP = 1 << 14
_DATAGRAM = 520
_OWNER_FORGOTTEN_S = 15.0


class Port(ABC):
    address: str
    connected = False
    """Whether a host is there to hear."""

    def __init__(self, on_connect: Callable[[], None]) -> None:
        self._on_connect = on_connect
        self._unsent = bytearray()

    @abstractmethod
    def plug(self) -> None: ...

    @abstractmethod
    def unplug(self) -> None: ...

    @abstractmethod
    def descriptors(self) -> list[int]:
        """Those whose input is worth waking for."""

    @abstractmethod
    def receive(self) -> list[bytes]: ...

    @property
    def keeping_up(self) -> bool:
        return self.connected and len(self._unsent) < _KEEPING_UP

    def send(self, message: bytes) -> None:
        """Like a real device, it drops what nobody reads."""
        if self.connected and len(self._unsent) < _MOST_UNSENT:
            self._unsent += message

    def flush(self) -> int | None:
        """Writes what fits, and returns the descriptor to wait on if there is more."""
        if not (self._unsent and self.connected):
            return None
        descriptor = self.descriptors()[0]
        with contextlib.suppress(OSError):
            del self._unsent[: os.write(descriptor, self._unsent)]
        return descriptor if self._unsent else None

    def _set_connected(self, connected: bool) -> None:
        if connected != self.connected:
            self.connected = connected
            self._unsent.clear()
            if connected:
                self._on_connect()


class Terminal(Port):
    """A pseudo-terminal. Behind a symbolic link, it can vanish and come back under one name."""

    def __init__(self, on_connect: Callable[[], None], link: Path | None) -> None:
        super().__init__(on_connect)
        self._link = link
        self._master: int | None = None

    def plug(self) -> None:
        if self._link is not None and self._link.exists() and not self._link.is_symlink():
            raise InputError(f"{self._link} exists; choose another path for the port")
        if self._link is not None and not self._link.parent.is_dir():
            raise InputError(f"there is no folder {self._link.parent} for the port")
        self._master, slave = os.openpty()
        tty.setraw(slave)
        self.address = os.ttyname(slave)
        os.close(slave)
        os.set_blocking(self._master, False)
        if self._link is not None:
            self._link.unlink(missing_ok=True)
            self._link.symlink_to(self.address)
            self.address = str(self._link.absolute())

    def unplug(self) -> None:
        if self._master is not None:
            if self._link is not None:
                self._link.unlink(missing_ok=True)
            os.close(self._master)
        self._master = None
        self._set_connected(False)

    def descriptors(self) -> list[int]:
        return [self._master] if self._master is not None and self.connected else []

    def receive(self) -> list[bytes]:
        if self._master is None:
            return []
        watch = select.poll()
        watch.register(self._master, select.POLLIN)
        events = sum(event for _, event in watch.poll(0))
        self._set_connected(not events & select.POLLHUP)
        with contextlib.suppress(OSError):
            return [os.read(self._master, _CHUNK)] if events & select.POLLIN else []
        return []


def _listen(kind: socket.SocketKind, port: int) -> socket.socket:
    listener = socket.socket(socket.AF_INET, kind)
    try:
        if kind == socket.SOCK_STREAM:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((_LOOPBACK, port))
    except OSError as error:
        listener.close()
        raise OperationError(f"cannot use port {port}: {error.strerror}; choose another") from error
    listener.setblocking(False)
    return listener


class Datagrams(Port):
    """UDP as an Amptek unit does it: short datagrams, and to its first client alone."""

    def __init__(self, on_connect: Callable[[], None], port: int) -> None:
        super().__init__(on_connect)
        self._port = port
        self._socket: socket.socket | None = None
        self._owner: object = None
        self._heard_s = 0.0

    def plug(self) -> None:
        self._socket = _listen(socket.SOCK_DGRAM, self._port)
        self._port = self._socket.getsockname()[1]
        self.address = f"udp://{_LOOPBACK}:{self._port}"

    def unplug(self) -> None:
        if self._socket is not None:
            self._socket.close()
        self._socket, self._owner, self.connected = None, None, False

    def descriptors(self) -> list[int]:
        return [] if self._socket is None else [self._socket.fileno()]

    def receive(self) -> list[bytes]:
        if self._socket is None:
            return []
        try:
            data, sender = self._socket.recvfrom(_CHUNK)
        except OSError:
            return []
        now_s = time.monotonic()
        if self._owner not in (None, sender) and now_s - self._heard_s < _OWNER_FORGOTTEN_S:
            return []
        self._owner, self._heard_s = sender, now_s
        self._set_connected(True)
        return [data]

    def send(self, message: bytes) -> None:
        if self._socket is not None and isinstance(self._owner, tuple):
            for start in range(0, len(message), _DATAGRAM):
                with contextlib.suppress(OSError):
                    self._socket.sendto(message[start : start + _DATAGRAM], self._owner)


class Transfers(Port):
    """USB transfers over TCP, for `LoopbackBackend`."""

    def __init__(self, on_connect: Callable[[], None], port: int, identity: UsbIdentity) -> None:
        super().__init__(on_connect)
        self._port, self._identity = port, identity
        self._listener: socket.socket | None = None
        self._host: socket.socket | None = None
        self._callers: list[socket.socket] = []
        self._buffer = bytearray()

    def plug(self) -> None:
        self._listener = _listen(socket.SOCK_STREAM, self._port)
        self._listener.listen()
        self._port = self._listener.getsockname()[1]
        self.address = f"{SCHEME}{_LOOPBACK}:{self._port}"

    def unplug(self) -> None:
        for each in self._sockets():
            each.close()
        self._listener, self._host, self._callers = None, None, []
        self._set_connected(False)

    def descriptors(self) -> list[int]:
        return [each.fileno() for each in self._sockets()]

    def receive(self) -> list[bytes]:
        if self._listener is None:
            return []
        if self._host is not None and (data := _take(self._host, _CHUNK)) is not None:
            self._buffer += data
            if not data:
                self._host.close()
                self._host = None
                self._set_connected(False)
        transfers = list(take_frames(self._buffer))
        with contextlib.suppress(OSError):
            self._callers.append(self._listener.accept()[0])
        for caller in tuple(self._callers):
            if (greeting := _take(caller, 1)) is not None:
                self._callers.remove(caller)
                self._greet(caller, greeting)
        return transfers

    def send(self, message: bytes) -> None:
        super().send(frame(message))

    def _greet(self, caller: socket.socket, greeting: bytes) -> None:
        claims = greeting == CLAIM and self._host is None
        with contextlib.suppress(OSError):
            caller.sendall(frame(b"" if claims else self._identity.encode()))
        if not claims:
            caller.close()
            return
        caller.setblocking(False)
        caller.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._host = caller
        self._buffer.clear()
        self._set_connected(True)

    def _sockets(self) -> list[socket.socket]:
        return [each for each in (self._host, self._listener, *self._callers) if each is not None]


class Stream(Port):
    """TCP, for one client at a time. Others wait unheard. An empty message drops the client."""

    def __init__(
        self,
        on_connect: Callable[[], None],
        port: int,
        address: str,
        on_datagram: Callable[[bytes, int], bytes],
    ) -> None:
        """`address` has a place for the host and port. `on_datagram` answers searches."""
        super().__init__(on_connect)
        self._port, self._form, self._on_datagram = port, address, on_datagram
        self._listener: socket.socket | None = None
        self._client: socket.socket | None = None
        self._datagrams: socket.socket | None = None

    def plug(self) -> None:
        self._listener = _listen(socket.SOCK_STREAM, self._port)
        self._listener.listen()
        self._port = self._listener.getsockname()[1]
        self.address = self._form.format(f"{_LOOPBACK}:{self._port}")
        with contextlib.suppress(OperationError):
            self._datagrams = _listen(socket.SOCK_DGRAM, self._port)

    def unplug(self) -> None:
        self._drop(abruptly=True)
        for each in filter(None, (self._listener, self._datagrams)):
            each.close()
        self._listener = self._datagrams = None

    def descriptors(self) -> list[int]:
        return [each.fileno() for each in (self._client or self._listener, self._datagrams) if each]

    def receive(self) -> list[bytes]:
        if self._datagrams:
            with contextlib.suppress(OSError):
                request, sender = self._datagrams.recvfrom(_CHUNK)
                if reply := self._on_datagram(request, self._port):
                    self._datagrams.sendto(reply, sender)
        if self._client is None and self._listener is not None:
            with contextlib.suppress(OSError):
                self._client = self._listener.accept()[0]
                self._client.setblocking(False)
                self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._set_connected(True)
        if self._client is None or self._unsent or (data := _take(self._client, _CHUNK)) is None:
            return []
        if not data:
            self._drop(abruptly=False)
        return [data] if data else []

    def send(self, message: bytes) -> None:
        super().send(message)
        if not message:
            self.flush()
            self._drop(abruptly=True)

    def _drop(self, abruptly: bool) -> None:
        if self._client is not None:
            if abruptly:
                self._client.setsockopt(
                    socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
                )
            self._client.close()
        self._client = None
        self._set_connected(False)


class Share(Port):
    """A folder in which each message becomes a file. It fills even while it is not mounted."""

    connected = True

    def __init__(self, on_connect: Callable[[], None], disk: Path, mount: Path) -> None:
        super().__init__(on_connect)
        self._disk, self._mount, self._saved = disk, mount, 0
        self.address = str(mount.absolute() / "run_*.Spe")

    def plug(self) -> None:
        if self._mount.exists() and not self._mount.is_symlink():
            raise InputError(f"{self._mount} exists; choose another path for the folder")
        if not self._mount.parent.is_dir():
            raise InputError(f"there is no folder {self._mount.parent}")
        self.unplug()
        self._mount.symlink_to(self._disk)

    def unplug(self) -> None:
        if self._mount.is_symlink():
            self._mount.unlink()

    def descriptors(self) -> list[int]:
        return []

    def receive(self) -> list[bytes]:
        return []

    def send(self, message: bytes) -> None:
        (self._disk / f"run_{self._saved:03}.Spe").write_bytes(message)
        self._saved += 1


def _take(connection: socket.socket, size: int) -> bytes | None:
    """None if nothing has come; empty once the other end is gone."""
    try:
        return connection.recv(size, socket.MSG_DONTWAIT)
    except BlockingIOError:
        return None
    except OSError:
        return b""

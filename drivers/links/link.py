"""What serial, USB and UDP links have in common."""

import time
from abc import ABC, abstractmethod
from urllib.parse import urlsplit

_LONGEST_DRAIN_S = 3.0


class Link(ABC):
    """Bytes to and from a device. Every failure is a DeviceError that names its cure."""

    address: str

    @abstractmethod
    def open(self) -> None: ...

    @abstractmethod
    def read(self, timeout_s: float) -> bytes:
        """What has arrived, as soon as there is any. Empty if nothing comes in time."""

    @abstractmethod
    def write(self, data: bytes) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Safe to call at any time, and twice."""

    def drain(self, quiet_s: float = 0.0) -> None:
        """Discard input until none has come for `quiet_s`, or give up on a device that babbles."""
        deadline_s = time.monotonic() + _LONGEST_DRAIN_S
        while self.read(quiet_s) and time.monotonic() < deadline_s:
            pass


def host_and_port(address: str, default_port: int | None = None) -> tuple[str, int]:
    """Splits `scheme://HOST:PORT`. Raises ValueError for anything else."""
    try:
        parts = urlsplit(address)
        port = default_port if parts.port is None else parts.port
        if parts.hostname and port and parts.path in ("", "/"):
            return parts.hostname, port
    except ValueError:
        pass
    scheme = address.partition(":")[0]
    raise ValueError(f"the address {address!r} should read {scheme}://HOST:PORT")

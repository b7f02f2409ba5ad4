"""The conversation with a GRBL controller. Every call blocks, but for seconds at most."""

import contextlib
import re
import termios
import time
from collections import deque
from collections.abc import Callable

from daq.driver import DeviceError

from ..links import SerialLink
from . import protocol
from .protocol import Report

_REPLY_S = 4.0
_STATUS_S = 1.0
_STATUS_TRIES = 3
_LONGEST_LINE = 512


class _SteadyLink(SerialLink):
    def open(self) -> None:
        """DTR stays up at close. Else an Arduino reboots at the next open, and loses its place."""
        super().open()
        with self._in_use() as port, contextlib.suppress(OSError, termios.error):
            attributes = termios.tcgetattr(port.fileno())
            attributes[2] &= ~termios.HUPCL
            termios.tcsetattr(port.fileno(), termios.TCSANOW, attributes)


class Controller:
    def __init__(self, address: str, baud: int) -> None:
        self.link = _SteadyLink(address, baud)
        self.fault: str | None = None
        """An alarm or a restart, after which nothing moves and the position is in doubt."""
        self.work_offset: tuple[float, ...] | None = None
        self._partial = b""
        self._greeted = False
        self._report: Report | None = None
        self._replies: deque[str] = deque(maxlen=8)
        self._said: deque[str] = deque(maxlen=512)

    def await_greeting(self, timeout_s: float) -> bool:
        greeted = self._listen(lambda: self._greeted, timeout_s)
        self.fault = None
        return greeted

    def reset(self) -> None:
        self._greeted = False
        self.link.write(protocol.RESET)
        if not self.await_greeting(_REPLY_S):
            raise DeviceError(
                f"no GRBL controller answers on {self.link.address}; check the port and the baud"
            )

    def send(self, line: str) -> None:
        self._listen(lambda: False, 0)
        self._raise_fault()
        self._replies.clear()
        self._said.clear()
        self.link.write(line.encode() + b"\n")

    def replied(self, line: str, timeout_s: float) -> bool:
        """Whether the `ok` for `line` has come by then. Raises for any other reply."""
        self._listen(lambda: bool(self._replies or self.fault), timeout_s)
        self._raise_fault()
        if self._replies and (code := re.match(r"error:(\d+)", self._replies[0])):
            why = protocol.ERRORS.get(int(code[1]), "see GRBL's list of errors")
            raise DeviceError(f"the stage refused {line} with error {code[1]}: {why}")
        return bool(self._replies)

    def command(self, line: str) -> list[str]:
        """Returns the lines that came before the `ok`."""
        self.send(line)
        if not self.replied(line, _REPLY_S):
            raise DeviceError(f"the stage on {self.link.address} did not answer {line}")
        return list(self._said)

    def peek(self) -> Report | None:
        """One try for a status report."""
        self._listen(lambda: False, 0)
        self._report = None
        if not self.fault:
            self.link.write(protocol.STATUS)
            self._listen(lambda: bool(self._report or self.fault), _STATUS_S)
        return self._report

    def status(self) -> Report:
        for _ in range(_STATUS_TRIES):
            report = self.peek()
            self._raise_fault()
            if report:
                return report
        raise DeviceError(f"the stage on {self.link.address} has stopped answering")

    def _raise_fault(self) -> None:
        if self.fault:
            raise DeviceError(self.fault)

    def _listen(self, enough: Callable[[], bool], timeout_s: float) -> bool:
        deadline_s = time.monotonic() + timeout_s
        while not enough():
            data = self.link.read(deadline_s - time.monotonic())
            *lines, partial = (self._partial + data).split(b"\n")
            self._partial = partial[-_LONGEST_LINE:]
            for line in lines:
                self._heard(line.decode("ascii", "replace").strip())
            if time.monotonic() >= deadline_s:
                break
        return enough()

    def _heard(self, line: str) -> None:
        if line == "ok" or line.startswith("error:"):
            self._replies.append(line)
        elif report := protocol.parse_report(line):
            self._report, self.work_offset = report, report.work_offset or self.work_offset
        elif alarm := re.match(r"ALARM:(\d+)", line):
            why = protocol.ALARMS.get(int(alarm[1]), "see GRBL's list of alarms")
            self.fault = self.fault or f"the stage raised alarm {alarm[1]}: {why}"
        elif re.search(r"Grbl\w* \d", line):
            self._greeted, self.work_offset = True, None
            self.fault = self.fault or "the stage's controller restarted; check its power"
        else:
            self._said.append(line)

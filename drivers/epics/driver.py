"""Reads an mca record, which it never erases, stops or starts."""

import re
import time
from typing import Any
from urllib.parse import unquote

import numpy as np
from pydantic import Field, field_validator

from daq.driver import DeviceError, DeviceInfo, Options, Readout
from daq.spectrum import Calibration, Counts

from ..links import ThreadedDriver
from ..links.link import host_and_port
from .circuit import Circuit

PORT = 5064
_COUNT_WRAP = 2**32
_ASK_EVERY_S = 0.01
_CONTROLS = re.compile(r"(?i)eras|erst|stop|strt|start|clear|reset")
_FIELDS = "RTIM", "RDNG", "NUSE", "MODE", "NACK", "CALO", "CALS", "CALQ"
"""Of an mca record. Other records lack them."""


class EpicsOptions(Options):
    """A name that begins with `.` or `:` follows the record's. An empty one is not used."""

    real_time: str = ".ERTM"
    """In seconds since the last erase."""
    live_time: str = ".ELTM"
    """In seconds since the last erase."""
    acquiring: str = ".ACQG"
    """Zero while it does not count."""
    read: str = ".READ"
    """A 1 is written to it, to fetch clocks and counts from the hardware."""
    temperature: str = ""
    """In degrees Celsius."""
    high_voltage: str = ""
    """In volts."""
    reply_timeout_s: float = Field(2.0, ge=0.001, le=60)
    """After this long, the connection is made anew."""

    @field_validator("read")
    @classmethod
    def _only_reads(cls, name: str) -> str:
        if _CONTROLS.search(re.split("[.:]", name)[-1]):
            raise ValueError(f"{name} would do more than read the hardware")
        return name


class EpicsDriver(ThreadedDriver[EpicsOptions]):
    options_model = EpicsOptions
    emulator = "daq_drivers.epics.emulator:RecordEmulator"
    example_address = "ca://ioc.example.org/lab:mca1"

    def __init__(self, address: str | None, options: EpicsOptions) -> None:
        super().__init__(address, options)
        if (parts := re.fullmatch(r"(ca://[^/]+)/(\S+)", self.address)) is None:
            raise ValueError(f"the address {address!r} should read ca://HOST[:PORT]/RECORD")
        self._circuit = Circuit(*host_and_port(parts[1], PORT), options.reply_timeout_s)
        record = self._record = unquote(parts[2]).removesuffix(".VAL")
        given = {key: name for key, name in options if isinstance(name, str) and name}
        given |= {field: f".{field}" for field in _FIELDS}
        self._names = {key: record * (name[0] in ".:") + name for key, name in given.items()}
        self._last: tuple[Any, Counts] | None = None
        self._erased = False

    def connect(self) -> DeviceInfo:
        self._circuit.open(self._record, self._names.values())
        for key in self.options.model_fields_set & self._names.keys():
            if self._names[key] not in self._circuit.channels:
                raise DeviceError(f"the server has no {self._names[key]}, which `{key}` names")
        self._last = None
        return DeviceInfo(model="EPICS mca record", serial_number=self._record)

    def fetch(self) -> Readout | None:
        if not self._circuit.is_open:
            self.connect()
        self._refresh()
        replies = self._circuit.read([self._record, *self._names.values()], stamped=self._record)
        values = self._numbers(replies)
        if values.get("NACK"):
            raise DeviceError("the record cannot reach its hardware")
        if values.get("MODE"):
            raise DeviceError("the record is not in pulse-height mode")
        stopped = "the record is not acquiring" if values.get("acquiring") == 0 else None
        if (counts := self._counts(replies[self._record], values, bool(stopped))) is None:
            return None
        terms = tuple(values.get(field, 0.0) for field in ("CALO", "CALS", "CALQ"))
        restarted, self._erased = self._erased, False
        return Readout(
            counts=counts,
            cumulative=True,
            real_s=values.get("real_time"),
            # Some hardware leaves its live clock at zero.
            live_s=values.get("live_time") or None if counts.any() else values.get("live_time"),
            temperature_c=values.get("temperature"),
            high_voltage_v=values.get("high_voltage"),
            calibration=None if terms == (0, 1, 0) else Calibration(terms),
            wraps_at=_COUNT_WRAP,
            restarted=restarted,
            stopped=stopped,
        )

    def disconnect(self) -> None:
        self._circuit.close()

    def _refresh(self) -> None:
        """The clocks run ahead of the counts, except just after the record has read both."""
        if not self._circuit.can_write(trigger := self._names.get("read", "")):
            return
        marks = [self._names["RTIM"], self._names["RDNG"]]
        before = self._numbers(self._circuit.read(marks)).get("RTIM")
        self._circuit.write_one(trigger)
        deadline_s = time.monotonic() + self.options.reply_timeout_s / 2
        while before is not None and time.monotonic() < deadline_s:
            now = self._numbers(self._circuit.read(marks))
            if now["RTIM"] != before and not now.get("RDNG"):
                return
            time.sleep(_ASK_EVERY_S)

    def _numbers(self, replies: dict[str, Any]) -> dict[str, float]:
        names = self._names.items()
        return {key: float(replies[name].data[0]) for key, name in names if name in replies}

    def _counts(self, reply: Any, values: dict[str, float], stopped: bool) -> Counts | None:
        """None while the server has nothing newer, since its clocks run on meanwhile."""
        data = np.asarray(reply.data)
        if not np.isfinite(data).all():
            raise DeviceError(f"{self._record} holds values that are no counts")
        counts: Counts = data.round().astype(np.int64) % _COUNT_WRAP
        last, stamp = self._last, reply.metadata.timestamp
        if len(counts) <= 1:  # as after an erase, until the hardware is read again
            self._erased |= last is not None and bool(last[1].any())
            channels = len(last[1]) if last else int(values.get("NUSE", 0))
            idle = stopped and channels and not values.get("real_time")
            if not idle:
                return None
            counts = np.zeros(channels, np.int64)
        self._last = stamp, counts
        unchanged = last is not None and last[0] == stamp and np.array_equal(last[1], counts)
        return None if unchanged and not stopped else counts

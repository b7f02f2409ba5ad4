"""A temperature sensor outside the analyzer: what it has said lately, and why it says nothing."""

import json
import logging
import re
from collections import deque
from pathlib import Path
from statistics import fmean
from typing import Any

from daq.config.temperature import ONE_WIRE_FAULTS_C, POSSIBLE_C, SensorConfig

log = logging.getLogger(__name__)

_VALID_S = 3900.0
"""Wireless sensors report about once an hour while nothing changes."""
_KEPT_EVERY_S, _KEPT = 60.0, 2880
_MOST_BYTES = 4096
_NUMBER = re.compile(r"([-+]?[0-9]+(?:[.,][0-9]*)?) ?(?:°? ?C)?")
_ONE_WIRE = re.compile(r"crc=[0-9a-f]{2} (YES|NO)\s.*\bt=(-?[0-9]+)\s*$", re.DOTALL)


class Sensor:
    def __init__(self, config: SensorConfig) -> None:
        self.config = config
        self.name = str(config.topic or config.file)
        self._problem: str | None = "nothing has come from it yet"
        self._latest: tuple[float, float] | None = None
        self._past: deque[tuple[float, float]] = deque(maxlen=_KEPT)
        self._payload: bytes | None = None

    def celsius(self, now: float) -> float | None:
        if self._latest and abs(now - self._latest[0]) < _VALID_S:
            return self._latest[1]
        return None

    def mean_celsius(self, start: float, end: float) -> float | None:
        """For counts that were taken some time ago."""
        within = [value for time, value in self._past if start - _KEPT_EVERY_S <= time <= end]
        return fmean(within) if within else None

    def problem(self, now: float) -> str | None:
        """Why there is no temperature."""
        if self.celsius(now) is not None:
            return None
        return f"{self.name}: {self._problem or 'it has been silent for over an hour'}"

    def hear(self, payload: bytes, retained: bool, now: float) -> None:
        # Each new connection brings the retained message again, however long its sender is dead.
        if not (retained and payload == self._payload):
            self._payload = payload
            try:
                self._take(_from_payload(payload, self.config.field), now)
            except ValueError as error:
                self._fail(str(error))

    def read_file(self, now: float) -> None:
        """It blocks: a 1-wire sensor takes most of a second."""
        path = self.config.file
        assert path is not None
        try:
            if not path.is_file():
                raise ValueError("there is no such file")
            with path.open("rb") as file:
                file.seek(max(path.stat().st_size - _MOST_BYTES, 0))
                text = file.read(_MOST_BYTES).decode(errors="replace")
            written = now if _is_made_on_reading(path) else min(path.stat().st_mtime, now)
            if text.strip():  # its writer may be halfway
                self._take(_from_text(text, self.config.scale), written)
        except OSError as error:
            self._fail(error.strerror or str(error))
        except ValueError as error:
            self._fail(str(error))

    def _take(self, celsius: float, time: float) -> None:
        if not POSSIBLE_C[0] < celsius < POSSIBLE_C[1]:
            hint = "; for thousandths of a degree, set scale = 0.001" * bool(self.config.file)
            raise ValueError(f"{celsius:g} °C is no likely temperature{hint}")
        if celsius in ONE_WIRE_FAULTS_C:
            raise ValueError(f"{celsius:g} °C is what a 1-wire sensor gives when it fails")
        self._latest, self._problem = (time, celsius), None
        if not self._past or abs(time - self._past[-1][0]) >= _KEPT_EVERY_S:
            self._past.append(self._latest)

    def _fail(self, problem: str) -> None:
        if problem != self._problem:
            log.warning("the temperature sensor %s: %s", self.name, problem)
        self._latest, self._problem = None, problem


def _is_made_on_reading(path: Path) -> bool:
    return path.resolve().parts[1] in ("sys", "proc") or not path.stat().st_blocks


def _from_text(text: str, scale: float | None) -> float:
    if one_wire := _ONE_WIRE.search(text):
        if one_wire[1] == "NO":
            raise ValueError("its checksum is wrong; check the wiring")
        return int(one_wire[2]) * (scale or 0.001)
    return _number(text.strip().splitlines()[-1].lstrip("\ufeff")) * (scale or 1.0)


def _from_payload(payload: bytes, field: str | None) -> float:
    text = payload.decode(errors="replace")
    value: Any
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        value = text
    for key in [field] if isinstance(value, dict) and field in value else (field or "").split("."):
        if key and not (isinstance(value, dict) and key in value):
            raise ValueError(f"its message has no field {field!r}")
        value = value[key] if key else value
    if isinstance(value, dict):
        raise ValueError(f"set field to one of its keys: {', '.join(list(value)[:8])[:200]}")
    return _number(str(value))


def _number(text: str) -> float:
    if not (found := _NUMBER.fullmatch(text.strip())):
        raise ValueError(f"{text.strip()[:40]!r} is not a temperature")
    return float(found[1].replace(",", "."))

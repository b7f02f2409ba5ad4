"""The options of `trend`, as the monitor's configuration."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from daq.config.loading import load
from daq.config.monitor import MonitorConfig
from daq.config.problems import describe
from daq.errors import InputError


@dataclass(frozen=True, slots=True)
class Request:
    station: str
    detector: str
    config: MonitorConfig


def request(
    path: Path | None,
    detector: str | None,
    lines: list[str],
    warn_percent: float | None,
    alarm_percent: float | None,
    zero_channel: float | None,
    changing_samples: bool,
) -> Request:
    """What the options state overrides what the configuration does."""
    base = _configured(path, detector)
    keys = base.config.model_dump(include=set(MonitorConfig.model_fields))
    keys["changing_samples"] |= changing_samples
    if lines:
        keys["lines"] = _lines(lines)
    if zero_channel is not None:
        keys["zero_channel"] = zero_channel
    if warn_percent is not None or alarm_percent is not None:
        keys["alarms"].update(warn_percent=warn_percent, alarm_percent=alarm_percent)
        for line in keys["lines"].values():
            line.update(warn_percent=None, alarm_percent=None)
    try:
        return Request(base.station, base.detector, MonitorConfig.model_validate(keys))
    except ValidationError as error:
        raise InputError("\n".join(describe(error))) from None


def _configured(path: Path | None, detector: str | None) -> Request:
    if path is None:
        if detector is not None:
            raise InputError("--detector names a detector of a configuration; add --config FILE")
        return Request("trend", "archive", MonitorConfig())
    config = load(path)
    if detector is None and len(config.detectors) == 1:
        (detector,) = config.detectors
    if detector is None or detector not in config.detectors:
        names = ", ".join(list(config.detectors)[:10])
        raise InputError(f"{path}: choose one of its detectors with --detector: {names}")
    return Request(config.station.name, detector, config.detectors[detector])


def _lines(texts: list[str]) -> dict[str, dict[str, Any]]:
    lines: dict[str, dict[str, Any]] = {}
    for text in texts:
        name, _, channel = map(str.strip, text.partition("="))
        if name in lines:
            raise InputError(f"--line {name} is given twice")
        try:
            lines[name] = {"channel": float(channel)}
        except ValueError:
            raise InputError(f"--line {text!r} is not NAME=CHANNEL, as in cs137=480") from None
    return lines

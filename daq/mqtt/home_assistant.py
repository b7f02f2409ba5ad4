"""Home Assistant's discovery: each detector becomes a device."""

import asyncio
import contextlib
import json
import zlib
from importlib.metadata import version
from typing import Any, Literal, NotRequired

from typing_extensions import TypedDict

from daq.config import Config
from daq.config.web import HomeAssistantConfig
from daq.messages import Message, encode
from daq.mqtt.session import Session
from daq.station.view import DetectorSnapshot, StationView

_REVIEW_S = 1.0
_SUMMARIES = "home-assistant"

_OF_PEAKS = {
    "rate_cps": ("Count rate", "cps", 1, None),
    "dead_percent": ("Dead time", "%", 1, None),
    "temperature_c": ("Temperature", "°C", 1, "temperature"),
    "high_voltage_v": ("High voltage", "V", 0, "voltage"),
}
_OF_LINE = {
    "drift_percent": ("drift", "%", 3, None),
    "position": ("position", "ch", 2, None),
    "fwhm": ("FWHM", "ch", 2, None),
}
_ALWAYS = "rate_cps", "dead_percent"

Component = dict[str, Any]


class Summary(TypedDict):
    """`home-assistant/<detector>`: its worst alarm, since one entity can follow only one topic."""

    schema: Literal[1]
    severity: int
    message: str
    lines: list[str]
    current: NotRequired[list[str]]
    """The lines whose latest reading still holds."""
    prefix: NotRequired[str]
    """Under which the device is announced."""


class Discovery:
    def __init__(self, station: StationView, config: Config) -> None:
        self._station, self._commands = station, config.mqtt.commands
        self._name = config.station.name
        table = config.home_assistant or HomeAssistantConfig(enabled=False)
        self._prefix, self._enabled = table.prefix, table.enabled
        self._origin = {"name": "mca-daq", "sw_version": version("mca-daq")}
        self._announced: dict[str, object] = {}
        self._summaries: dict[str, Summary] = {}
        self._lines: dict[str, set[str]] = {}
        """What Home Assistant may know of, from an earlier run too."""
        self._elsewhere: set[tuple[str, str]] = set()
        """Detectors that an earlier run announced under another prefix, each with that."""

    async def run(self, session: Session) -> None:
        """With discovery off, it only withdraws what was announced before."""
        self._announced, self._summaries = {}, {}
        if self._enabled:
            await session.subscribe(f"{self._prefix}/status", self._on_status)
        await session.subscribe(f"{session.prefix}{_SUMMARIES}/+", self._on_summary)
        while True:
            detectors = self._station.snapshot().detectors if self._enabled else {}
            for name, prefix in list(self._elsewhere):
                await session.retain(self._config_topic(name, prefix), b"")
                self._elsewhere.remove((name, prefix))
                self._announced.pop(name, None)
            for name in self._lines.keys() - detectors.keys():
                await self._withdraw(session, name)
            for detector in detectors.values():
                await self._review(session, detector)
            await asyncio.sleep(_REVIEW_S)

    def _on_status(self, message: Message) -> None:
        if message.payload == b"online" and not message.retain:
            self._announced.clear()

    def _on_summary(self, message: Message) -> None:
        if message.retain:
            with contextlib.suppress(ValueError, LookupError, TypeError, RecursionError):
                name, summary = message.topic.rpartition("/")[2], json.loads(message.payload)
                lines = {str(line) for line in summary["lines"]}
                self._lines.setdefault(name, set()).update(lines)
                prefix = HomeAssistantConfig(prefix=summary.get("prefix", self._prefix)).prefix
                if prefix != self._prefix:
                    self._elsewhere.add((name, prefix))

    async def _withdraw(self, session: Session, name: str) -> None:
        await session.retain(self._config_topic(name), b"")
        await session.retain(f"{session.prefix}{_SUMMARIES}/{name}", b"")
        for known in (self._lines, self._announced, self._summaries):
            known.pop(name, None)

    async def _review(self, session: Session, detector: DetectorSnapshot) -> None:
        name, lines = detector.name, detector.lines
        window, unit = detector.window, (detector.status["model"], detector.status["serial_number"])
        fields = [k for k in _OF_PEAKS if k in _ALWAYS or getattr(window, k, None) is not None]
        gone = self._lines.get(name, set()).difference(lines)
        if gone or self._announced.get(name) != (lines, fields, unit):
            self._announced[name] = lines, fields, unit
            device = self._device(session.prefix, detector, fields)
            if gone:
                # An entity is removed by naming its platform alone, once.
                blanks = {f"{a}_{b}": {"platform": "sensor"} for a in gone for b in _OF_LINE}
                farewell = device | {"components": blanks | device["components"]}
                await session.retain(self._config_topic(name), encode(farewell))
            await session.retain(self._config_topic(name), encode(device))
            self._lines[name] = self._lines.get(name, set()) - gone | {*lines}

        worst = max(detector.alarms, key=lambda alarm: alarm.severity, default=None)
        severity, message = (worst.severity, worst.message) if worst else (0, "")
        summary = Summary(
            schema=1,
            severity=severity,
            message=message,
            lines=list(lines),
            current=[line for line in lines if line in detector.current],
            prefix=self._prefix,
        )
        if summary != self._summaries.get(name):
            self._summaries[name] = summary
            await session.retain(f"{session.prefix}{_SUMMARIES}/{name}", encode(summary))

    def _id(self, detector: str) -> str:
        """The checksum tells station `a_b`'s detector `c` from station `a`'s `b_c`."""
        station = self._name
        return f"mca_{station}_{detector}_{zlib.crc32(f'{station}/{detector}'.encode()):08x}"

    def _config_topic(self, detector: str, prefix: str | None = None) -> str:
        return f"{prefix or self._prefix}/device/{self._id(detector)}/config"

    def _device(self, root: str, detector: DetectorSnapshot, fields: list[str]) -> dict[str, Any]:
        name, identifier = detector.name, self._id(detector.name)
        topic, summary = f"{root}detector/{name}", f"{root}{_SUMMARIES}/{name}"
        online = [_available(f"{root}state", "value_json.state == 'online'")]
        measuring = [*online, _available(f"{topic}/state", "value_json.state == 'acquiring'")]

        def sensor(
            topic: str, field: str, label: str, unit: str, digits: int, kind: str | None
        ) -> Component:
            return {
                "platform": "sensor",
                "name": label,
                "state_topic": topic,
                "value_template": _template(f"value_json.{field} | default(none)"),
                "unit_of_measurement": unit,
                "suggested_display_precision": digits,
                "state_class": "measurement",
                "availability": measuring,
                "availability_mode": "all",
            } | ({"device_class": kind} if kind else {})

        components: dict[str, Component] = {
            "state": {
                "platform": "sensor",
                "name": "State",
                "device_class": "enum",
                "options": ["acquiring", "paused", "offline"],
                "state_topic": f"{topic}/state",
                "value_template": _template("value_json.state"),
            },
            "problem": {
                "platform": "binary_sensor",
                "name": "Alarm",
                "device_class": "problem",
                "state_topic": summary,
                "value_template": _template("'ON' if value_json.severity else 'OFF'"),
                "json_attributes_topic": summary,
                "json_attributes_template": _template("value", "'{}'"),
            },
        }
        if self._commands:
            components["acknowledge"] = {
                "platform": "button",
                "name": "Acknowledge alarms",
                "command_topic": f"{root}request/acknowledge",
                "payload_press": json.dumps({"detector": name}),
            }
        components |= {key: sensor(f"{topic}/peaks", key, *_OF_PEAKS[key]) for key in fields}
        for line in detector.lines:
            current = _available(summary, f"'{line}' in value_json.current | default([])")
            for key, (label, unit, digits, kind) in _OF_LINE.items():
                components[f"{line}_{key}"] = sensor(
                    f"{topic}/line/{line}", key, f"{line} {label}", unit, digits, kind
                ) | {"availability": [*measuring, current]}
        device = {
            "identifiers": [identifier],
            "name": f"{self._name} {name}",
            "model": detector.status["model"],
            "serial_number": detector.status["serial_number"],
        }
        return {
            "device": {key: value for key, value in device.items() if value},
            "origin": self._origin,
            "components": {
                key: {"unique_id": f"{identifier}_{key}", "availability": online, **component}
                for key, component in components.items()
            },
        }


def _template(expression: str, otherwise: str = "none") -> str:
    """A topic is cleared with an empty message, which leaves `value_json` undefined."""
    return f"{{{{ ({expression}) if value_json is defined else {otherwise} }}}}"


def _available(topic: str, test: str) -> dict[str, str]:
    template = _template(f"'online' if {test} else 'offline'", "'offline'")
    return {"topic": topic, "value_template": template}

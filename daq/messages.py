"""Every topic and payload. The JSON Schemas are generated from these types."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, Literal, NotRequired

from pydantic_core import to_json
from typing_extensions import TypedDict

from daq.alarms import Alarm
from daq.analysis.peak import Origin, Peak
from daq.driver import DeviceInfo
from daq.monitor.values import Condition, LineReading
from daq.result import Result
from daq.spectrum import Calibration, iso_time
from daq.steps import Steps
from daq.value import value

DetectorState = Literal["acquiring", "paused", "offline"]

_FINEST = 1e6
"""Decimals beyond this part of a unit mean nothing, and would be stored with every result."""
_NO_FRACTION = 1.5 * 2.0**52
"""Doubles near this are whole numbers."""


@value()
class Message:
    topic: str
    """Below `mca/<station>/`."""
    payload: bytes
    retain: bool = True


class StationState(TypedDict):
    """`state`: whether the daemon is connected."""

    schema: Literal[1]
    state: Literal["online", "offline"]


class DetectorStatus(TypedDict):
    """`detector/<name>/state`."""

    schema: Literal[1]
    state: DetectorState
    condition: Condition
    reason: str | None
    model: str | None
    serial_number: str | None
    time: str


class PeakFields(TypedDict):
    position: float
    position_err: float
    fwhm: float
    fwhm_err: float
    area: float
    area_err: float
    significance: float
    chi2_ndf: float
    reliable: bool
    energy_kev: NotRequired[float]
    fwhm_kev: NotRequired[float]


class Peaks(TypedDict):
    """`detector/<name>/peaks`: the search over the window."""

    schema: Literal[1]
    stream: str
    seq: int
    time: str
    real_s: float
    live_s: float
    times_estimated: bool
    counts: int
    rate_cps: float
    dead_percent: float
    temperature_c: NotRequired[float]
    high_voltage_v: NotRequired[float]
    condition: Condition
    calibrated_from: Origin | None
    peaks: list[PeakFields]


class Line(PeakFields):
    """`detector/<name>/line/<line>`: one measurement of a tracked line."""

    schema: Literal[1]
    stream: str
    seq: int
    time: str
    drift_percent: float
    drift_percent_err: float
    severity: int


class AlarmChange(TypedDict):
    """`detector/<name>/alarm/<kind>[/<line>]` and `alarm/<kind>`."""

    schema: Literal[1]
    kind: str
    line: str | None
    severity: int
    acknowledged: bool
    time: str
    acknowledged_time: NotRequired[str]
    message: str


class Response(TypedDict):
    """`response/<verb>`."""

    schema: Literal[1]
    status: Literal["ok", "error"]
    data: NotRequired[Any]
    error: NotRequired[str]
    refused: NotRequired[bool]
    transaction: NotRequired[Any]


def encode(payload: object) -> bytes:
    return to_json(payload, inf_nan_mode="null")


def encodable(text: str) -> str:
    """Neither JSON nor SQLite takes the lone surrogates that a path or a device can bring."""
    return text.encode(errors="replace").decode()


def station_state(state: Literal["online", "offline"]) -> Message:
    return Message("state", encode(StationState(schema=1, state=state)))


def detector_status(
    state: DetectorState,
    condition: Condition,
    reason: str | None,
    info: DeviceInfo | None,
    time: float,
) -> DetectorStatus:
    return {
        "schema": 1,
        "state": state,
        "condition": condition,
        "reason": reason and encodable(reason),
        "model": info.model if info else None,
        "serial_number": info.serial_number if info else None,
        "time": iso_time(time),
    }


def detector_state(detector: str, status: DetectorStatus) -> Message:
    return Message(f"detector/{detector}/state", encode(status))


def peak_fields(peak: Peak, calibration: Calibration | None) -> PeakFields:
    fields: PeakFields = {
        "position": peak.position,
        "position_err": peak.position_err,
        "fwhm": peak.fwhm,
        "fwhm_err": peak.fwhm_err,
        "area": peak.area,
        "area_err": peak.area_err,
        "significance": peak.significance,
        "chi2_ndf": peak.chi2_ndf,
        "reliable": peak.reliable,
    }
    if calibration is not None:
        energy, per_channel = calibration.energy_and_slope(peak.position)
        fields["energy_kev"] = _rounded(energy)
        fields["fwhm_kev"] = _rounded(peak.fwhm * abs(per_channel))
    return fields


def _rounded(number: float, finest: float = _FINEST) -> float:
    """`round` to decimals goes by way of a string."""
    return (number * finest + _NO_FRACTION - _NO_FRACTION) / finest


def peaks(result: Result, stream: str) -> Peaks:
    """Of a result that has analysed counts."""
    window = result.window
    assert window is not None and result.seq is not None
    counts = int(window.counts.sum())
    payload: Peaks = {
        "schema": 1,
        "stream": stream,
        "seq": result.seq,
        "time": iso_time(window.end),
        "real_s": window.real_s,
        "live_s": window.live_s,
        "times_estimated": window.times_estimated,
        "counts": counts,
        "rate_cps": window.per_second(counts),
        "dead_percent": _rounded(window.dead_percent),
        "condition": result.condition,
        "calibrated_from": result.calibrated_from,
        "peaks": [peak_fields(peak, result.calibration) for peak in result.peaks],
    }
    if window.temperature_c is not None:
        payload["temperature_c"] = window.temperature_c
    if window.high_voltage_v is not None:
        payload["high_voltage_v"] = window.high_voltage_v
    return payload


def line_fields(reading: LineReading) -> dict[str, Any]:
    return {
        **peak_fields(reading.peak, reading.calibration),
        "drift_percent": _rounded(reading.drift_percent, 100 * _FINEST),
        "drift_percent_err": _rounded(reading.drift_percent_err, 100 * _FINEST),
        "severity": reading.severity,
    }


def measurements(result: Result, stream: str) -> Steps[list[Message]]:
    """The `peaks` message, then one for each reading; none if nothing was analysed."""
    if result.window is None:
        return []
    topic, found = f"detector/{result.interval.detector}", peaks(result, stream)
    yield
    head = {"schema": 1, "stream": stream, "seq": result.seq, "time": found["time"]}
    payloads: dict[str, object] = {f"{topic}/peaks": found}
    for reading in result.readings:
        payloads[f"{topic}/line/{reading.name}"] = head | line_fields(reading)
    yield
    return [Message(topic, encode(payload)) for topic, payload in payloads.items()]


def alarm_change(alarm: Alarm) -> AlarmChange:
    change: AlarmChange = {
        "schema": 1,
        "kind": alarm.kind,
        "line": alarm.line,
        "severity": alarm.severity,
        "acknowledged": alarm.acknowledged,
        "time": iso_time(alarm.time),
        "message": encodable(alarm.message),
    }
    if alarm.acknowledged_at is not None:
        change["acknowledged_time"] = iso_time(alarm.acknowledged_at)
    return change


def alarm_message(detector: str, alarm: Alarm) -> Message:
    """An empty `detector` is the station itself."""
    topic = f"detector/{detector}/alarm/{alarm.kind}" if detector else f"alarm/{alarm.kind}"
    return Message(f"{topic}/{alarm.line}" if alarm.line else topic, encode(alarm_change(alarm)))


def scan_message(scan: str, kind: Literal["progress", "result"], payload: object) -> Message:
    return Message(f"scan/{scan}/{kind}", encode(payload), retain=False)


def response_message(verb: str, response: Response) -> Message:
    return Message(f"response/{verb}", encode(response), retain=False)


def blanks(
    topics: Iterable[str], known: Iterable[str], lines: Mapping[str, Collection[str]]
) -> list[Message]:
    """Empty messages for the topics of what is gone. `lines` has those of each present detector."""
    stale = {f"detector/{name}/state" for name in known if name and name not in lines}
    for topic in topics:
        match topic.split("/"):
            case ["detector", name, *_] if name not in lines:
                stale |= {topic, f"detector/{name}/state"}
            case ["detector", name, "line", line] | ["detector", name, "alarm", _, line]:
                if line not in lines[name]:
                    stale.add(topic)
    return [Message(topic, b"") for topic in sorted(stale)]

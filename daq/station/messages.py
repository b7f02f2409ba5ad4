"""The messages that a station publishes. Their JSON Schemas are generated from these types."""

from typing import Any, Literal, NotRequired

from pydantic_core import to_json
from typing_extensions import TypedDict

from daq.analysis.peak import Peak
from daq.driver import DeviceInfo
from daq.monitor import Alarm, LineReading
from daq.spectrum import Calibration, Slice, iso_time
from daq.store.records import Message

DetectorState = Literal["acquiring", "paused", "offline"]


class StationState(TypedDict):
    """`state`: whether the daemon is connected."""

    schema: Literal[1]
    state: Literal["online", "offline"]


class DetectorStatus(TypedDict):
    """`detector/<name>/state`."""

    schema: Literal[1]
    state: DetectorState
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


def station_state(state: Literal["online", "offline"]) -> Message:
    return Message("state", encode(StationState(schema=1, state=state)))


def detector_status(
    state: DetectorState, reason: str | None, info: DeviceInfo | None, time: float
) -> DetectorStatus:
    return {
        "schema": 1,
        "state": state,
        "reason": reason,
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
        fields["energy_kev"] = calibration.energy_kev(peak.position)
        fields["fwhm_kev"] = peak.fwhm * abs(calibration.kev_per_channel(peak.position))
    return fields


def peaks(stream: str, seq: int, window: Slice, found: list[PeakFields]) -> Peaks:
    counts, live_s, real_s = int(window.counts.sum()), window.live_s, window.real_s
    payload: Peaks = {
        "schema": 1,
        "stream": stream,
        "seq": seq,
        "time": iso_time(window.end),
        "real_s": real_s,
        "live_s": live_s,
        "times_estimated": window.times_estimated,
        "counts": counts,
        "rate_cps": counts / live_s if live_s > 0 else 0.0,
        "dead_percent": max(100 * (1 - live_s / real_s), 0.0) if real_s > 0 else 0.0,
        "peaks": found,
    }
    if window.temperature_c is not None:
        payload["temperature_c"] = window.temperature_c
    if window.high_voltage_v is not None:
        payload["high_voltage_v"] = window.high_voltage_v
    return payload


def line(result: Peaks, reading: LineReading, calibration: Calibration | None) -> Line:
    return {
        "schema": 1,
        "stream": result["stream"],
        "seq": result["seq"],
        "time": result["time"],
        **peak_fields(reading.peak, calibration),
        "drift_percent": reading.drift_percent,
        "drift_percent_err": reading.drift_percent_err,
        "severity": reading.severity,
    }


def alarm_change(alarm: Alarm) -> AlarmChange:
    return {
        "schema": 1,
        "kind": alarm.kind,
        "line": alarm.line,
        "severity": alarm.severity,
        "acknowledged": alarm.acknowledged,
        "time": iso_time(alarm.time),
        "message": alarm.message,
    }


def alarm_message(detector: str, alarm: Alarm) -> Message:
    """An empty `detector` is the station itself."""
    topic = f"detector/{detector}/alarm/{alarm.kind}" if detector else f"alarm/{alarm.kind}"
    return Message(f"{topic}/{alarm.line}" if alarm.line else topic, encode(alarm_change(alarm)))

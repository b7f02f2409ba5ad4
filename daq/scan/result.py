"""From a sample's visits to its `result.json`. It reads no clock."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any, cast

from daq.config.scan import Limits, ScanConfig, within
from daq.driver.places import Place, Span, along, place_text
from daq.scan.curve import Curve, as_json
from daq.scan.drift import Corrected, correct
from daq.scan.light_yield import Standard, at_the_reference, light_yield
from daq.scan.record import Details, DriftReading, Point, Range, ScanResult, Setup
from daq.scan.verdict import LABELS, MAP_LABELS, Check, judge, overall, reason
from daq.scan.visit import Visit
from daq.spectrum import iso_time

_IMPRECISE = 1.5  # times the wanted precision, beyond which a point gets a note
_NO_STANDARD, _NO_TEMPERATURE = (
    "has no good scan that still holds",
    "light yield needs a temperature",
)


def points_so_far(config: ScanConfig, zero_channel: float, visits: Sequence[Visit]) -> list[Point]:
    """The points that have been reached. One that awaits its revisit has no response yet."""
    curve = Curve(config, zero_channel, correct(config, zero_channel, visits))
    return [curve.point(index) for index in sorted(curve.corrected.visits)]


def evaluate(
    config: ScanConfig,
    zero_channel: float,
    visits: Sequence[Visit],
    *,
    sample: str,
    setup: Setup,
    details: Details | None = None,
    standard: Standard | None = None,
) -> ScanResult:
    corrected = correct(config, zero_channel, visits)
    slices = [visit.slice for visit in visits if visit.slice]
    # Levels are as at the first good reference visit, so that is the temperature that they need.
    first = [
        each.slice for each in visits if each.point is None and each.slice and not each.problem
    ]
    felt = first[:1] if config.points_between_revisits and first else slices
    measured = {
        "schema": 1,
        "sample": sample,
        "notes": _notes(config, zero_channel, corrected, visits),
        **{key: (details or {}).get(key) for key in Details.__annotations__},
        **setup,
        "time": iso_time(slices[-1].end),
        "counting_s": sum(part.real_s for part in slices),
        "high_voltage_v": _mean([part.high_voltage_v for part in slices]),
        "temperature_c": _mean([part.temperature_c for part in felt]),
        "quantity": config.quantity,
        "unit": config.unit,
        "mode": config.mode,
        "drift_line": config.drift_line,
        "revisit_at": as_json(config.reference) if config.points_between_revisits else None,
        "drift": _drift(config, zero_channel, visits),
    }
    curve = Curve(config, zero_channel, corrected)
    return judged(cast(ScanResult, measured), config, curve, standard)


def judged(
    scan: ScanResult, config: ScanConfig, curve: Curve, standard: Standard | None
) -> ScanResult:
    """What was measured, with all that the ranges, the limits and the standard make of it."""
    is_standard = scan["sample"] == config.standard
    standard = None if is_standard else standard
    points = [curve.point(index) for index in range(len(config.positions))]
    problems = _problems(config, points)
    notes = [note for note in scan["notes"] if not note.endswith((_NO_STANDARD, _NO_TEMPERATURE))]
    reasons, checks = list(problems), []

    def part(name: str, span: Span | None, limits: Limits) -> dict[str, Any]:
        figures, floor = curve.figures(span)
        height = figures.get("pulse_height")
        height = height and at_the_reference(config, height, scan.get("temperature_c"))
        if standard and height:
            figures["light_yield_percent"] = light_yield(scan, height, standard, scan["drift"])
        own = [
            Check(figure=key, limit=limit, verdict=judge(key, figures.get(key), limit, floor or 0))
            for key, limit in limits.given(is_standard).items()
        ]
        checks.extend(own)
        for check in own:
            if check["verdict"] != "pass":
                text = reason(check, figures.get(check["figure"]), config.unit)
                reasons.append(f"{name}: {text}" if name else text)
        flat: dict[str, Any] = {}
        for key in (*LABELS, "pulse_height", *(MAP_LABELS if config.is_map else ())):
            flat[key], flat[f"{key}_err"] = figures.get(key, (None, None))
        return flat | {"noise_floor_percent": floor, "checks": own, "range": covered(config, span)}

    whole, regions = part("", config.range, config.limits), {}
    for name, region in config.regions.items():
        own = part(name, region.range, region.limits)
        inside = (
            p for p, at in zip(points, config.positions, strict=True) if within(region.range, at)
        )
        regions[name] = {
            "verdict": overall(own["checks"], all(p["reliable"] for p in inside)),
            **own,
        }
    if any(check["figure"] == "light_yield_percent" for check in checks):
        if config.temperature and scan.get("temperature_c") is None:
            notes.append(f"none was recorded, but {_NO_TEMPERATURE}")
        elif standard is None:
            notes.append(f"the standard {config.standard} {_NO_STANDARD}")
    verdict = {
        "verdict": overall(checks, complete=not problems),
        "reasons": reasons,
        "notes": notes,
        **whole,
        "regions": regions,
        "relative_to": None if config.relative_to is None else as_json(config.relative_to),
        "standard": config.standard,
        "standard_time": standard.time if standard else None,
        "temperature_correction": config.temperature and config.temperature.model_dump(),
    }
    first: dict[str, Any] = {"schema": 1, "sample": scan["sample"], **verdict}
    return long_lists_last({**first, **scan, **verdict, "points": points})


def long_lists_last(fields: dict[str, Any]) -> ScanResult:
    """The register reads a result only as far as these."""
    lists = {key: fields.pop(key) for key in ("drift", "points")}
    return cast(ScanResult, fields | lists)


def covered(config: ScanConfig, span: Span | None) -> Range:
    """From the lowest to the highest of the positions within the span, or with none of all."""
    inside = [place for place in config.positions if within(span, place)] or config.positions
    ranges = [[min(axis), max(axis)] for axis in zip(*map(along, inside), strict=True)]
    return ranges if config.is_map else ranges[0]


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None


def _drift(config: ScanConfig, zero_channel: float, visits: Sequence[Visit]) -> list[DriftReading]:
    if config.points_between_revisits:
        seen = [
            (each.slice, each.peak) for each in visits if each.point is None and not each.problem
        ]
    else:
        seen = [(each.slice, each.drift_peak) for each in visits if not each.problem]
    gains = [(part.end, peak) for part, peak in seen if part and peak]
    first = gains[0][1].position - zero_channel if gains else 1.0
    return [
        DriftReading(
            time=iso_time(time),
            drift_percent=100 * ((peak.position - zero_channel) / first - 1),
            drift_percent_err=100 * peak.position_err / first,
        )
        for time, peak in gains
    ]


def _problems(config: ScanConfig, points: Sequence[Point]) -> list[str]:
    places: dict[str, list[Place]] = {}
    for position, point in zip(config.positions, points, strict=True):
        if point["problem"]:
            places.setdefault(point["problem"], []).append(position)
    return [f"{_at(config, positions)}: {problem}" for problem, positions in places.items()]


def _at(config: ScanConfig, positions: Sequence[Place]) -> str:
    if len(positions) == len(config.positions):
        return "at every point"
    more = f" and {len(positions) - 6} more" if len(positions) > 6 else ""
    return f"at {', '.join(map(place_text, positions[:6]))} {config.unit}{more}"


def _notes(
    config: ScanConfig, zero_channel: float, corrected: Corrected, visits: Sequence[Visit]
) -> list[str]:
    notes = []
    worst = _IMPRECISE * config.precision_percent / 100
    if rough := [
        config.positions[point]
        for point, visit in sorted(corrected.visits.items())
        if visit.peak and visit.peak.position_err > worst * (visit.peak.position - zero_channel)
    ]:
        notes.append(f"{_at(config, rough)}: too few counts for the wanted precision")
    if corrected.jump:
        notes.append(f"the errors allow for a sudden gain change of {100 * corrected.jump:.1f} %")
    if lost := sum(visit.point is None and visit.problem is not None for visit in visits):
        notes.append(f"{lost} of the reference visits could not be used")
    if not config.points_between_revisits and config.drift_line is None:
        notes.append("drift was not corrected")
    if visits[-1].leg:
        notes.append("the scan was interrupted and resumed")
    return notes

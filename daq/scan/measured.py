"""A finished scan's curve, read back so that it can be judged again."""

import json
import math
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from daq.analysis import Peak
from daq.config.scan import ScanConfig, within
from daq.driver.places import Place, Span
from daq.scan import uniformity
from daq.scan.archive import SPECTRA, VISITS, read
from daq.scan.curve import Curve
from daq.scan.drift import Corrected, correct
from daq.scan.record import Point, ScanResult, figure_of
from daq.scan.uniformity import Figure
from daq.scan.visit import Visit, as_entry, as_place, from_entry
from daq.spectrum import Slice

_METHOD = "positions", "mode", "drift_line"
_NO_COUNTS = np.zeros(0, np.int64)
_SAME_STEP = 0.3
"""The mean place of a point of a sweep lies within this share of a step of its position."""


def visits_file(config: ScanConfig, zero_channel: float, visits: Sequence[Visit]) -> bytes:
    """All that the result was made from. The counts are in the spectra."""
    method = config.model_dump(mode="json", include=set(_METHOD))
    method |= {"revisit_at": config.reference, "revisit_every": config.points_between_revisits}
    bare = (replace(v, slice=v.slice and replace(v.slice, counts=_NO_COUNTS)) for v in visits)
    record = {"schema": 1, "method": method, "zero_channel": zero_channel}
    return json.dumps(record | {"visits": [*map(as_entry, bare)]}).encode()


def curve_of(place: Path, result: ScanResult, now: ScanConfig) -> tuple[ScanConfig, Curve]:
    """Under the present ranges and limits, and the method by which it was measured."""
    if not (place / VISITS).exists():
        return _from_the_result(place, read(place / "before@1") or result, now)
    record = json.loads((place / VISITS).read_bytes())
    method, zero = record["method"], record["zero_channel"]
    method["positions"] = tuple(map(as_place, method["positions"]))
    config = now.model_copy(update=method | {"revisit_at": as_place(method["revisit_at"])})
    visits = [*map(from_entry, record["visits"])]
    return config, Curve(config, zero, correct(config, zero, visits))


def _from_the_result(place: Path, result: ScanResult, now: ScanConfig) -> tuple[ScanConfig, Curve]:
    """The first release kept each response and its error, but not how they are correlated.

    That follows closely from the order of the visits, which the names of the spectra give.
    """
    points, revisit_at = result["points"], result["revisit_at"]
    config = now.model_copy(
        update={
            "positions": _planned([as_place(point["coordinate"]) for point in points], now),
            "mode": result["mode"],
            "drift_line": result["drift_line"],
            "revisit_at": revisit_at,
            "revisit_every": int(revisit_at is not None),
        }
    )
    visits = {index: _visit(index, point) for index, point in enumerate(points)}
    problems = {i: problem for i, point in enumerate(points) if (problem := point["problem"])}
    good = [i for i, point in enumerate(points) if point["response_percent"] is not None]
    if len(good) < 2 or not (height := result["pulse_height"]):
        none = np.zeros(0), np.zeros((0, 0))
        return config, Curve(config, 0.0, Corrected(visits, problems, [], *none, 0, 0))

    def column(name: str) -> Any:
        return np.array([dict(points[i])[name] for i in good], float)

    responses, errors, inside = (
        column(key) for key in ("response_percent", "response_percent_err", "in_range")
    )
    zero = round(
        float((column("position") - 100 * column("fwhm") / column("resolution_percent"))[0]), 6
    )
    base = inside if result["relative_to"] is None else errors == errors.min()
    levels = np.log(responses * height / np.average(responses, weights=inside))
    shape = _in_their_order(place, result, config, zero, visits, good)
    _, guess = uniformity.relative(levels, shape, base / base.sum())
    scale = errors / np.sqrt(np.maximum(guess.diagonal(), 1e-30)) / responses
    covariance = guess * np.outer(scale, scale)
    rows = np.flatnonzero(inside)
    common = ((result["pulse_height_err"] or 0.0) / height) ** 2 - covariance[
        np.ix_(rows, rows)
    ].mean()
    corrected = Corrected(visits, problems, good, levels, covariance, math.sqrt(max(common, 0)), 0)
    return config, _Recorded(config, zero, corrected, result)


class _Recorded(Curve):
    """Over the range that it was first judged in, the figures on record are exact."""

    def __init__(self, config: ScanConfig, zero: float, corrected: Corrected, result: ScanResult):
        super().__init__(config, zero, corrected)
        self._result = result

    def _is_as_it_was(self, span: Span | None) -> bool:
        config, result = self._config, self._result
        inside = [point["in_range"] for point in result["points"]]
        same = all(
            [within(s, at) for at in config.positions] == inside for s in (span, config.range)
        )
        return same and config.relative_to == result["relative_to"]

    def point(self, index: int) -> Point:
        return (
            self._result["points"][index]
            if self._is_as_it_was(self._config.range)
            else super().point(index)
        )

    def figures(self, span: Span | None) -> tuple[dict[str, Figure], float | None]:
        figures, floor = super().figures(span)
        if not self._is_as_it_was(span):
            return figures, floor
        recorded = {name: figure_of(self._result, name) or each for name, each in figures.items()}
        return recorded, self._result["noise_floor_percent"]


def _planned(measured: list[Place], now: ScanConfig) -> tuple[Place, ...]:
    if now.is_map or len(measured) != len(now.positions):
        return tuple(measured)
    step = np.abs(np.diff(now.positions)).min()
    is_alike = np.abs(np.subtract(measured, now.positions)).max() < _SAME_STEP * step
    return now.positions if is_alike and now.mode == "continuous" else tuple(measured)


def _visit(index: int, point: Point) -> Visit:
    values: dict[str, Any] = {each.name: point.get(each.name) for each in fields(Peak)}
    peak = None if point["position"] is None else Peak(**values)
    part = Slice(_NO_COUNTS, point["live_s"], point["real_s"], 0.0)
    return Visit(index, as_place(point["coordinate"]), 0.0, 0, part, peak, None, point["problem"])


def _in_their_order(
    place: Path,
    result: ScanResult,
    config: ScanConfig,
    zero: float,
    visits: dict[int, Visit],
    good: list[int],
) -> Any:
    """The covariance of the good points' levels, had the visits been evenly spaced."""
    some = visits[good[0]].peak
    assert some is not None
    independent = np.diag(
        [((visits[i].peak or some).position_err / some.position) ** 2 for i in good]
    )
    if result["revisit_at"] is None or not result["drift"]:
        return independent
    share = float(np.median([each["drift_percent_err"] for each in result["drift"]])) / 100
    peak = replace(some, position_err=share * (some.position - zero))
    reference, order = Visit(None, config.reference, 0.0, 0, None, peak, None, None), list[Visit]()
    for path in sorted((place / SPECTRA).glob("*.spe")):
        number = path.stem.partition("-point-")[2]
        visit = visits.get(int(number) - 1, reference) if number.isdigit() else reference
        order.append(replace(visit, time_s=float(len(order))))
    corrected = correct(config, zero, order) if order else None
    if corrected is None or not {*good} <= {*corrected.points}:
        return independent
    rows = [corrected.points.index(i) for i in good]
    return corrected.covariance[np.ix_(rows, rows)]

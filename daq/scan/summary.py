"""The yield and the distributions of a batch or of the register, by lot and by day."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Literal, NotRequired

import numpy as np
from typing_extensions import TypedDict

from daq.config.scan import ScanConfig
from daq.scan.record import Details, Figures, Head, Region, Standing, figure_of
from daq.scan.verdict import LABELS, Verdict

VERDICTS: tuple[Verdict, ...] = "pass", "marginal", "fail"


class Row(Figures, Details):
    """One finished scan."""

    sample: str
    time: str
    verdict: Standing
    reasons: list[str]
    ordered: bool
    """False for a scan of the standard that was put in because it was due."""
    regions: NotRequired[dict[str, Region]]


class Distribution(TypedDict):
    count: int
    mean: float
    standard_deviation: float | None
    median: float
    least: float
    greatest: float


class Group(TypedDict):
    scans: int
    verdicts: dict[Verdict, int]
    yield_percent: float | None
    """The share that passed."""
    distributions: dict[str, Distribution]


class Summary(Group):
    """`summary.json`. Void scans, repeats and the standard's own are left out."""

    schema: Literal[1]
    station: str
    scan: str
    unit: str
    complete: bool
    limits: dict[str, float]
    outdated: int
    """How many were judged by other limits or ranges than these."""
    lots: dict[str, Group]
    days: dict[str, Group]
    passed: list[str]
    not_passed: list[Row]


def row_of(head: Head, ordered: bool = True) -> Row:
    values = {"sample": head["sample"], **head, "ordered": ordered}
    return {key: values[key] for key in Row.__annotations__ if key in values}  # type: ignore[return-value]


def summarise(
    station: str, scan: str, config: ScanConfig, rows: Sequence[Row], complete: bool, outdated: int
) -> Summary:
    not_passed = [row for row in rows if row["verdict"] != "pass"]
    doubted = {row["sample"] for row in not_passed}
    return {
        "schema": 1,
        "station": station,
        "scan": scan,
        "unit": config.unit,
        "complete": complete,
        **_group(rows),
        "limits": config.limits.given(),
        "outdated": outdated,
        "lots": {lot: _group(own) for lot, own in grouped(rows, lot_of).items()},
        "days": {day: _group(own) for day, own in grouped(rows, lambda r: r["time"][:10]).items()},
        "passed": [*dict.fromkeys(row["sample"] for row in rows if row["sample"] not in doubted)],
        "not_passed": not_passed,
    }


def lot_of(row: Row) -> str:
    return row.get("lot") or ""


def grouped(rows: Sequence[Row], key: Callable[[Row], str]) -> dict[str, list[Row]]:
    """In the order in which the groups were first scanned."""
    groups = defaultdict(list)
    for row in sorted(rows, key=lambda row: row["time"]):
        groups[key(row)].append(row)
    return groups


def values_of(rows: Sequence[Row], name: str) -> list[float]:
    """A region's figures are named `REGION.FIGURE`."""
    region, _, key = name.rpartition(".")
    parts = (row.get("regions", {}).get(region) if region else row for row in rows)
    return [figure.value for part in parts if part and (figure := figure_of(part, key))]


def _group(rows: Sequence[Row]) -> Group:
    counts, distributions = Counter(row["verdict"] for row in rows), dict[str, Distribution]()
    regions = dict.fromkeys(name for row in rows for name in row.get("regions", ()))
    for name in (*LABELS, *(f"{each}.slope_percent_per_unit" for each in regions)):
        if values := values_of(rows, name):
            distributions[name] = {
                "count": len(values),
                "mean": float(np.mean(values)),
                "standard_deviation": float(np.std(values, ddof=1)) if values[1:] else None,
                "median": float(np.median(values)),
                "least": min(values),
                "greatest": max(values),
            }
    return {
        "scans": len(rows),
        "verdicts": {verdict: counts[verdict] for verdict in VERDICTS},
        "yield_percent": 100 * counts["pass"] / len(rows) if rows else None,
        "distributions": distributions,
    }

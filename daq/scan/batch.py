"""The record of a run of samples, and its summary."""

import time
from collections import Counter
from pathlib import Path
from typing import Literal, cast

import numpy as np
from pydantic import Field
from typing_extensions import TypedDict

from daq.config.scan import SampleId, ScanConfig
from daq.driver import Options
from daq.scan.archive import dated
from daq.scan.journal import Journal
from daq.scan.result import Figures, ScanResult, figure_of
from daq.scan.verdict import LABELS, Verdict
from daq.spectrum import iso_time

_JOURNAL = "unfinished.jsonl"


class Order(Options):
    samples: tuple[SampleId, ...] = Field(default=(), max_length=100_000)
    """The IDs, in order. Without any, the operator is asked for each."""
    repeat: int = Field(default=1, ge=1, le=100_000)
    """Scan each sample this many times."""
    fresh: bool = False
    """Start over, though the same scan or batch was interrupted."""

    @property
    def total(self) -> int | None:
        """The number of scans, the standard's aside."""
        return len(self.samples) * self.repeat or None


class Row(Figures):
    """One finished scan of a batch."""

    sample: str
    time: str
    verdict: Verdict
    reasons: list[str]
    ordered: bool
    """False for a scan of the standard that was put in because it was due."""


class Distribution(TypedDict):
    count: int
    mean: float
    standard_deviation: float | None
    median: float
    least: float
    greatest: float


class Summary(TypedDict):
    """`summary.json`. Scans of the standard that were put in are left out."""

    schema: Literal[1]
    station: str
    scan: str
    unit: str
    complete: bool
    scans: int
    verdicts: dict[Verdict, int]
    limits: dict[str, float]
    distributions: dict[str, Distribution]
    not_passed: list[Row]


class Batch:
    """Carries on an interrupted batch of the same order. A single scan leaves no record here."""

    def __init__(self, parent: Path, config: ScanConfig, order: Order) -> None:
        self.rows: list[Row] = []
        self.verdicts: Counter[Verdict] = Counter({"pass": 0, "marginal": 0, "fail": 0})
        self.folder: Path | None = None
        self._config, self._order, self._parent = config, order, parent
        self._journal: Journal | None = None

    @property
    def done(self) -> int:
        return self.verdicts.total()

    def open(self) -> None:
        if self._order.total == 1:
            return
        config = self._config.model_dump(mode="json", exclude={"stage", "max_dwell_s"})
        premises = config, self._order.samples, self._order.repeat
        for path in sorted(self._parent.glob(f"batch@*/{_JOURNAL}"), reverse=True):
            journal = Journal(path, *premises)
            if (rows := journal.read()) is None:
                continue
            if self._order.fresh:
                path.rename(path.with_name("abandoned.jsonl"))
                continue
            self._journal, self.folder = journal, path.parent
            for row in rows:
                self._count(row)
            return
        self.folder = self._parent / f"batch@{dated(iso_time(time.time()))}"
        self._journal = Journal(self.folder / _JOURNAL, *premises)
        self._journal.begin()

    def add(self, result: ScanResult, ordered: bool) -> None:
        values: dict[str, object] = {**result, "ordered": ordered}
        row = cast(Row, {key: values[key] for key in Row.__annotations__})
        if self._journal:
            self._journal.append(row)
        self._count(row)

    def close(self) -> None:
        """The same order will start a new batch."""
        if self._journal:
            self._journal.path.unlink()
            if not self.rows:
                self._journal.path.parent.rmdir()

    def summary(self, station: str, scan: str, complete: bool) -> Summary:
        rows = [row for row in self.rows if row["ordered"]]
        distributions: dict[str, Distribution] = {}
        for name in LABELS:
            if values := [figure.value for row in rows if (figure := figure_of(row, name))]:
                distributions[name] = {
                    "count": len(values),
                    "mean": float(np.mean(values)),
                    "standard_deviation": float(np.std(values, ddof=1)) if values[1:] else None,
                    "median": float(np.median(values)),
                    "least": min(values),
                    "greatest": max(values),
                }
        return {
            "schema": 1,
            "station": station,
            "scan": scan,
            "unit": self._config.unit,
            "complete": complete,
            "scans": len(rows),
            "verdicts": dict(self.verdicts),
            "limits": self._config.limits.model_dump(exclude_none=True),
            "distributions": distributions,
            "not_passed": [row for row in rows if row["verdict"] != "pass"],
        }

    def _count(self, row: Row) -> None:
        self.rows.append(row)
        self.verdicts[row["verdict"]] += row["ordered"]

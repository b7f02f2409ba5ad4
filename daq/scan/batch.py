"""An order for a run of samples, and the record by which an interrupted one carries on."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, cast

from pydantic import Field

from daq.config.scan import SampleId
from daq.driver import Options
from daq.report.words import printable
from daq.scan.archive import dated
from daq.scan.record import Details, Head
from daq.scan.register import Register
from daq.scan.resume import JUDGING, UNFINISHED, ResumeLog
from daq.scan.summary import VERDICTS, Row, Summary, row_of, summarise
from daq.scan.verdict import Verdict
from daq.spectrum import iso_time

_MOST_NAMED = 5

Word = Annotated[str | None, Field(max_length=100)]


class Said(Options):
    operator: Word = None
    lot: Word = None
    comment: str | None = Field(default=None, max_length=1000)

    def given(self) -> Details:
        texts = self.model_dump(include=set(Said.model_fields))
        return cast(Details, {key: text.strip() for key, text in texts.items() if text})


class Order(Said):
    samples: tuple[SampleId, ...] = Field(default=(), max_length=100_000)
    """The IDs, in order. Without any, the operator is asked for each."""
    details: dict[SampleId, Said] = Field(default={}, max_length=100_000)
    """The operator, lot and comment of single samples, in place of those of the order."""
    repeat: int = Field(default=1, ge=1, le=100_000)
    """Scan each sample this many times."""
    fresh: bool = False
    """Start over, though the same scan or batch was interrupted."""

    @property
    def distinct(self) -> list[str]:
        return list(dict.fromkeys(self.samples))

    @property
    def repeated(self) -> list[str]:
        return [sample for sample, times in Counter(self.samples).items() if times > 1]

    @property
    def total(self) -> int | None:
        """The number of scans, the standard's aside."""
        return len(set(self.samples)) * self.repeat or None

    def details_of(self, sample: str) -> Details:
        return self.given() | (self.details[sample].given() if sample in self.details else {})


class Batch:
    """A single scan leaves no record here."""

    def __init__(self, register: Register, order: Order) -> None:
        self.rows: list[Row] = []
        """Every scan, in order. It only grows."""
        self.notices: list[str] = []
        self.folder: Path | None = None
        self._register, self._order = register, order
        self._by_sample: dict[str, list[Row]] = defaultdict(list)
        self._outdated: set[str] = set()
        self._log: ResumeLog | None = None

    @property
    def counted(self) -> list[Row]:
        """A sample that was entered again counts by its last scans alone."""
        rows = [row for sample in self._by_sample for row in self.scans_of(sample)]
        return sorted(rows, key=lambda row: row["time"])

    @property
    def verdicts(self) -> dict[Verdict, int]:
        counts = Counter(
            row["verdict"] for sample in self._by_sample for row in self.scans_of(sample)
        )
        return {verdict: counts[verdict] for verdict in VERDICTS}

    @property
    def done(self) -> int:
        return sum(self.verdicts.values())

    def scans_of(self, sample: str) -> list[Row]:
        rows, repeat = self._by_sample.get(sample, []), self._order.repeat
        return rows[-(len(rows) % repeat or repeat) :]

    def open(self) -> None:
        order, folder = self._order, self._register.folder
        if order.repeated:
            self.notices.append(f"listed more than once, and scanned once: {named(order.repeated)}")
        if order.total == 1:
            return
        for log, entries in self._unfinished():
            if order.fresh:
                log.path.rename(log.path.with_name("abandoned.jsonl"))
                continue
            self._log, self.folder = log, log.path.parent
            self._carry_on([entry for entry in entries if "sample" in entry])
            break
        else:
            self.folder = folder / f"batch@{dated(iso_time(time.time()))}"
            self._log = ResumeLog(self.folder / UNFINISHED, self._method(JUDGING), order.repeat)
            self._log.begin()
            if known := [each for each in order.distinct if self._register.find(each)]:
                self.notices.append(f"this is a new batch, which scans again: {named(known)}")
        self._log.append({"listed": order.distinct})

    def add(self, result: Head, ordered: bool) -> None:
        row = row_of(result, ordered)
        if self._log:
            self._log.append(row)
        self._count(row)

    def close(self) -> None:
        """The same order will start a new batch."""
        if self._log:
            self._log.path.unlink()
            if not any(self._log.path.parent.iterdir()):
                self._log.path.parent.rmdir()

    def summary(self, station: str, scan: str, complete: bool) -> Summary:
        rows = self.counted
        outdated = sum(row["time"] in self._outdated for row in rows)
        return summarise(station, scan, self._register.config, rows, complete, outdated)

    def _method(self, without: set[str]) -> dict[str, Any]:
        return self._register.config.model_dump(mode="json", exclude=without | {"stage"})

    def _unfinished(self) -> Iterator[tuple[ResumeLog, list[Any]]]:
        """The interrupted batches that this order means, the latest first."""
        order = self._order
        released = self._method({"max_dwell_s", "regions", "temperature"}), order.samples
        for path in sorted(self._register.folder.glob(f"batch@*/{UNFINISHED}"), reverse=True):
            log = ResumeLog(path, self._method(JUDGING), order.repeat)
            if (entries := log.read()) is not None:
                lists = [entry["listed"] for entry in entries if "listed" in entry]
                if _is_mended(lists[-1] if lists else [], order.distinct):
                    yield log, entries
            # The first release knew a batch only by its exact list.
            elif (entries := (log := ResumeLog(path, *released, order.repeat)).read()) is not None:
                yield log, entries

    def _carry_on(self, rows: Sequence[Row]) -> None:
        """Scans are taken as the register now has them: renamed, judged again, or void."""
        register, listed = self._register, set(self._order.samples)
        heads = {s.head["time"]: s.head for each in register.samples() for s in each.scans}
        dropped = []
        for row in rows:
            if (head := heads.get(row["time"])) is None or head["verdict"] == "void":
                continue
            if listed and row["ordered"] and head["sample"] not in listed:
                dropped.append(head["sample"])
                continue
            self._outdated |= {head["time"]} if register.is_outdated(head) else set()
            self._count(row_of(head, row["ordered"]))
        self.notices.append(f"carrying on an interrupted batch, after {self.done} of its scans")
        if dropped:
            self.notices.append(
                f"scanned but no longer listed, so left out: {named(dropped)}. If such an ID was "
                "mistyped, abort, rename it in the register, and start again"
            )

    def _count(self, row: Row) -> None:
        self.rows.append(row)
        if row["ordered"]:
            self._by_sample[row["sample"]].append(row)


def named(samples: Sequence[str]) -> str:
    more = f" and {len(samples) - _MOST_NAMED:,} more" * (len(samples) > _MOST_NAMED)
    return ", ".join(map(printable, samples[:_MOST_NAMED])) + more


def _is_mended(old: Sequence[str], new: Sequence[str]) -> bool:
    """Whether half of the old list is still there. Two batches of typed IDs are the same, too."""
    shared = len({*old} & {*new})
    return 2 * shared >= len(old) and (shared > 0 or not (old or new))

"""What the channels of stored counts mean, and one spectrum from the sums of several epochs."""

import math
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyadd, polyval
from pydantic import TypeAdapter

from daq.monitor.values import EpochRecord
from daq.result import Result
from daq.spectrum import NO_SHIFT, Calibration, Counts, GainShift, iso_time
from daq.store.database import decoded, has_table, insert
from daq.store.journal import SeriesIds
from daq.store.spectra import Sum, whole_counts

_RECORD = TypeAdapter(EpochRecord)
_ALIKE_FWHM = 0.25
"""Sums whose peaks lie closer than this are added as they are."""
_NEGLIGIBLE = 0.05
"""The share of the counts that may have an unknown scale in a spectrum that states one."""
_MOST_TIMES = 5

Fallback = Callable[[Sum], Calibration | None]


class Epochs:
    """The `epochs` table, with each detector's latest cached, so that few commits write to it."""

    def __init__(self) -> None:
        self._latest: dict[str, EpochRecord] = {}

    def note(self, db: sqlite3.Connection, results: Sequence[Result], ids: SeriesIds) -> None:
        rows = []
        for result in results:
            name, record = result.interval.detector, result.epoch
            if record and record != self._latest.get(name):
                self._latest[name] = record
                rows.append((ids[name, ""], record.start, _RECORD.dump_json(record)))
        insert(db, "REPLACE INTO epochs VALUES {}", rows)


def records(db: sqlite3.Connection, series: int) -> dict[float, EpochRecord]:
    """By their start, oldest first."""
    if not has_table(db, "epochs"):
        return {}
    rows = db.execute("SELECT record FROM epochs WHERE series = ? ORDER BY start", (series,))
    found = (decoded(_RECORD.validate_json, row) for (row,) in rows)
    return {record.start: record for record in found if record}


@dataclass(frozen=True, slots=True, eq=False)
class _Part:
    total: Sum
    counts: Counts
    record: EpochRecord | None
    shift: GainShift
    """From the record's reference gain to these counts."""
    scale: Calibration | None

    def scale_from(
        self, record: EpochRecord | None, scale: Calibration | None
    ) -> Calibration | None:
        """That scale at that record's reference gain, in these channels, if they are linked."""
        own = self.record
        if not (own and record and scale and own.linked and own.first_start == record.first_start):
            return None
        return self.shift.after(own.shift).after(record.shift.inverse()).carry(scale)


def combine(
    totals: Sequence[Sum],
    known: dict[float, EpochRecord],
    stabilized: bool,
    latest_scale: bool,
    fallback: Fallback,
) -> tuple[Counts, Calibration | None, list[str]]:
    """The counts of one sum for each epoch, oldest first; their scale; and what to tell the user.

    `fallback` gives the scale of a sum that has no epoch, as in the first format.
    """
    parts = [_part(total, known, stabilized, fallback) for total in totals]
    last = next((part for part in reversed(parts) if part.scale), parts[-1])
    scale, remarks = last.scale, []
    mended = [r for r in known.values() if r.scale and last.scale_from(r, r.scale)]
    if mended and (later := last.scale_from(mended[-1], mended[-1].scale)):
        if scale is None or (latest_scale and _apart(last, later, scale)):
            remarks.append(f"the energy scale is the one of {iso_time(mended[-1].start)}")
            scale = later
        elif _apart(last, later, scale):
            remarks.append("the energy scale has since been changed; --latest-scale applies that")

    # With no energies, channels still tell whether two epochs mix.
    ruler = scale or Calibration((0.0, 1.0))
    at_reference = last.shift.inverse().carry(ruler)
    counts, mean, weight = np.zeros_like(last.counts), np.zeros(1), 0.0
    moved, mixed = [], []
    for part in parts:
        own = ruler if part is last else part.scale_from(last.record, at_reference)
        own = own or (scale and part.scale)
        if own and not _apart(last, own, ruler):
            size = part.counts.sum() + 1e-9
            mean, weight = polyadd(mean, size * np.array(own.coefficients)), weight + size
        elif own and scale and (rebinned := _onto(part.counts, own, scale)) is not None:
            counts += rebinned - part.counts
            moved.append(part)
        else:
            mixed.append(part)
        counts += part.counts

    if moved:
        remarks.append(
            f"the gain was different {_when(moved)}; those counts are brought to this scale"
        )
    if (unknown := sum(part.counts.sum() for part in mixed)) > 0:
        share = unknown / counts.sum()
        remarks.append(
            f"this sum mixes gains or scales: {share:.1%} of its counts, those {_when(mixed)}, "
            "cannot be brought to the scale of the rest; choose a period with --since or --until"
        )
        if share > _NEGLIGIBLE:
            return counts, None, remarks
    if scale and len(parts) > 1:
        scale = Calibration(tuple((mean / weight).tolist()))
    return counts, scale, remarks


def device_scale(total: Sum) -> Calibration | None:
    return Calibration(tuple(total.calibration)) if total.calibration else None


def counts_of(total: Sum, stabilized: bool) -> Counts:
    if not stabilized:
        return np.asarray(total.counts[0], np.int64)
    # Rebinning of a high order overshoots beside empty channels. The next channels repay it.
    counts = total.counts.sum(axis=0)
    running = np.minimum(np.maximum.accumulate(np.cumsum(counts)), counts.sum())
    return np.asarray(np.diff(np.maximum(running, 0), prepend=0), np.int64)


def _part(
    total: Sum, known: dict[float, EpochRecord], stabilized: bool, fallback: Fallback
) -> _Part:
    counts, shift = counts_of(total, stabilized), NO_SHIFT if stabilized else total.shift
    if total.epoch is None:
        return _Part(total, counts, None, shift, fallback(total))
    record = known.get(total.epoch)
    scale = shift.carry(record.scale) if record and record.scale else None
    return _Part(total, counts, record, shift, scale)


def _apart(part: _Part, one: Calibration, other: Calibration) -> bool:
    """Whether two scales put the part's strong peak in different places."""
    channel, fwhm = part.total.channels / 2, 0.0
    if part.record and part.record.fwhm:
        channel, fwhm = part.shift.apply(part.record.position), part.shift.gain * part.record.fwhm
    miss = one.energy_kev(channel) - other.energy_kev(channel)
    return not math.fabs(miss) <= _ALIKE_FWHM * (fwhm or 1.0) * abs(one.kev_per_channel(channel))


def _onto(counts: Counts, own: Calibration, scale: Calibration) -> Counts | None:
    """The counts as they would be on `scale`. What falls off an end stays in the end channel."""
    edges = np.arange(len(counts) + 1) - 0.5
    energies, wanted = polyval(edges, own.coefficients), polyval(edges, scale.coefficients)
    if min(np.diff(energies).min(), np.diff(wanted).min()) <= 0:
        return None
    below = np.interp(wanted, energies, np.concatenate([[0.0], np.cumsum(counts)]))
    below[0], below[-1] = 0.0, counts.sum()
    whole = whole_counts(np.diff(below), 0.5)
    whole[whole.argmax()] += counts.sum() - whole.sum()
    return whole


def _when(parts: Sequence[_Part]) -> str:
    spans = [f"from {iso_time(p.total.start)} to {iso_time(p.total.end)}" for p in parts]
    more = f" and in {len(spans) - _MOST_TIMES} more periods" * (len(spans) > _MOST_TIMES)
    return ", ".join(spans[:_MOST_TIMES]) + more

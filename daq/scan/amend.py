"""Changes to the record: judge again, rename, void. Each keeps what stood before, and says why."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Literal, cast

import numpy as np

from daq.config.scan import checked_sample_id
from daq.errors import InputError
from daq.scan import archive, documents
from daq.scan.light_yield import Standard
from daq.scan.measured import curve_of
from daq.scan.record import Amendment, ScanResult, is_map
from daq.scan.register import Register, Sample, Scan
from daq.scan.result import judged, long_lists_last
from daq.spectrum import iso_time

_CRITERIA = "the limits, the ranges or the standard have changed"


@dataclass(slots=True)
class Rejudged:
    scans: int = 0
    """How many have another result now."""
    verdicts: list[tuple[str, str, str]] = field(default_factory=list)
    """Each sample whose verdict has changed, with the old one and the new."""
    problems: list[str] = field(default_factory=list)


def rejudge(
    register: Register,
    samples: list[Sample],
    reason: str = "",
    advance: Callable[[], object] = list,
) -> Rejudged:
    """Every scan that is not void, since any may come to stand. The standard's come first."""
    done, name = Rejudged(), register.config.standard
    standard = register.find(name) if name else None
    with archive.locked(register.folder):
        for sample in [*filter(None, [standard]), *(s for s in samples if s.name != name)]:
            sample = register.find(sample.name) or sample
            for scan in (each for each in sample.scans if each.head["verdict"] != "void"):
                try:
                    old, new = scan.result(), _judged_again(register, scan)
                except (ValueError, LookupError, TypeError) as error:
                    done.problems.append(f"{sample.name!r}, {scan.head['time']}: {error}")
                    continue
                if _is_same(old, new):
                    continue
                _amend(scan, old, new, "rejudged", reason or _CRITERIA)
                done.scans += 1
                if scan is sample.standing and old["verdict"] != new["verdict"]:
                    done.verdicts.append((sample.name, old["verdict"], new["verdict"]))
            advance()
    return done


def void(register: Register, name: str, when: str | None = None, reason: str = "") -> Sample:
    """The scan that stands, or that of `when`. Returns the sample as it then is."""
    with archive.locked(register.folder):
        scan = register.sample(name).at(when)
        if (old := scan.result())["verdict"] == "void":
            raise InputError(f"that scan of {name!r} is void already")
        reason = reason or "no reason was given"
        _amend(scan, old, {**old, "verdict": "void", "reasons": [reason]}, "voided", reason)
        return register.sample(name)


def rename(
    register: Register, name: str, new: str, when: str | None = None, reason: str = ""
) -> Sample:
    """All its scans, or that of `when`. They join any that the new ID has. Returns that sample."""
    if checked_sample_id(new) == name:
        raise InputError(f"the sample is called {name!r} already")
    target = register.folder / archive.folder_name(new)
    with archive.locked(register.folder):
        sample, there = register.sample(name), register.find(new)
        times = [scan.head["time"] for scan in ([sample.at(when)] if when else sample.scans)]
        if there and {*times} & {scan.head["time"] for scan in there.scans}:
            raise InputError(f"{new!r} has a scan of the very same time")
        for each in times:
            scan = register.sample(name).at(each)
            old = scan.result()
            _amend(scan, old, {**old, "sample": new}, "renamed", reason or "the ID was mistyped")
            archive.move(Path(scan.place), each, target)
        return register.sample(new)


def undrawn(samples: list[Sample]) -> Iterator[Scan]:
    """The standing scans whose reports have yet to be drawn again."""
    scans = (sample.standing for sample in samples)
    return (scan for scan in scans if not Path(scan.place, archive.REPORTS[0]).exists())


def draw_again(scan: Scan, before: str | None = None) -> None:
    """Its report, or that of the record in the subfolder `before`."""
    place, within = Path(scan.place), before or ""
    if result := archive.read(place / within):
        shown = archive.first_spectrum(place, result)
        archive.add(place, within, result, documents.report_files(result, shown))


def _judged_again(register: Register, scan: Scan) -> ScanResult:
    result, now = scan.result(), register.config
    if (result["unit"], is_map(result)) != (now.unit, now.is_map):
        raise InputError("it was measured in another unit, or along other axes")
    config, curve = curve_of(Path(scan.place), result, now)
    return judged(result, config, curve, _standard_of(register, result))


def _standard_of(register: Register, result: ScanResult) -> Standard | None:
    """The scan that it had, or else the last that held at its time."""
    had = result["standard_time"]
    if had and (standard := register.standard(had)) and standard.time == had:
        return standard
    if (standard := register.standard(result["time"])) is None:
        return None
    age = datetime.fromisoformat(result["time"]) - datetime.fromisoformat(standard.time)
    return standard if age.total_seconds() < register.config.standard_every_s else None


def _is_same(old: object, new: object) -> bool:
    """But for rounding, and for keys that the first release did not write."""
    if isinstance(old, dict) and isinstance(new, dict):
        return all(_is_same(old.get(key) or None, new.get(key) or None) for key in {*old, *new})
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_is_same, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return bool(np.isclose(old, new, rtol=1e-9, atol=1e-12))
    return old == new


def _amend(
    scan: Scan,
    old: ScanResult,
    new: ScanResult,
    action: Literal["rejudged", "renamed", "voided"],
    reason: str,
) -> None:
    now, earlier = iso_time(time.time()), old.get("amendments", [])
    amendment = Amendment(
        time=now,
        action=action,
        reason=reason,
        earlier_sample=old["sample"],
        earlier_verdict=old["verdict"],
        earlier_reasons=old["reasons"],
        earlier_files=f"before@{len(earlier) + 1}",
    )
    new = long_lists_last(cast(dict[str, object], new) | {"amendments": [*earlier, amendment]})
    archive.amend(Path(scan.place), old, amendment["earlier_files"], documents.record_files(new))

"""The register of a scan, as the API gives it. All of it runs off the loop."""

from pathlib import Path
from typing import Any

from daq.driver import Options
from daq.driver.options import unknown
from daq.errors import InputError
from daq.scan import amend, archive
from daq.scan.register import Register, Sample, matching

_LISTED = (
    *("operator", "lot", "comment"),
    *(
        name + err
        for name in ("peak_to_peak_percent", "slope_percent_per_unit", "light_yield_percent")
        for err in ("", "_err")
    ),
)


class SamplesQuery(Options):
    search: str = ""
    lot: str | None = None

    def of(self, register: Register) -> list[Sample]:
        return matching(register.samples(), self.search, self.lot)


def listing(register: Register, query: SamplesQuery) -> dict[str, Any]:
    """Columns and rows, which is a third of the JSON."""
    rows = [register.row(sample, _LISTED) for sample in query.of(register)]
    return {
        "unit": register.config.unit,
        "standard": register.config.standard,
        "columns": [*rows[0]] if rows else [],
        "rows": [[*row.values()] for row in rows],
        "unreadable": len(register.unreadable),
    }


def history(register: Register, name: str) -> dict[str, Any]:
    sample = register.sample(name)
    scans = [
        {**scan.head, "outdated": register.is_outdated(scan.head)}
        for scan in reversed(sample.scans)
    ]
    return {"sample": sample.name, "standing": sample.standing.head["time"], "scans": scans}


def document(
    register: Register, sample: str, name: str, time: str | None, before: str | None
) -> Path:
    """Of the scan that stands or that of `time`, as it is or as it was `before` an amendment."""
    if name not in archive.SAMPLE_FILES:
        raise InputError(unknown("document", name, archive.SAMPLE_FILES))
    if (found := register.find(sample)) is None:
        raise InputError(f"the scan {register.folder.name} has no such {name} yet")
    scan = found.at(time)
    kept = [each["earlier_files"] for each in scan.head.get("amendments", [])]
    if before is not None and not (before in kept and before.removeprefix("before@").isdigit()):
        raise InputError("that scan has no such earlier record")
    path = Path(scan.place, before or "", name)
    if name in archive.REPORTS and not path.exists():
        amend.draw_again(scan, before)
    if not path.is_file():
        raise InputError(f"that scan has no {name}")
    return path

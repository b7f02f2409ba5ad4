"""A folder for each sample: its latest scan, and each earlier one in a dated subfolder."""

import fcntl
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from urllib.parse import quote

from daq.config.scan import checked_sample_id
from daq.disk import save
from daq.driver.options import unknown
from daq.errors import InputError
from daq.scan.result import ScanResult, Standard, figure_of
from daq.spectrum import iso_time

RESULT = "result.json"
SAMPLE_FILES = ("points.csv", "report.pdf", "report.png", RESULT)
"""The result comes last, so that a folder that has it has everything."""
SUMMARY_FILES = ("summary.csv", "summary.pdf", "summary.png", "summary.json")

_SPECTRA = "spectra"
_LONGEST_NAME = 255


def folder_name(sample: str) -> str:
    """One harmless path component, and another for every other ID. It never holds an `@`."""
    name = quote(sample, safe="")
    if name.startswith("."):
        name = "%2E" + name[1:]
    if len(name) > _LONGEST_NAME:
        name = f"{name[:200]}+{hashlib.sha256(sample.encode()).hexdigest()[:32]}"
    return name


def document(folder: Path, sample: str | None, name: str) -> Path:
    """A file of a sample's latest scan, or with no sample of the latest batch's summary."""
    names = SUMMARY_FILES if sample is None else SAMPLE_FILES
    if name not in names:
        raise InputError(unknown("document", name, list(names)))
    if sample is None:
        path = max(folder.glob(f"batch@*/{name}"), default=None)
    else:
        path = folder / folder_name(checked_sample_id(sample)) / name
    if path is None or not path.is_file():
        raise InputError(f"the scan {folder.name} has no such {name} yet")
    return path


def dated(time: str) -> str:
    """A folder name for a result's `time`; Windows shares take no colon."""
    return time.replace(":", "")


def publish(folder: Path, time: str, files: Mapping[str, bytes]) -> None:
    """File the scan that ended at `time`. After a crash it can simply be done again."""
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder, fcntl.LOCK_EX):
        if find(folder, time):
            return
        earlier = [folder / name for name in (_SPECTRA, *SAMPLE_FILES) if (folder / name).exists()]
        if earlier:
            shelf = folder / dated(_time(folder) or iso_time(earlier[-1].stat().st_mtime))
            while any((shelf / path.name).exists() for path in earlier):
                shelf = shelf.with_name(f"{shelf.name}+")
            shelf.mkdir(exist_ok=True)
            for path in earlier:
                path.rename(shelf / path.name)
        (folder / _SPECTRA).mkdir()
        for name in sorted(files, key=lambda name: name == RESULT):
            save(folder / name, files[name])


def find(folder: Path, time: str) -> Path | None:
    """Where among a sample's scans the one that ended at `time` is."""
    return next((place for place in (folder, folder / dated(time)) if _time(place) == time), None)


def copy(folder: Path, time: str, target: Path) -> None:
    """File one of a sample's scans in another folder too."""
    if find(target, time):
        return
    with _locked(folder, fcntl.LOCK_SH):
        source = find(folder, time) or folder / dated(time)
        paths = [*(source / _SPECTRA).iterdir(), *(source / name for name in SAMPLE_FILES)]
        files = {str(path.relative_to(source)): path.read_bytes() for path in paths}
    publish(target, time, files)


def standard(folder: Path, drift_line: str | None) -> Standard | None:
    """From the standard's own folder; None unless its latest scan has every point."""
    shelves = sorted(folder.glob(f"*/{RESULT}"))
    scans = [_read(place) for place in (folder, *(path.parent for path in shelves[-1:]))]
    latest, *earlier = (
        figure_of(scan, "pulse_height")
        if scan
        and scan["drift_line"] == drift_line
        and all(point["reliable"] for point in scan["points"])
        else None
        for scan in scans
    )
    if latest is None or scans[0] is None:
        return None
    change = latest.value / earlier[0].value - 1 if earlier and earlier[0] else 0.0
    return Standard(datetime.fromisoformat(scans[0]["time"]).timestamp(), latest, change)


def _read(place: Path) -> ScanResult | None:
    try:
        result: ScanResult = json.loads((place / RESULT).read_bytes())
        datetime.fromisoformat(result["time"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return result


def _time(place: Path) -> str | None:
    result = _read(place)
    return result["time"] if result else None


@contextmanager
def _locked(folder: Path, kind: int) -> Iterator[None]:
    """The daemon may file a sample's next scan while the command line copies its last."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # a network share may have no locks
            fcntl.flock(descriptor, kind)
        yield
    finally:
        os.close(descriptor)

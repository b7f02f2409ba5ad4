"""A folder for each sample: its latest scan, and each earlier one in a dated subfolder."""

import fcntl
import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from urllib.parse import quote

from daq.disk import save
from daq.driver.options import unknown
from daq.driver.places import Place
from daq.errors import InputError, OperationError
from daq.scan.record import Coordinate, ScanResult
from daq.spectrum import Counts, iso_time

RESULT, VISITS, SPECTRA = "result.json", "visits.json", "spectra"
REPORTS = "report.pdf", "report.png"
SAMPLE_FILES = ("points.csv", *REPORTS, RESULT)
"""The result comes last, so that a folder that has it has everything."""
SUMMARY_FILES = ("summary.csv", "summary.pdf", "summary.png", "summary.json")

_LONGEST_NAME = 255


@dataclass(frozen=True, slots=True, eq=False)
class Shown:
    """The spectrum that a report shows."""

    coordinate: Place | Coordinate
    counts: Counts
    peak: tuple[float, float] | None
    """Its position and FWHM."""


def folder_name(sample: str) -> str:
    """One harmless path component, and another for every other ID. It never holds an `@`."""
    name = quote(sample, safe="")
    if name.startswith("."):
        name = "%2E" + name[1:]
    if len(name) > _LONGEST_NAME:
        name = f"{name[:200]}+{hashlib.sha256(sample.encode()).hexdigest()[:32]}"
    return name


def latest_summary(folder: Path, name: str) -> Path:
    if name not in SUMMARY_FILES:
        raise InputError(unknown("document", name, SUMMARY_FILES))
    if (path := max(folder.glob(f"batch@*/{name}"), default=None)) is None:
        raise InputError(f"the scan {folder.name} has no such {name} yet")
    return path


def dated(time: str) -> str:
    """A folder name for a result's `time`; Windows shares take no colon."""
    return time.replace(":", "")


def publish(folder: Path, time: str, files: Mapping[str, bytes]) -> None:
    """File the scan that ended at `time`. After a crash it can simply be done again."""
    with locked(folder):
        if find(folder, time):
            return
        _move_down(folder)
        (folder / SPECTRA).mkdir()
        for name in sorted(files, key=lambda name: name == RESULT):
            (folder / name).parent.mkdir(exist_ok=True)
            save(folder / name, files[name])


def amend(place: Path, old: ScanResult, keep_as: str, files: Mapping[str, bytes]) -> None:
    """Replace a scan's result. The reports go first, so that none outlasts its verdict."""
    with locked(_sample_folder(place)):
        if read(place) != old:
            raise OperationError(f"{place} has just changed; try again")
        (kept := place / keep_as).mkdir(exist_ok=True)
        for name in SAMPLE_FILES:
            if name in REPORTS and (place / name).exists():
                (place / name).rename(kept / name)
            elif (place / name).exists() and not (kept / name).exists():
                save(kept / name, (place / name).read_bytes())
        for name in sorted(files, key=lambda name: name == RESULT):
            save(place / name, files[name])


def add(place: Path, within: str, result: ScanResult, files: Mapping[str, bytes]) -> None:
    """Unless the scan has been moved or amended meanwhile."""
    with locked(_sample_folder(place)):
        for name in sorted(files, reverse=True) if read(place / within) == result else ():
            save(place / within / name, files[name])


def move(place: Path, time: str, target: Path) -> None:
    """Give a scan to another sample. Each folder then has its latest at the top."""
    source = _sample_folder(place)
    if source == target:
        return
    with locked(source), locked(target):
        subfolder = _move_down(source) if place == source else place
        assert subfolder is not None
        subfolder.rename(target / dated(time))
        for folder in (source, target):
            _move_down(folder)
            if earlier := [path.parent for path in sorted(folder.glob(f"[0-9]*/{RESULT}"))]:
                for path in _files_of(earlier[-1]):
                    path.rename(folder / path.name)
                with suppress(OSError):  # someone has put a file of their own there
                    earlier[-1].rmdir()
    with suppress(OSError):
        source.rmdir()


def first_spectrum(place: Path, result: ScanResult) -> Shown | None:
    from daq.files import read_spectrum

    for path in sorted((place / SPECTRA).glob("*-point-*.spe")):
        with suppress(InputError, LookupError, ValueError):
            point = result["points"][int(path.stem.rpartition("-")[2]) - 1]
            if point["position"] and point["fwhm"]:
                peak = point["position"], point["fwhm"]
                return Shown(point["coordinate"], read_spectrum(path).counts, peak)
    return None


def _sample_folder(place: Path) -> Path:
    """A scan is in its sample's folder, or in a dated one within that."""
    is_dated = place.name.rstrip("+") == dated(_time(place) or "")
    return place.parent if is_dated else place


def _files_of(place: Path) -> list[Path]:
    paths = *place.glob("before@*"), *(place / name for name in (SPECTRA, VISITS, *SAMPLE_FILES))
    return [path for path in paths if path.exists()]


def _move_down(folder: Path) -> Path | None:
    """Move the scan at the top into a dated subfolder."""
    if not (paths := _files_of(folder)):
        return None
    subfolder = folder / dated(_time(folder) or iso_time(paths[-1].stat().st_mtime))
    while any((subfolder / path.name).exists() for path in paths):
        subfolder = subfolder.with_name(f"{subfolder.name}+")
    subfolder.mkdir(exist_ok=True)
    for path in paths:
        path.rename(subfolder / path.name)
    return subfolder


def find(folder: Path, time: str) -> Path | None:
    """Where among a sample's scans the one that ended at `time` is."""
    return next((place for place in (folder, folder / dated(time)) if _time(place) == time), None)


def copy(folder: Path, time: str, target: Path) -> None:
    """File one of a sample's scans in another folder too."""
    if find(target, time):
        return
    with locked(folder, fcntl.LOCK_SH):
        source = find(folder, time) or folder / dated(time)
        paths = [
            file for path in _files_of(source) for file in (*path.glob("*"), path) if file.is_file()
        ]
        files = {str(path.relative_to(source)): path.read_bytes() for path in paths}
    if files:
        publish(target, time, files)


def read(place: Path) -> ScanResult | None:
    try:
        result: ScanResult = json.loads((place / RESULT).read_bytes())
        datetime.fromisoformat(result["time"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return result


def _time(place: Path) -> str | None:
    result = read(place)
    return result["time"] if result else None


@contextmanager
def locked(folder: Path, kind: int = fcntl.LOCK_EX) -> Iterator[None]:
    """The daemon may file a sample's next scan while the command line copies or amends its last."""
    folder.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # a network share may have no locks
            fcntl.flock(descriptor, kind)
        yield
    finally:
        os.close(descriptor)

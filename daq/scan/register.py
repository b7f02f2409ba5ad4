"""Every sample of a scan, read from the results on disk. There is no index to go stale."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, cast

from pydantic_core import from_json

from daq.config.scan import ScanConfig
from daq.driver.options import unknown
from daq.errors import InputError
from daq.scan.archive import RESULT, folder_name, read
from daq.scan.curve import as_json
from daq.scan.light_yield import Standard
from daq.scan.record import Details, Head, ScanResult
from daq.scan.result import covered
from daq.scan.verdict import LABELS, MAP_LABELS

log = logging.getLogger(__name__)

_LONG_LISTS = b',\n  "drift": ['
_CHUNK = 1 << 16
_STANDINGS = "pass", "marginal", "fail", "void"
_FIGURES = [name + err for name in (*LABELS, "pulse_height") for err in ("", "_err")]
_OF_A_MAP = [name + err for name in MAP_LABELS for err in ("", "_err")]
_SAID = *Details.__annotations__, "high_voltage_v", "temperature_c"


class Scan(NamedTuple):
    head: Head
    place: str
    """The folder that holds its files."""

    def result(self) -> ScanResult:
        if (result := read(Path(self.place))) is None:
            raise InputError(f"{self.place}/{RESULT} cannot be read")
        return result


class Sample(NamedTuple):
    name: str
    scans: list[Scan]
    """The oldest first."""

    @property
    def standing(self) -> Scan:
        """The latest that is not void, if there is one."""
        for scan in reversed(self.scans):
            if scan.head["verdict"] != "void":
                return scan
        return self.scans[-1]

    def at(self, time: str | None) -> Scan:
        if time is None:
            return self.standing
        for scan in self.scans:
            if scan.head["time"] == time:
                return scan
        times = ", ".join(scan.head["time"] for scan in self.scans[-5:])
        raise InputError(f"{self.name!r} has no scan of {time[:40]!r}; it has {times}")


class Register:
    def __init__(self, folder: Path, config: ScanConfig) -> None:
        self.folder, self.config = folder, config
        self.unreadable: list[str] = []
        self._criteria = {is_standard: self._wanted(is_standard) for is_standard in (False, True)}

    def samples(self) -> list[Sample]:
        """In order of their IDs."""
        found, self.unreadable = defaultdict(list), []
        for path in _subfolders(str(self.folder)):
            for scan in self._scans_in(path):
                found[scan.head["sample"]].append(scan)
        return [_sample(name, found[name]) for name in sorted(found)]

    def find(self, name: str) -> Sample | None:
        scans = self._scans_in(str(self.folder / folder_name(name)))
        own = [scan for scan in scans if scan.head["sample"] == name]
        return _sample(name, own) if own else None

    def sample(self, name: str) -> Sample:
        if found := self.find(name):
            return found
        samples = {each.name: each for each in self.samples()}
        if name not in samples:
            raise InputError(unknown("sample", name, samples))
        return samples[name]

    def standard(self, until: str = "9999") -> Standard | None:
        """From the standard's last scan until then that is not void."""
        sample = self.find(self.config.standard) if self.config.standard else None
        scans = [
            read(Path(scan.place))
            for scan in [
                each
                for each in (sample.scans if sample else ())
                if each.head["verdict"] != "void" and each.head["time"] <= until
            ][-2:]
        ]
        if not scans or scans[-1] is None:
            return None
        return Standard.of(self.config, scans[-1], scans[0] if scans[1:] else None)

    def is_outdated(self, head: Head) -> bool:
        """Whether it was judged by other limits or ranges than the configuration now has."""
        parts = {"": head, **head.get("regions", {})}
        criteria = (
            {name: (each["range"], _limits(each["checks"])) for name, each in parts.items()},
            head["relative_to"],
            head.get("temperature_correction"),
            head["standard"],
        )
        wanted = self._criteria[head["sample"] == self.config.standard]
        return head["verdict"] != "void" and criteria != wanted

    def row(self, sample: Sample, keys: Sequence[str] | None = None) -> dict[str, Any]:
        """As `samples --json` gives it, or with only those `keys`. A void scan has no figures."""
        head = cast(dict[str, Any], sample.standing.head)
        row = {
            "sample": sample.name,
            "verdict": head["verdict"],
            "time": head["time"],
            "scans": len(sample.scans),
            "outdated": self.is_outdated(cast(Head, head)),
        }
        if head["verdict"] == "void":
            head = {key: head.get(key) for key in (*_SAID, "reasons")}
        if keys is not None:
            return row | dict(zip(keys, map(head.get, keys), strict=True))
        keys = *_SAID, *_FIGURES, *_OF_A_MAP * self.config.is_map, "reasons"
        row.update(zip(keys, map(head.get, keys), strict=True))
        row["regions"] = head.get("regions", {})
        return row

    def _wanted(self, is_standard: bool) -> tuple[object, ...]:
        config = self.config
        return (
            {
                name: (covered(config, each.range), each.limits.given(is_standard))
                for name, each in config.parts.items()
            },
            None if config.relative_to is None else as_json(config.relative_to),
            config.temperature and config.temperature.model_dump(),
            config.standard,
        )

    def _scans_in(self, folder: str) -> Iterator[Scan]:
        for place in (folder, *_subfolders(folder, dated=True)):
            try:
                yield Scan(_head(f"{place}/{RESULT}"), place)
            except (FileNotFoundError, NotADirectoryError):
                continue
            except (OSError, ValueError, LookupError, TypeError):
                self.unreadable.append(f"{place}/{RESULT}")


def matching(samples: Iterable[Sample], search: str = "", lot: str | None = None) -> list[Sample]:
    """Those of the lot whose ID, operator, lot or comment holds every word of the search."""

    def matches(head: Head) -> bool:
        said = (head.get(key) for key in Details.__annotations__)
        text = " ".join([head["sample"], *map(str, filter(None, said))]).casefold()
        return lot in (None, head.get("lot") or "") and all(word in text for word in words)

    words = search.casefold().split()
    if not words and lot is None:
        return list(samples)
    return [sample for sample in samples if matches(sample.standing.head)]


def _sample(name: str, scans: list[Scan]) -> Sample:
    return Sample(name, sorted(scans, key=lambda scan: scan.head["time"]) if scans[1:] else scans)


def _limits(checks: Iterable[Any]) -> dict[str, float]:
    return {check["figure"]: check["limit"] for check in checks}


def _subfolders(folder: str, dated: bool = False) -> list[str]:
    """Batches and earlier judgements have an @ in their names, as no sample's folder can."""
    try:
        names = os.listdir(folder)  # noqa: PTH208, since paths as objects would double the time
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [f"{folder}/{n}" for n in names if (not dated or n[0].isdigit()) and "@" not in n]


def _head(path: str) -> Head:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        text = os.read(descriptor, _CHUNK)
        while len(text) % _CHUNK == 0 and (more := os.read(descriptor, _CHUNK)):
            text += more
    finally:
        os.close(descriptor)
    end = text.find(_LONG_LISTS)
    head = from_json(text[:end] + b"}") if end > 0 and text.endswith(b"\n}\n") else {}
    if "revisit_at" not in head:  # it has been saved in another layout
        head = from_json(text)
    texts = isinstance(head["sample"], str) and isinstance(head["time"], str)
    if not (texts and head.keys() >= Head.__required_keys__ and head["verdict"] in _STANDINGS):
        raise ValueError("not a result")
    return cast(Head, head)

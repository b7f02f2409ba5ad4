"""What has been done so far, kept on disk so that a crash loses next to nothing."""

import hashlib
import json
import os
import time
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from daq.config import DetectorConfig
from daq.config.scan import ScanConfig
from daq.scan.line_fitter import Signatures
from daq.scan.sequence import settled
from daq.scan.visit import Visit, as_entry, from_entry

UNFINISHED = "unfinished.jsonl"
_RESUMABLE_S = 86_400  # later, the sample may well have been worked on
JUDGING = {
    "limits",
    "range",
    "standard",
    "standard_every_s",
    "max_dwell_s",
    "regions",
    "temperature",
}
"""Keys that may be edited while a scan is interrupted."""

_SIGNATURES = TypeAdapter(Signatures)


class ResumeLog:
    """A file of JSON lines. The first is a digest of what the others depend on."""

    def __init__(self, path: Path, *premises: object) -> None:
        self.path = path
        self._digest = hashlib.sha256(json.dumps(premises).encode()).hexdigest()

    def read(self) -> list[Any] | None:
        """None unless there is a log with the same premises. A torn line is passed over."""
        try:
            lines = self.path.read_bytes().splitlines()
        except FileNotFoundError:
            return None
        if lines[:1] != [json.dumps(self._digest).encode()]:
            return None
        entries = []
        for line in lines[1:]:
            try:
                entries.append(json.loads(line))
            except ValueError:
                continue
        return entries

    def begin(self) -> None:
        """Start afresh. An earlier log holds counts that exist nowhere else, so it is kept."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        if self.path.exists():
            self.path.rename(self.path.with_name(f"abandoned-{self.path.stat().st_mtime_ns}.jsonl"))
        self._write(json.dumps(self._digest))

    def append(self, entry: object) -> None:
        # The break comes first, to part the entry from a line that a crash has torn.
        self._write("\n" + json.dumps(entry, separators=(",", ":")))

    def _write(self, text: str) -> None:
        with self.path.open("a") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())


class VisitLog(ResumeLog):
    """The visits of one sample's unfinished scan."""

    def __init__(self, folder: Path, config: ScanConfig, detector: DetectorConfig) -> None:
        # A port's name may change with the very fault that interrupted the scan.
        scan = config.model_dump(mode="json", exclude=JUDGING | {"stage"})
        stage = config.stage.driver, config.stage.origin
        super().__init__(folder / UNFINISHED, scan, stage, detector.zero_channel)
        self._config = config

    def open(self, fresh: bool) -> tuple[list[Visit], Signatures]:
        """The visits to carry on from, and the lines as they were known."""
        entries = None if fresh else self.read()
        if entries is None or time.time() - self.path.stat().st_mtime > _RESUMABLE_S:
            self.begin()
            return [], (None, None)
        visits: list[Visit] = []
        leg = None
        for entry in entries:
            if entry["leg"] != leg:
                visits, leg = settled(self._config, visits), entry["leg"]
            visits.append(from_entry(entry))
        signatures = entries[-1]["signatures"] if entries else (None, None)
        return settled(self._config, visits), _SIGNATURES.validate_python(signatures)

    def add(self, visit: Visit, signatures: Signatures) -> None:
        self.append(as_entry(visit) | {"signatures": _SIGNATURES.dump_python(signatures)})

"""The spectra that `count` has saved, by their names."""

import re
from datetime import UTC, datetime
from itertools import count
from pathlib import Path

from daq.errors import InputError

_NAME = re.compile(r"([0-9]{8}T[0-9]{6}Z)(?:-([0-9]{1,6}))?\.(?:spe|n42|csv)")


class SavedCounts:
    def __init__(self, data_dir: Path, detector: str) -> None:
        self.folder = data_dir / "spectra" / detector

    def new_path(self, end: float, suffix: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        stamp = f"{datetime.fromtimestamp(end, UTC):%Y%m%dT%H%M%SZ}"
        paths = (self.folder / f"{stamp}{f'-{n}' * (n > 1)}.{suffix}" for n in count(1))
        return next(path for path in paths if not path.exists())

    def ends(self) -> dict[str, float]:
        """When each ended, the newest first."""
        named = filter(None, (_NAME.fullmatch(path.name) for path in self.folder.glob("*")))
        ordered = sorted(named, key=lambda name: (name[1], int(name[2] or 1)), reverse=True)
        return {name[0]: datetime.fromisoformat(name[1]).timestamp() for name in ordered}

    def path(self, name: str) -> Path:
        if not (_NAME.fullmatch(name) and (self.folder / name).is_file()):
            raise InputError(f"{self.folder.name} has no saved count {name[:40]!r}")
        return self.folder / name

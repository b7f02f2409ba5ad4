"""Which files match a pattern, and which of them have changed. It only ever looks.

A network share may send no events, so it polls. Looking at every file takes long in a large folder,
so that is done seldom. In between, only folders that have changed and recent files are looked at.
"""

import fnmatch
import glob
import os
import re
import stat
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

_RECENT_FILES = 64
_SWEEP_SHARE = 0.02
"""Of the time goes into looking at every file."""
_LONGEST_SWEEP_GAP_S = 300.0
_ANY_DEPTH = "**"

Signature = tuple[int, int, int]
"""Size, and the times of modification and of change in nanoseconds."""


def signature(path: str) -> Signature | None:
    """None unless it is a file."""
    try:
        found = os.stat(path)  # noqa: PTH116
    except OSError:
        return None
    if not stat.S_ISREG(found.st_mode):
        return None
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


def split(address: str) -> tuple[Path, list[str]]:
    """The folder that must be there, and the pattern's parts below it."""
    path = Path(address).absolute()
    if path.is_dir():
        return path, [_ANY_DEPTH, "*"]
    # The name of a folder that exists may hold brackets.
    folder = next(p for p in path.parents if p.is_dir() or glob.escape(str(p)) == str(p))
    parts = list(path.relative_to(folder).parts)
    return folder, [*parts, "*"] if parts[-1] == _ANY_DEPTH else parts


@dataclass(slots=True)
class _Folder:
    levels: frozenset[int]
    """The parts of the pattern that its entries may match."""
    changed: tuple[int, int] = (0, 0)
    files: dict[str, tuple[int, Signature]] = field(default_factory=dict)
    """By path, each with its inode."""


class Watch:
    def __init__(self, root: Path, parts: list[str]) -> None:
        self.root, self._parts = str(root), parts
        # Windows programs do not keep to one case. As in a shell, * matches no hidden name.
        self._names = [
            re.compile(r"(?!\.)" * (part[0] != ".") + fnmatch.translate(part), re.IGNORECASE)
            for part in parts
        ]
        self._folders = {self.root: _Folder(self._with_any_depth({0}))}
        self._recent: dict[str, None] = {}
        self._sweep_at_s = 0.0

    def paths(self) -> Iterator[str]:
        return (path for folder in self._folders.values() for path in folder.files)

    def note_recent(self, path: str) -> None:
        """Programs that keep to one name write to the latest files again."""
        self._recent.pop(path, None)
        self._recent[path] = None
        if len(self._recent) > _RECENT_FILES:
            del self._recent[next(iter(self._recent))]

    def look(self) -> Iterator[tuple[str, Signature | None] | None]:
        """Each file that is new, changed or gone. None is a chance to do something else.

        Raises OSError if the root cannot be listed.
        """
        sweeping, spent_s, began_s = time.monotonic() >= self._sweep_at_s, 0.0, time.monotonic()
        waiting = list(self._folders)
        for name in waiting:
            for change in self._look_in(name, sweeping, waiting):
                spent_s += time.monotonic() - began_s
                yield change
                began_s = time.monotonic()
        if sweeping:
            spent_s += time.monotonic() - began_s
            self._sweep_at_s = time.monotonic() + min(spent_s / _SWEEP_SHARE, _LONGEST_SWEEP_GAP_S)
            return
        for path in list(self._recent):
            files = self._folders.get(str(Path(path).parent), _Folder(frozenset())).files
            if path in files and (now := signature(path)) and now != files[path][1]:
                files[path] = files[path][0], now
                yield path, now

    def _look_in(
        self, name: str, sweeping: bool, waiting: list[str]
    ) -> Iterator[tuple[str, Signature | None] | None]:
        folder, present = self._folders[name], set()
        try:
            found = os.stat(name)  # noqa: PTH116
            if not sweeping and (found.st_mtime_ns, found.st_ctime_ns) == folder.changed:
                yield None
                return
            with os.scandir(name) as entries:
                for number, entry in enumerate(entries):
                    path = entry.path
                    present.add(path)
                    inode, before = folder.files.get(path, (None, None))
                    if inode is None and not self._is_wanted(entry, folder, waiting):
                        continue
                    if (sweeping or inode != entry.inode()) and (now := signature(path)):
                        folder.files[path] = entry.inode(), now
                        if now != before:
                            yield path, now
                    if not number % 100:
                        yield None
            folder.changed = found.st_mtime_ns, found.st_ctime_ns
        except OSError:
            if name == self.root:
                raise
            del self._folders[name]
            present = set()
        for path in folder.files.keys() - present:
            del folder.files[path]
            yield path, None

    def _is_wanted(self, entry: os.DirEntry[str], folder: _Folder, waiting: list[str]) -> bool:
        """A folder in which files may match is added to those that are watched."""
        last = len(self._parts) - 1
        if not entry.is_dir():
            return last in folder.levels and self._names[last].match(entry.name) is not None
        matching = [at for at in folder.levels - {last} if self._names[at].match(entry.name)]
        # A link could lead round in a circle.
        levels = {at + 1 for at in matching if self._parts[at] != _ANY_DEPTH}
        levels |= {
            at for at in matching if self._parts[at] == _ANY_DEPTH and not entry.is_symlink()
        }
        if levels and entry.path not in self._folders:
            self._folders[entry.path] = _Folder(self._with_any_depth(levels))
            waiting.append(entry.path)
        return False

    def _with_any_depth(self, levels: set[int]) -> frozenset[int]:
        """`**` may also stand for no folder at all."""
        for at, part in enumerate(self._parts):
            if at in levels and part == _ANY_DEPTH:
                levels.add(at + 1)
        return frozenset(levels)

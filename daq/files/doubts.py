"""What a reader had to leave out or guess, gathered for whoever knows the file's name."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MOST = 10
_noted: ContextVar[list[str]] = ContextVar("doubts")


@contextmanager
def gathered() -> Iterator[list[str]]:
    doubts: list[str] = []
    token = _noted.set(doubts)
    try:
        yield doubts
    finally:
        _noted.reset(token)


def note(doubt: str) -> None:
    doubts = _noted.get([])
    if doubt not in doubts and len(doubts) < _MOST:
        doubts.append(doubt)


def unreadable(what: str, text: object) -> None:
    note(f"its {what}, {' '.join(str(text)[:80].split())!r}, cannot be read and is left out")


def abound() -> bool:
    return len(_noted.get([])) >= _MOST

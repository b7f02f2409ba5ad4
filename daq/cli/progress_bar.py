"""Progress over many files, on standard error, out of the way of the results."""

import sys
from typing import Self, TextIO

_MANY_FILES = 10
_BAR_WIDTH = 30
_ERASE_LINE = "\r\x1b[K"


class ProgressBar:
    """A bar on a terminal; elsewhere a line for each tenth of many files."""

    def __init__(self, total: int, noun: str = "files") -> None:
        self._total, self._done, self._noun = total, 0, noun
        self._has_bar = total > 1 and sys.stderr.isatty()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._erase()

    def output(self, text: str) -> None:
        self._write(sys.stdout, text)

    def complain(self, message: str) -> None:
        self._write(sys.stderr, f"mca-daq: {message}\n")

    def advance(self) -> None:
        if self._done == self._total:
            return
        self._done += 1
        new_tenth = 10 * self._done // self._total > 10 * (self._done - 1) // self._total
        logged = new_tenth and self._total >= _MANY_FILES and not self._has_bar
        self._write(sys.stderr, f"{self._done}/{self._total} {self._noun}\n" if logged else "")

    def _write(self, stream: TextIO, text: str) -> None:
        self._erase()
        # Neither a file name that is not Unicode nor an ASCII terminal may lose a result.
        encoding = stream.encoding or "utf-8"
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()
        if self._has_bar:
            bar = "#" * (_BAR_WIDTH * self._done // self._total)
            sys.stderr.write(f"[{bar:{_BAR_WIDTH}}] {self._done}/{self._total} {self._noun}")
            sys.stderr.flush()

    def _erase(self) -> None:
        if self._has_bar:
            sys.stderr.write(_ERASE_LINE)
            sys.stderr.flush()

"""The text that firmware 4 prints: histograms in two layouts, among messages and event lists."""

import re
from collections import deque

import numpy as np

from daq.spectrum import Counts

CHANNELS = 4096
COUNT_WRAP = 1 << 32
DUMP_HEADING = "Pulse height histogram:"

_LONGEST_LINE = 11 * CHANNELS + 64
_PUSHED = re.compile(rb"(?:\d{1,10};){%d}" % CHANNELS)
_NUMBER = re.compile(r"-?\d{1,10}(\.\d+)?")


class TextDecoder:
    """Yields each histogram as an array, and each of the shell's messages as a string."""

    def __init__(self) -> None:
        self.buffer = b""
        self.dump: list[bytes] | None = None
        self.pushed = 0
        """How many histograms have come in one line, which is how the device pushes them."""

    def feed(self, data: bytes) -> list[Counts | str]:
        *lines, rest = (self.buffer + data).split(b"\n")
        # A line that is too long must stay spoilt, or its tail might pass for a histogram.
        self.buffer = rest if len(rest) <= _LONGEST_LINE else b"?"
        items: list[Counts | str] = []
        for line in lines:
            line = line.strip().lstrip(b"> ")
            if self.dump is not None:
                if line.isdigit() and len(line) <= 10 and len(self.dump) < CHANNELS:
                    self.dump.append(line)
                    continue
                # A pushed line may land between two lines of a dump.
                if not line.endswith(b";") and (line or self.dump):
                    if len(self.dump) == CHANNELS and not line.isdigit():
                        items.append(np.array(self.dump, np.int64))
                    self.dump = None
            if line.startswith((b"[#] ", b"[!] ")):
                items.append(message := line[4:].decode(errors="replace"))
                if message == DUMP_HEADING:
                    self.dump = []
            elif _PUSHED.fullmatch(line):
                self.pushed += 1
                items.append(np.array(line.split(b";")[:-1], np.int64))
        return items


class Witnesses:
    """Vouches for a histogram only if it lies between the one before it and the one after.

    The text has no checksum. One wrong digit would else be a spike, or pass for a reset and
    have every count taken twice.
    """

    def __init__(self) -> None:
        self.recent: deque[tuple[Counts, float]] = deque(maxlen=3)

    def add(self, counts: Counts, arrived_s: float) -> tuple[Counts, float] | None:
        """The previous histogram and its time, if this one bears it out."""
        if self.recent and (counts < self.recent[-1][0]).any():
            self.recent.clear()
        self.recent.append((counts, arrived_s))
        return self.recent[1] if len(self.recent) == 3 else None


def leading_number(text: str) -> float | None:
    return float(match[0]) if (match := _NUMBER.match(text.strip())) else None

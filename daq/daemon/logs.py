"""Logs that read well in a terminal and in the journal, and do not repeat themselves."""

import logging
import os
import sys
from collections import OrderedDict
from dataclasses import dataclass

_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_BURST = 3
_FIRST_QUIET_S = 60.0
_LAST_QUIET_S = 3600.0
_REMEMBERED = 4096


@dataclass(slots=True)
class _Repeats:
    until: float
    quiet_s: float = _FIRST_QUIET_S
    seen: int = 0


class Unrepeated(logging.Filter):
    """Lets the same words through a few times, then ever more rarely and with a count."""

    def __init__(self) -> None:
        super().__init__()
        self._recent: OrderedDict[str, _Repeats] = OrderedDict()
        self._swept = 0.0

    def filter(self, record: logging.LogRecord) -> bool:
        text, now = record.getMessage(), record.created
        if abs(now - self._swept) > _FIRST_QUIET_S:
            self._sweep(now)
        repeats = self._recent.setdefault(text, _Repeats(now + _FIRST_QUIET_S))
        self._recent.move_to_end(text)
        if len(self._recent) > _REMEMBERED:
            self._recent.popitem(last=False)
        repeats.seen += 1
        burst = 1 if record.exc_info else _BURST
        if repeats.until - repeats.quiet_s - 1 <= now < repeats.until:
            return repeats.seen <= burst
        if (left_out := repeats.seen - 1 - burst) > 0:
            record.msg, record.args = f"{text} (and {left_out} times before)", ()
            quiet_s = min(2 * repeats.quiet_s, _LAST_QUIET_S)
            self._recent[text] = _Repeats(now + quiet_s, quiet_s, burst)
        else:
            self._recent[text] = _Repeats(now + _FIRST_QUIET_S, seen=1)
        return True

    def _sweep(self, now: float) -> None:
        """Most texts come only once, since they hold a figure or a time."""
        self._swept = now
        for text, repeats in list(self._recent.items()):
            if repeats.seen == 1 and repeats.until <= now:
                del self._recent[text]


class _ForTheJournal(logging.Formatter):
    """The journal adds the time itself, and reads the priority from each line's start."""

    def format(self, record: logging.LogRecord) -> str:
        priority = _PRIORITIES.get(record.levelno, 2)
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())


def _in_the_journal() -> bool:
    stream = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def configure(verbose: bool = False, handler: logging.Handler | None = None) -> None:
    if handler is None:
        handler = logging.StreamHandler()
        plain = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
        handler.setFormatter(_ForTheJournal() if _in_the_journal() else plain)
    else:
        handler.setFormatter(logging.Formatter("%(message)s"))
    handler.addFilter(Unrepeated())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for name in ("daq", "daq_drivers"):
        logging.getLogger(name).setLevel(logging.DEBUG if verbose else logging.INFO)
    # The link explains each failure of the client once, in its own words.
    logging.getLogger("mqtt").setLevel(logging.CRITICAL)

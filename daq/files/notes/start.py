"""The start in a header, among its other dates."""

import re
from datetime import datetime

from daq.files import dates
from daq.files.text import GAP

_START = (
    r"start(?:ed|ing)?(?:[ _]?(?:date|time|zeit|datum|tijd|at|on)|[ _/&]|and)*|"
    r"(?:mess)?beginn?|début|inicio|início|inizio|начало|开始时间|開始(?:日時|時刻)"
)
_ANY_DATE = (
    r"(?:date|time|datum|uhrzeit|zeit|fecha|hora|heure|data|дата|время|日期|日時|measured|acquired)"
    r"(?:[ _/&]|and|time|stamp|of|on|at|measurement|acquisition|измерения)*"
)
_NOT_THE_START = (
    r"(?i)[ck]alib|\b(?:ende?|stop\w*|fin|finish\w*|ref\w*|sampl\w*|saved?|export\w*|print\w*|"
    r"written|channel|live|real|dead)\b|(?:end|stop|save)_?(?:time|date)"
)
_YEAR_OR_DATE = re.compile(
    r"[0-9]{1,4}([./-])\w{1,9}\1[0-9]{2}|(?<![0-9.])(?:19|20)[0-9]{2}(?![.0-9])"
)
_UP_TO_THE_CLOCK = re.compile(
    r".*?[0-9]:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?(?i: ?[ap]\.?m\b\.?)?"
    r"(?: ?(?:Z|[A-Z]{2,3}T|UTC)\b)?(?: ?[-+][0-9]{1,2}(?::?[0-9]{2})?)?(?: [0-9]{4}\b)?"
)
_POSIX_TIME = re.compile(r"1[0-9]{9}(?:\.[0-9]+)?")


def read(lines: list[str]) -> datetime | None:
    """The date and the time of day may stand on two lines."""
    starts = _values(lines, _START)
    if posix := next(filter(_POSIX_TIME.fullmatch, starts), None):
        return dates.after(dates.NO_START, float(posix))
    values = starts + _values(lines, _ANY_DATE)
    if (text := next(filter(_YEAR_OR_DATE.search, values), None)) is None:
        return None
    if not dates.CLOCK.search(text):
        text = f"{text} {next(filter(dates.CLOCK.match, values), '')}"
    if (whole := _UP_TO_THE_CLOCK.match(text)) and _YEAR_OR_DATE.search(whole[0]):
        text = whole[0]
    return dates.parse_start(text, header="\n".join(lines))


def _values(lines: list[str], key: str) -> list[str]:
    pattern = re.compile(rf"(?i)(?<![^\W_])(?:{key})(?: ?\([^)]*\))?(?![^\W\d]){GAP}")
    values = []
    for line in lines:
        if found := pattern.search(line):
            # The label runs from the last number before the key to the first mark after it.
            before = re.split("[0-9]", line[: found.start()])[-1]
            label = before + re.split("[0-9:=,;\t]", line[found.start() :])[0]
            if not re.search(_NOT_THE_START, label):
                values.append(re.sub('[;"\t]', " ", line[found.end() :]).strip(", "))
    return values

"""The counting times in a header, in the words and units that programs use."""

import re

from daq.files import dates, doubts, fields
from daq.files.text import GAP

UNITS_S = {
    r"ms|msecs?|milliseconds?": 1e-3,
    r"s|secs?|se[ck][ou]nd\w*|sek|segundos?|с|сек|秒": 1,  # noqa: RUF001
    r"m|mins?|minut\w*|мин|分": 60,
    r"h|hrs?|hours?|std|ч": 3600,
    r"d|days?": 86_400,
}
_UNIT = rf"(?:{'|'.join(UNITS_S)})(?![^\W\d])"
_AMOUNT = r"[0-9]+(?::[0-9]+){1,2}(?:[.,][0-9]+)?|[0-9]+(?:[.,][0-9]+)*(?:e[-+]?[0-9]+)?"
_PART = re.compile(rf"({_AMOUNT})(?![0-9/:.-])(?:{GAP}({_UNIT}) ?)?", re.IGNORECASE)
_LIVE = (
    r"live[ _-]?(?:time(?: when finished)?|zeit)|\bt?live|lebend?s?zeit|temps (?:actif|vif)|"
    r"ti?empo vivo|czas żywy|живое время|活时间|ライブタイム"
)
_REAL = (
    r"(?:real|true|clock)[ _-]?(?:time(?: when finished)?|zeit)|\bt?real|echtzeit|temps r[ée]el|"
    r"ti?empo reale?|czas rzeczywisty|реальное время|实时间|リアルタイム"
)
_MEASURED = (
    r"(?:measure(?:ment|d)?|measuring|acq(?:uisition)?|elapsed|count(?:ing)?|total|run|exposure)"
    r"[ _-]?time|duration|mess(?:zeit|dauer)|meettijd|durée|duración|durata|время измерения|"
    r"测量时间|測定時間|^\W*(?=minutes|seconds)"
)


def live_s(lines: list[str]) -> float | None:
    return _time_s(lines, _LIVE)


def real_s(lines: list[str]) -> float | None:
    return _time_s(lines, _REAL) or _time_s(lines, _MEASURED)


def _time_s(lines: list[str], key: str) -> float | None:
    """A time with its unit before or after it, or in several units."""
    pattern = (
        rf"(?i)(?:{key})(?:[\s,/_]*(?:in )?[(\[]?({_UNIT})[)\]]?)?(?: ?\([hms:]+\))?{GAP}(?:PT)?"
    )
    for line in lines:
        if (found := re.search(pattern, line)) is None:
            continue
        rest = line[found.end() :]
        # "Acquisition time" may be a start.
        if not rest[:1].isdigit() or (key is _MEASURED and _is_a_moment(found[0], rest)):
            continue
        if (seconds := _duration_s(rest, found[1])) is not None:
            return fields.seconds(seconds)
        doubts.unreadable("counting time", rest)
    return None


def _is_a_moment(key: str, value: str) -> bool:
    date = re.match(r"[0-9]+([./-])\w+\1[0-9]", value)
    return bool(date or (dates.CLOCK.match(value) and re.search("(?i)acq|meas", key)))


def _duration_s(text: str, unit: str | None) -> float | None:
    seconds, at, last_s = None, 0, float("inf")
    while part := _PART.match(text, at):
        name = "s" if ":" in part[1] else unit or part[2] or ("s" if seconds is None else "")
        unit_s = next(
            (s for names, s in UNITS_S.items() if re.fullmatch(names, name, re.I)), last_s
        )
        values = [fields.number(word) for word in _without_grouping(part[1]).split(":")]
        if unit_s >= last_s or None in values:
            break
        amount = sum((value or 0) * 60**power for power, value in enumerate(reversed(values)))
        seconds, at, last_s = (seconds or 0) + amount * unit_s, part.end(), unit_s
    return seconds


def _without_grouping(amount: str) -> str:
    """In 1,072.91 and 1.072,91 the last mark is the decimal one."""
    if "." in amount and "," in amount:
        return amount.replace("," if amount.rfind(".") > amount.rfind(",") else ".", "")
    return amount

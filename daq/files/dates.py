"""Dates and times as programs write them. One that names no zone is left without one."""

import re
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import Any, Literal

from daq.files import doubts

Order = Literal["DMY", "MDY", "YMD"]

NO_START = datetime(1970, 1, 1, tzinfo=UTC)
"""What stands where a format demands a start and none is known."""

_MONTH = r"[^\W\d]{3,9}\.?"
DATE = re.compile(
    rf"[0-9]{{1,4}}(?:([./-])\w{{1,9}}\1| (?:{_MONTH}|[0-9]{{1,2}}) )[0-9]{{2}}"
    rf"|{_MONTH} [0-9]{{1,2}},? [0-9]{{4}}"
)
"""What looks like one, among the cells of a table."""
CLOCK = re.compile(r"(?<![0-9])[0-9]{1,2}[:h時时][0-9]{2}")
_NUMERIC = re.compile(r"(?<![0-9./-])([0-9]{1,2})([./-]) ?([0-9]{1,2})\2 ?[0-9]{2}")
_DOTTED_CLOCK = re.compile(r"(?<=[0-9] )([0-9]{1,2})\.([0-9]{2})\.([0-9]{2})$")
_ZONE_BY_OFFSET = re.compile(r"(?:GMT|UTC) ?([-+])([0-9]{1,2}):?([0-9]{2})?\b")
_NO_DATE = re.compile(r"[^1-9]*|(?:0?1[./-]){2}(?:19)?70[ 0:]*|1970-01-01[ T0:.Z+]*")
_LANGUAGES = "en de fr es it pt nl sv da nb fi pl cs sk sl hu ro el tr ru uk bg ja zh ko"
_MONTHS = 12
_MAX_LENGTH = 100
_YEARS = range(1950, 2200)


def parse_start(text: str, day_first: bool | None = None, header: str = "") -> datetime | None:
    """`day_first` is the format's custom, if it has one. The dates in `header` may overrule it."""
    text = " ".join(text[:_MAX_LENGTH].replace("\0", " ").split())
    if _NO_DATE.fullmatch(text):
        return None
    try:
        start: datetime | None = datetime.fromisoformat(text)
    except ValueError:
        start = None if doubts.abound() else _parse(text, _order(text, day_first, header))
    if start is None or start.year not in _YEARS:
        doubts.unreadable("start", text)
        return None
    return start


def after(epoch: datetime, seconds: float | None) -> datetime | None:
    """The time that a counter gives, if it is a likely one."""
    if not seconds or abs(seconds) > 1e11:
        return None
    try:
        start = epoch + timedelta(seconds=seconds)
    except OverflowError:
        return None
    return start if start.year in _YEARS else None


def in_utc(start: datetime | None) -> datetime | None:
    """One that names no zone is taken to be in UTC."""
    if start is None:
        return None
    return start.astimezone(UTC) if start.tzinfo else start.replace(tzinfo=UTC)


def _order(text: str, day_first: bool | None, header: str) -> Order:
    if (own := _NUMERIC.search(text)) is None:
        if re.match(r"\D*[0-9]{4}\D+[0-9]{1,2}\D", text):
            return "YMD"
        return "DMY" if text[0].isdigit() else "MDY"
    first, mark, second = int(own[1]), own[2], int(own[3])
    # With dots the day comes first, and another date could be a time of day.
    others = [(int(a), int(b)) for a, other, b in _NUMERIC.findall(header) if other == mark != "."]
    for pairs in ([(first, second)], others):
        proofs = {a > _MONTHS for a, b in pairs if min(a, b) <= _MONTHS < max(a, b) <= 31}
        if len(proofs) == 1:
            return "DMY" if proofs.pop() else "MDY"
    if mark == ".":
        return "DMY"
    if day_first is None:
        day_first = mark == "-"
        if first != second and not re.search(r"(?i)[0-9] ?[ap]m\b", text):
            taken = "day" if day_first else "month"
            doubts.note(f"its start, {text!r}, is taken to have the {taken} first")
    return "DMY" if day_first else "MDY"


def _parse(text: str, order: Order) -> datetime | None:
    # Java's GMT+0100 is east of Greenwich, where POSIX and dateutil would have it west.
    text = _ZONE_BY_OFFSET.sub(lambda zone: f"{zone[1]}{zone[2]:0>2}{zone[3] or '00'}", text)
    text = _DOTTED_CLOCK.sub(r"\1:\2:\3", re.sub(r",(?![0-9]{1,3}\b)|(?<![0-9]),", " ", text))
    try:
        return _in_english(text, order)
    except (ValueError, ArithmeticError):
        pass
    try:
        start: datetime | None = _any_language(order).get_date_data(text).date_obj
    except (ValueError, ArithmeticError):
        return None
    return start


def _in_english(text: str, order: Order) -> datetime:
    """The quick way: the other library takes half a second to start."""
    from dateutil import parser

    def zone(name: str | None, offset_s: int | None) -> Any:
        if (name and offset_s is None) or abs(offset_s or 0) >= 86_400:
            raise ValueError(name)
        return offset_s

    one: datetime
    one, other = (
        parser.parse(
            text, default=default, dayfirst=order == "DMY", yearfirst=order == "YMD", tzinfos=zone
        )
        for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
    )
    if one != other:
        raise ValueError("a part of the date is missing")
    # Two digits of a year stand for a time that has passed.
    return one.replace(year=one.year - 100) if one.year > 2068 else one


@cache
def _any_language(order: Order) -> Any:
    from dateparser.date import DateDataParser

    settings: Any = {"STRICT_PARSING": True, "PARSERS": ["absolute-time"], "DATE_ORDER": order}
    return DateDataParser(_LANGUAGES.split(), try_previous_locales=False, settings=settings)

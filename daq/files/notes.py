"""What the lines above and below a table say of its spectrum."""

import re
from dataclasses import dataclass, replace
from datetime import datetime

from daq.files import fields
from daq.spectrum import Spectrum

_SIGNATURE = "mca-daq spectrum 1"
_GAP = r"""[\s:=,;|"']*+"""
_UNIT = r"ms|s|secs?|seconds?|min(?:ute)?s?|h|hours?"
_AMOUNT = r"[0-9]+(?::[0-9]+){1,2}(?:\.[0-9]+)?|[0-9]+(?:[.,][0-9]+)*(?:e[-+]?[0-9]+)?"
_LIVE = r"live[ _-]?time(?:_s| when finished)?|live_s"
_REAL = r"(?:real|true|clock)[ _-]?time(?:_s| when finished)?|real_s"
_MEASURED = r"(?:measurement|measuring|acquisition|elapsed|counting)[ _-]?time|duration"
_MAX_NOTE = 1100
_MAX_NOTES = 1000


@dataclass(frozen=True, slots=True)
class Notes:
    live_s: float | None
    real_s: float | None
    start: datetime | None
    title: str
    channels: int | None
    total: int | None
    exact: bool
    """True for a file of ours."""

    def applied_to(self, spectrum: Spectrum) -> Spectrum:
        return replace(
            spectrum,
            live_s=spectrum.live_s or self.live_s,
            real_s=spectrum.real_s or self.real_s,
            start=spectrum.start or self.start,
            title=spectrum.title or self.title,
        )


def read(lines: list[str]) -> Notes:
    lines = [line[:_MAX_NOTE] for line in lines[:_MAX_NOTES]]
    title = _value(lines, r"^\W*(?:title|spectrum name)\b", ".*")
    lines = [line for line in lines if not re.search(r"preset|^\W*title", line, re.IGNORECASE)]
    start = _value(lines, r"start(?:ed|[ _]?(?:time|date))?\b", ".*")
    size = r"conversion gain|(?:number of |no\.? of |^\W*)channels"
    channels = _value(lines, size, r"""[0-9]{1,9}(?=[\s,;"]*$)""")
    total = _value(lines, "total_counts", "[0-9]{1,30}")
    return Notes(
        _time_s(lines, _LIVE),
        _time_s(lines, _REAL) or _time_s(lines, _MEASURED, clock=False),
        fields.parse_start(re.sub('[;"]', " ", start)),
        title.rstrip(',;" \t'),
        int(channels) if channels else None,
        int(total) if total else None,
        any(_SIGNATURE in line for line in lines),
    )


def _value(lines: list[str], key: str, value: str) -> str:
    matches = (re.search(f"(?:{key}){_GAP}({value})", line, re.IGNORECASE) for line in lines)
    return next((match[1] for match in matches if match), "")


def _time_s(lines: list[str], key: str, clock: bool = True) -> float | None:
    """A time with its unit before or after it. `clock` allows 1:02:03, which could be a start."""
    unit_first = rf"(?:[\s,/]*[(\[]?({_UNIT})\b[)\]]?)?"
    pattern = rf"(?:{key}){unit_first}{_GAP}(?:PT)?({_AMOUNT})(?![0-9/:.-])(?:{_GAP}({_UNIT})\b)?"
    for line in lines:
        match = re.search(pattern, line, re.IGNORECASE)
        if match is None or (":" in match[2] and not clock):
            continue
        amount = 0.0
        for part in _without_grouping(match[2]).split(":"):
            amount = 60 * amount + (fields.number(part) or 0.0)
        unit = (match[1] or match[3] or "s").lower()
        unit_s = 1e-3 if unit == "ms" else {"s": 1, "m": 60, "h": 3600}[unit[0]]
        return fields.seconds(amount * unit_s)
    return None


def _without_grouping(amount: str) -> str:
    """In 1,072.91 and 1.072,91 the last mark is the decimal one."""
    if "." in amount and "," in amount:
        return amount.replace("," if amount.rfind(".") > amount.rfind(",") else ".", "")
    return amount


def write(spectrum: Spectrum) -> list[str]:
    values = {
        # In a spreadsheet, a delimiter would start a cell that could be taken for a formula.
        "title": re.sub(r'[,;]([\s"]*[-+=@])', r" \1", spectrum.title),
        "start": spectrum.start.isoformat().replace("+00:00", "Z") if spectrum.start else "",
        "live_s": fields.decimal(spectrum.live_s) if spectrum.live_s else "",
        "real_s": fields.decimal(spectrum.real_s) if spectrum.real_s else "",
        "channels": str(len(spectrum.counts)),
        "total_counts": str(sum(spectrum.counts.tolist())),
    }
    return [f"# {_SIGNATURE}", *(f"# {key}: {value}" for key, value in values.items() if value)]

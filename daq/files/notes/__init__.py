"""What the free lines above and below the counts say of a spectrum."""

import re
from dataclasses import dataclass, replace
from datetime import datetime

from daq.files import fields, limits, scales
from daq.files.notes import scale, start, times
from daq.files.notes.scale import NotedScale
from daq.files.text import GAP
from daq.spectrum import Calibration, Spectrum

_SIGNATURE = f"{fields.SIGNATURE} spectrum 1"
_OUR_SCALE = "energy_coefficients"
_MAX_NOTE = 1100


@dataclass(frozen=True, slots=True)
class Notes:
    live_s: float | None
    real_s: float | None
    start: datetime | None
    title: str
    channels: int | None
    total: int | None
    stated: NotedScale
    exact: bool
    """True for a file of ours."""
    our_scale: Calibration | None

    @property
    def declare_a_spectrum(self) -> bool:
        return bool(self.exact or self.live_s or self.channels)

    def scale(self, channels: int, first: float = 0.0) -> Calibration | None:
        """`first` is the number that the file gives to its first channel."""
        return self.our_scale or self.stated.calibration(channels, first)

    def applied_to(self, spectrum: Spectrum) -> Spectrum:
        return replace(
            spectrum,
            live_s=spectrum.live_s or self.live_s,
            real_s=spectrum.real_s or self.real_s,
            start=spectrum.start or self.start,
            title=spectrum.title or self.title,
        )


def read(lines: list[str]) -> Notes:
    lines = [line[:_MAX_NOTE] for line in lines[: limits.MAX_NOTE_ROWS]]
    title = _value(lines, r"^\W*(?:title|spectrum name)\b", ".*")
    lines = [line for line in lines if not re.search(r"preset|^\W*title", line, re.IGNORECASE)]
    size = r"conversion gain|(?:number of |no\.? of |^\W*)channels"
    channels = _value(lines, size, r"""[0-9]{1,9}(?=[\s,;"]*$)""")
    total = _value(lines, "total_counts", "[0-9]{1,30}")
    exact = any(_SIGNATURE in line for line in lines)
    return Notes(
        times.live_s(lines),
        times.real_s(lines),
        start.read(lines),
        title.rstrip(',;" \t'),
        int(channels) if channels else None,
        int(total) if total else None,
        scale.read(lines),
        exact,
        scales.from_our_words(_value(lines, _OUR_SCALE, ".*").rstrip(",;")) if exact else None,
    )


def _value(lines: list[str], key: str, value: str) -> str:
    matches = (re.search(f"(?:{key}){GAP}({value})", line, re.IGNORECASE) for line in lines)
    return next((match[1] for match in matches if match), "")


def write(spectrum: Spectrum) -> list[str]:
    values = {
        # In a spreadsheet, a delimiter would start a cell that could be taken for a formula.
        "title": re.sub(r'[,;]([\s"]*[-+=@])', r" \1", spectrum.title),
        "start": spectrum.start.isoformat().replace("+00:00", "Z") if spectrum.start else "",
        "live_s": fields.decimal(spectrum.live_s) if spectrum.live_s else "",
        "real_s": fields.decimal(spectrum.real_s) if spectrum.real_s else "",
        _OUR_SCALE: scales.our_words(spectrum.calibration) if spectrum.calibration else "",
        "channels": str(len(spectrum.counts)),
        "total_counts": str(sum(spectrum.counts.tolist())),
    }
    return [f"# {_SIGNATURE}", *(f"# {key}: {value}" for key, value in values.items() if value)]

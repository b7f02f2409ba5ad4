"""A saved spectrum, placed in time."""

from dataclasses import dataclass
from datetime import tzinfo

from daq.spectrum import Spectrum

from .memory import digest

_SAVED_PROMPTLY_S = 1800.0


@dataclass(frozen=True, slots=True, eq=False)
class Saved:
    spectrum: Spectrum
    modified: float
    starts: tuple[float, ...]
    """In POSIX time: none if the file gives none, and two in the hour that repeats each autumn."""

    @classmethod
    def of(cls, spectrum: Spectrum, modified: float, zone: tzinfo | None) -> "Saved":
        """With no zone, a start that names none is in the machine's."""
        start, real_s = spectrum.start, spectrum.real_s or spectrum.live_s or 0.0
        if start is None:
            return cls(spectrum, modified, ())
        placed = start if start.tzinfo else start.replace(tzinfo=zone)
        starts = sorted({placed.replace(fold=fold).timestamp() for fold in (0, 1)})
        prompt = [each for each in starts if abs(each + real_s - modified) < _SAVED_PROMPTLY_S]
        return cls(spectrum, modified, tuple(prompt or starts))

    @property
    def real_s(self) -> float:
        """Zero if it is unknown. Some programs round the real time down."""
        return max(self.spectrum.real_s or 0.0, self.spectrum.live_s or 0.0)

    @property
    def start(self) -> float:
        """A file that gives none is taken to have been saved as its count ended."""
        return self.starts[0] if self.starts else self.modified - self.real_s

    @property
    def order(self) -> tuple[float, float]:
        return (self.start, self.real_s) if self.starts else (self.modified, 0.0)

    @property
    def fingerprint(self) -> str:
        """The same for a copy, under any name and in any format."""
        start = self.spectrum.start
        clock = f"{start:%Y-%m-%d %H:%M:%S}" if start else ""
        return digest(clock.encode(), self.spectrum.counts.astype("<i8").tobytes())

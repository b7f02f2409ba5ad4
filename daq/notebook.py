"""What a notebook calls: a spectrum analysed in one line, and a station's store."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from daq.acquisition import Gap
from daq.alarms import Alarm
from daq.analysis.nuclides import source_name
from daq.driver.options import unknown
from daq.errors import InputError
from daq.export.selection import Moment, Selection, period
from daq.export.spectra import summed
from daq.files import read_spectrum
from daq.report.fitted import KEPT, Fitted, Request, fit
from daq.result import Note
from daq.spectrum import Spectrum
from daq.store.history import Points
from daq.store.reader import StoreReader

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Analysis(Fitted):
    def plot(self) -> "Figure":
        """The picture of `mca-daq analyze --plot`. A notebook shows it, and `savefig` saves it."""
        from daq.report.fitted_plot import figure

        return figure(self)

    def __repr__(self) -> str:
        return f"<Analysis of {len(self.peaks)} peaks, calibration={self.calibration}>"


def analyze(
    spectrum: Spectrum | str | os.PathLike[str],
    sources: str | Iterable[str] | None = None,
    energies: Mapping[float, float] | Iterable[tuple[float, float]] | None = None,
) -> Analysis:
    """Find and fit the peaks of a spectrum or a file.

    It is calibrated by `sources`, such as "Co-60", or by `energies`, which pair rough channels with
    keV; otherwise it keeps its own scale. Raises InputError if that calibration cannot be made.
    """
    names = sources.split(",") if isinstance(sources, str) else list(sources or ())
    given = energies.items() if isinstance(energies, Mapping) else energies
    try:
        pairs = tuple((float(at), float(kev)) for at, kev in (() if given is None else given))
    except (TypeError, ValueError):
        raise InputError("energies must pair channels with keV, as in {480: 661.657}") from None
    if names and pairs:
        raise InputError("choose one of sources and energies")
    path = Path(spectrum) if isinstance(spectrum, str | os.PathLike) else None
    counted = read_spectrum(path) if path else spectrum
    if not isinstance(counted, Spectrum):
        raise InputError("give a Spectrum or the path of a file; find_peaks takes bare counts")
    result = fit(counted, Request(tuple(map(source_name, names)), pairs))
    if result.failed:
        raise InputError(result.remark.removesuffix(KEPT))
    result = replace(result, path=path)
    return Analysis(*(getattr(result, each.name) for each in fields(result)))


class Store:
    """Each call reads what is stored at that moment, whether or not the daemon runs.

    `since` and `until` are datetimes, POSIX times, or text such as "2026-03-01" and "7d".
    """

    def __init__(self, reader: StoreReader) -> None:
        self._reader = reader

    def detectors(self) -> list[str]:
        return [name for name in self._reader.detectors() if name]

    def lines(self, detector: str) -> list[str]:
        return [line.name for line in self._reader.lines(self._select(detector).detector)]

    def spectrum(
        self,
        detector: str,
        since: Moment = None,
        until: Moment = None,
        *,
        stabilized: bool = False,
        channels: int | None = None,
    ) -> Spectrum:
        """The sum, as `mca-daq export` gives it."""
        chosen = self._select(detector, since, until)
        return summed(chosen, chosen.in_force(None), stabilized, channels)[0]

    def history(
        self, detector: str, line: str, since: Moment = None, until: Moment = None
    ) -> Points:
        """A structured array with the columns of `export --history`, and POSIX times."""
        if line not in (lines := self.lines(detector)):
            raise InputError(unknown("line", line, lines))
        return self._reader.history(detector, line, *period(since, until))

    def rates(self, detector: str, since: Moment = None, until: Moment = None) -> Points:
        """Likewise: `counts`, `live_s`, `real_s`, `temperature_c` and `high_voltage_v`."""
        return self._reader.rates(*self._span(detector, since, until))

    def alarms(self, detector: str, since: Moment = None, until: Moment = None) -> list[Alarm]:
        """Each change of an alarm."""
        return [alarm for _, alarm in self._reader.alarms(*self._span(detector, since, until))]

    def gaps(self, detector: str, since: Moment = None, until: Moment = None) -> list[Gap]:
        return self._reader.gaps(*self._span(detector, since, until))

    def notes(self, detector: str, since: Moment = None, until: Moment = None) -> list[Note]:
        return self._reader.notes(*self._span(detector, since, until))

    def _span(self, detector: str, since: Moment, until: Moment) -> tuple[str, float, float]:
        chosen = self._select(detector, since, until)
        return detector, chosen.since, chosen.until

    def _select(self, detector: str, since: Moment = None, until: Moment = None) -> Selection:
        chosen = Selection(self._reader, detector, *period(since, until))
        chosen.check(configured=())
        return chosen


def open_store(data_dir: str | os.PathLike[str]) -> Store:
    """To read. It changes nothing, and needs no closing."""
    reader = StoreReader(Path(data_dir).expanduser())
    if not reader.path.is_file():
        raise InputError(f"{data_dir}: there is no {reader.path.name}; give the station's data_dir")
    return Store(reader)

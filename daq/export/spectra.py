"""The summed spectrum, with the energy scale that suits it."""

from dataclasses import replace

import numpy as np

from daq.analysis.calibration import calibrate
from daq.analysis.peak import Match, Peak
from daq.config.monitor import MonitorConfig
from daq.errors import InputError
from daq.export.selection import Selection
from daq.spectrum import Calibration, Doubles, Spectrum, iso_time
from daq.store.epochs import device_scale
from daq.store.history import Points
from daq.store.reader import StoredLine
from daq.store.spectra import Sum

_SAME_REFERENCE_FWHM = 0.1


def summed(
    selection: Selection,
    config: MonitorConfig,
    stabilized: bool,
    channels: int | None,
    latest_scale: bool = False,
) -> tuple[Spectrum, str]:
    """The spectrum, and what to tell the user of it."""
    store, name = selection.store, selection.detector
    zero_channel = config.zero_channel
    smeared: list[object] = []
    trusts_lines = config.sources or any(line.kev for line in config.lines.values())

    def followed(start: float, end: float) -> list[tuple[StoredLine, Points]]:
        histories = (
            (line, store.history(name, line.name, start, end)) for line in store.lines(name)
        )
        return [(line, points) for line, points in histories if len(points)]

    def scale_without_an_epoch(total: Sum) -> Calibration | None:
        """The first format kept no published scale, so it is made anew from the lines."""
        lines, device = followed(total.start, total.end), device_scale(total)
        smeared.extend(each for each in lines if stabilized and _was_rebased(*each, zero_channel))
        return (
            _scale(lines, stabilized, zero_channel) if trusts_lines or not device else None
        ) or device

    try:
        period = store.spectrum(
            *(name, selection.since, selection.until),
            stabilized=stabilized,
            channels=channels,
            latest_scale=latest_scale,
            fallback=scale_without_an_epoch,
        )
    except InputError as error:
        raise InputError(f"{error}, with --channels, --since or --until") from None
    if period is None:
        raise selection.nothing("counts" if channels is None else f"{channels}-channel spectra")

    spectrum = replace(period.spectrum, title=name + ", stabilized" * stabilized)
    remarks = [
        f"{int(spectrum.counts.sum()):,} counts in {spectrum.live_s:,.1f} s live, "
        f"from {iso_time(period.start)} to {iso_time(period.end)}"
    ]
    if gaps := store.gaps(name, period.start, period.end):
        missing_s = sum(min(g.end, period.end) - max(g.start, period.start) for g in gaps)
        count = f"{len(gaps)} gap{'s' * (len(gaps) > 1)}"
        remarks.append(f"{count} of {missing_s:,.1f} s in all; --events lists them")
    if stabilized and not followed(period.start, period.end):
        remarks.append("no line was followed in this period, so these are the raw counts")
    if smeared:
        remarks.append("the reference changed within this period, which smears the peaks")
    return spectrum, "\n".join([*remarks, *period.remarks])


def references(points: Points, zero_channel: float) -> Doubles:
    """The position from which each point's drift was measured."""
    gains = 1 + points["drift_percent"].astype(np.float64) / 100
    return np.asarray(zero_channel + (points["position"] - zero_channel) / gains, np.float64)


def _was_rebased(line: StoredLine, points: Points, zero_channel: float) -> bool:
    spread = np.ptp(references(points, zero_channel))
    return bool(spread > _SAME_REFERENCE_FWHM * line.reference_fwhm)


def _scale(
    lines: list[tuple[StoredLine, Points]], stabilized: bool, zero_channel: float
) -> Calibration | None:
    """Through the lines of known energy, where they lie on average in this sum."""
    matches = []
    for line, points in lines:
        if line.energy_kev:
            places = references(points, zero_channel) if stabilized else points["position"]
            position = float(np.average(places, weights=points["readings"]))
            peak = Peak(position, 0.0, line.reference_fwhm, 0.0, 0.0, 0.0, 0.0, 1.0, True)
            matches.append(Match(peak, line.energy_kev))
    try:
        return calibrate(matches, zero_channel)
    except InputError:
        return None

"""A result as JSON, as CSV, and as a table for people."""

import json
import math
from dataclasses import asdict, fields

from daq.analysis import Peak
from daq.export.csv_text import as_text, csv_text
from daq.files.scales import TabulatedCalibration
from daq.files.text import one_line
from daq.report.fitted import Fitted

_CSV_COLUMNS = (
    "file",
    "index",
    *(field.name for field in fields(Peak)),
    "energy_kev",
    "fwhm_kev",
    "source",
    "line_kev",
)
CSV_HEADER = ",".join(_CSV_COLUMNS) + "\n"
_ORIGINS = {"file": "the file", "source": "the sources' lines", "energies": "the energies given"}


def _peak_fields(result: Fitted, peak: Peak) -> dict[str, float | str | None]:
    values = asdict(peak)
    if calibration := result.calibration:
        values["energy_kev"] = calibration.energy_kev(peak.position)
        values["fwhm_kev"] = peak.fwhm * abs(calibration.kev_per_channel(peak.position))
    if match := result.match_of(peak):
        values |= {"source": match.source or None, "line_kev": match.energy_kev}
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in values.items()
    }


def as_json(result: Fitted) -> str:
    spectrum, calibration = result.spectrum, result.calibration
    record = {
        "file": str(result.path),
        "index": result.index,
        "channels": len(spectrum.counts),
        "total_counts": result.total_counts,
        "live_s": spectrum.live_s,
        "real_s": spectrum.real_s,
        "start": spectrum.start and spectrum.start.isoformat().replace("+00:00", "Z"),
        "calibrated_from": calibration and result.calibrated_from,
        "energy_coefficients": calibration and calibration.coefficients,
        "width_coefficients": result.widths and result.widths.coefficients,
        "peaks": [_peak_fields(result, peak) for peak in result.peaks],
    }
    if isinstance(calibration, TabulatedCalibration):
        record["energy_corrections_kev"] = calibration.corrections_kev.round(4).tolist()
    return json.dumps(record) + "\n"


def as_csv(result: Fitted) -> str:
    name = as_text(str(result.path), guard="./")  # still the same file
    rows = (
        {"file": name, "index": result.index, **_peak_fields(result, peak)}
        | {"reliable": json.dumps(bool(peak.reliable))}
        for peak in result.peaks
    )
    return csv_text(map(row.get, _CSV_COLUMNS) for row in rows)


def as_table(result: Fitted) -> str:
    lines = [*_summary(result), ""]
    if result.peaks:
        lines += _aligned([_row(result, peak) for peak in result.peaks])
    else:
        lines.append("No peaks.")
    if not all(peak.reliable for peak in result.peaks):
        lines.append("? marks what may be no line, or a fit that cannot be trusted.")
    return "\n  ".join(lines).replace("\n  \n", "\n\n") + "\n\n"


def _summary(result: Fitted) -> list[str]:
    spectrum = result.spectrum
    facts = [f"{len(spectrum.counts):,} channels", f"{result.total_counts:,} counts"]
    times = {"live": spectrum.live_s, "real": spectrum.real_s}
    facts += [f"{name} {time:.8g} s" for name, time in times.items() if time]
    lines = [one_line(": ".join(filter(None, (result.name, spectrum.title)))), ", ".join(facts)]
    if result.calibration:
        scale = _polynomial(result.calibration.coefficients)
        if isinstance(result.calibration, TabulatedCalibration):
            scale += f" + a table of up to {result.calibration.largest_correction_kev:.2g}"
        lines.append(f"keV = {scale}, from {_ORIGINS[result.calibrated_from]}")
    elif result.peaks and not result.failed:
        lines.append("No energy calibration; --source or --energy makes one.")
    if result.widths:
        lines.append(f"FWHM = sqrt({_polynomial(result.widths.coefficients)}) channels")
    return lines


def _polynomial(coefficients: tuple[float, ...]) -> str:
    names = ["", " ch", *(f" ch^{power}" for power in range(2, len(coefficients)))]
    terms = (f"{term:.6g}{name}" for term, name in zip(coefficients, names, strict=False) if term)
    return " + ".join(terms).replace("+ -", "- ")


def _row(result: Fitted, peak: Peak) -> dict[str, str]:
    row = {
        "channel": _measured(peak.position, peak.position_err),
        "FWHM": _measured(peak.fwhm, peak.fwhm_err),
    }
    if calibration := result.calibration:
        slope = abs(calibration.kev_per_channel(peak.position))
        row["keV"] = f"{calibration.energy_kev(peak.position):.2f}"
        row["FWHM keV"] = f"{peak.fwhm * slope:.2f}"
    row["area"] = _measured(peak.area, peak.area_err, 0)
    if live_s := result.spectrum.live_s:
        row["net cps"] = _measured(peak.area / live_s, peak.area_err / live_s, 7)
    row["sigmas"] = f"{peak.significance:.1f}"
    row["chi2/ndf"] = f"{peak.chi2_ndf:.2f}{' ' if peak.reliable else '?'}"
    if result.matches:
        match = result.match_of(peak)
        row["line"] = f"{match.source} {match.energy_kev:6.1f}" if match else ""
    return row


def _measured(value: float, error: float, most_decimals: int = 4) -> str:
    """A value to the second digit of its error."""
    decimals = 1 - math.floor(math.log10(error)) if 0 < error < math.inf else 2
    decimals = min(max(decimals, 0), most_decimals)
    return f"{value:.{decimals}f}\t{error:.{decimals}f}"


def _aligned(rows: list[dict[str, str]]) -> list[str]:
    """Columns to the right, with a value and its error, parted by a tab, meeting at the sign."""
    columns = []
    for name in rows[0]:
        cells = [row[name] for row in rows]
        if "\t" in cells[0]:
            pairs = [cell.split("\t") for cell in cells]
            width = max(len(error) for _, error in pairs)
            cells = [f"{value} ± {error:<{width}}" for value, error in pairs]
            name += " " * (width + 3)
        width = max(map(len, [name, *cells]))
        columns.append([cell.rjust(width) for cell in (name, *cells)])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]

"""The files of a sample, of a batch and of the register, as bytes by name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pydantic_core import to_json

from daq.config.scan import ScanConfig
from daq.driver.places import along, place_text
from daq.errors import InputError
from daq.export.csv_text import as_text, csv_text
from daq.files import spectrum_bytes
from daq.report.words import printable
from daq.scan.archive import REPORTS, RESULT, SPECTRA, VISITS, Shown
from daq.scan.measured import visits_file
from daq.scan.record import Figures, Point, ScanResult, is_map
from daq.scan.register import Register, Sample
from daq.scan.summary import Row, Summary, row_of, summarise
from daq.scan.verdict import LABELS
from daq.scan.visit import Visit

_FIRST = "sample", "time", "verdict"


def sample_files(
    result: ScanResult, config: ScanConfig, zero_channel: float, visits: Sequence[Visit]
) -> dict[str, bytes]:
    files = {VISITS: visits_file(config, zero_channel, visits)}
    for number, visit in enumerate(visits, 1):
        if visit.slice is not None:
            role = "reference" if visit.point is None else f"point-{visit.point + 1}"
            title = f"{result['sample']} at {place_text(visit.coordinate)} {result['unit']}"
            spectrum = visit.slice.as_spectrum(printable(title))
            files[f"{SPECTRA}/{number:03}-{role}.spe"] = spectrum_bytes(spectrum, "spe")
    first = next((visit for visit in visits if visit.peak), visits[0])
    place = (first.peak.position, first.peak.fwhm) if first.peak else None
    shown = Shown(first.coordinate, first.slice.counts, place) if first.slice else None
    return files | report_files(result, shown) | record_files(result)


def report_files(result: ScanResult, shown: Shown | None) -> dict[str, bytes]:
    from daq.scan.report import draw_report

    return dict(zip(REPORTS, draw_report(result, shown), strict=True))


def record_files(result: ScanResult) -> dict[str, bytes]:
    axes = ["x", "y"] if is_map(result) else ["coordinate"]
    rows = (
        {
            "sample": result["sample"],
            **point,
            **dict(zip(axes, along(point["coordinate"]), strict=True)),
        }
        for point in result["points"]
    )
    columns = ["sample", *axes, *list(Point.__annotations__)[1:]]
    return {"points.csv": _csv(columns, rows), RESULT: _json(result)}


def batch_files(summary: Summary, counted: Sequence[Row], rows: Sequence[Row]) -> dict[str, bytes]:
    """The table has all the `rows`, also those that the summary does not count."""
    from daq.scan.batch_report import draw_summary

    kind = "Batch summary" if summary["complete"] else "Batch summary (interrupted)"
    pdf, png = draw_summary(summary, counted, kind)
    figures = [key for key in Figures.__annotations__ if key in Figures.__required_keys__]
    return {
        "summary.csv": _table([*_FIRST, *figures, "reasons", "ordered"], rows),
        "summary.pdf": pdf,
        "summary.png": png,
        "summary.json": _json(summary),
    }


def register_csv(register: Register, samples: Sequence[Sample]) -> bytes:
    return _table(_FIRST, [register.row(sample) for sample in samples])


def selection(search: str, lot: str | None) -> str:
    """Which samples a summary has, in words."""
    words = "all samples" if lot is None else f"lot {lot}" if lot else "the samples of no lot"
    return words + f" that match {search!r}" * bool(search)


def register_summary(
    station: str, register: Register, samples: Sequence[Sample], format: str, which: str
) -> bytes:
    """As "pdf", "png" or "json". `which` is their `selection`."""
    heads = [each.standing.head for each in samples if each.name != register.config.standard]
    if not (heads := [head for head in heads if head["verdict"] != "void"]):
        raise InputError("there is no sample to summarise")
    rows = sorted(map(row_of, heads), key=lambda row: row["time"])
    outdated = sum(map(register.is_outdated, heads))
    summary = summarise(station, register.folder.name, register.config, rows, True, outdated)
    if format == "json":
        return _json(summary)
    from daq.scan.batch_report import draw_summary

    return draw_summary(summary, rows, f"Summary of {which}")[format == "png"]


def _table(first: Sequence[str], rows: Sequence[Mapping[str, Any]]) -> bytes:
    """With a column for each further key, and for each figure of each region."""
    flat = []
    for row in rows:
        cells = {**row, "reasons": "; ".join(row["reasons"])}
        for name, region in cells.pop("regions", {}).items():
            keys = "verdict", *(figure + err for figure in LABELS for err in ("", "_err"))
            cells |= {f"{name}.{key}": region[key] for key in keys}
        flat.append(cells)
    return _csv([*dict.fromkeys([*first, *(key for cells in flat for key in cells)])], flat)


def _json(value: object) -> bytes:
    return to_json(value, indent=2, inf_nan_mode="null") + b"\n"


def _csv(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    cells = ([_cell(row.get(column)) for column in columns] for row in rows)
    return csv_text([columns, *cells], "\r\n").encode()


def _cell(value: object) -> object:
    if isinstance(value, str):
        return as_text(value)
    return f"{value:.10g}" if isinstance(value, float) else value

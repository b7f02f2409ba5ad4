"""The files of a sample and of a batch, as bytes by name."""

from collections.abc import Iterable, Mapping, Sequence

from pydantic_core import to_json

from daq.export.csv_text import as_text, csv_text
from daq.files import spectrum_bytes
from daq.report.words import printable
from daq.scan.archive import RESULT
from daq.scan.batch import Row, Summary
from daq.scan.result import Point, ScanResult
from daq.scan.visit import Visit


def sample_files(result: ScanResult, visits: Sequence[Visit]) -> dict[str, bytes]:
    from daq.scan.report import draw_report

    files = {}
    for number, visit in enumerate(visits, 1):
        if visit.slice is not None:
            role = "reference" if visit.point is None else f"point-{visit.point + 1}"
            title = printable(f"{result['sample']} at {visit.coordinate:g} {result['unit']}")
            spectrum = visit.slice.as_spectrum(title)
            files[f"spectra/{number:03}-{role}.spe"] = spectrum_bytes(spectrum, "spe")
    rows = ({"sample": result["sample"], **point} for point in result["points"])
    files["points.csv"] = _csv(["sample", *Point.__annotations__], rows)
    files["report.pdf"], files["report.png"] = draw_report(result, visits)
    files[RESULT] = _json(result)
    return files


def batch_files(summary: Summary, rows: Sequence[Row]) -> dict[str, bytes]:
    from daq.scan.batch_report import draw_summary

    pdf, png = draw_summary(summary, rows)
    columns = list(dict.fromkeys(["sample", "time", "verdict", *Row.__annotations__]))
    table = _csv(columns, ({**row, "reasons": "; ".join(row["reasons"])} for row in rows))
    return {
        "summary.csv": table,
        "summary.pdf": pdf,
        "summary.png": png,
        "summary.json": _json(summary),
    }


def _json(value: object) -> bytes:
    return to_json(value, indent=2, inf_nan_mode="null") + b"\n"


def _csv(columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> bytes:
    cells = ([_cell(row[column]) for column in columns] for row in rows)
    return csv_text([columns, *cells], "\r\n").encode()


def _cell(value: object) -> object:
    if isinstance(value, str):
        return as_text(value)
    return f"{value:.10g}" if isinstance(value, float) else value

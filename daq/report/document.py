"""A detector's quality report as the bytes of a file."""

from pathlib import Path

from pydantic_core import to_json

from daq.errors import InputError
from daq.report.detector import Report, as_data

FORMATS = "pdf", "png", "json"


def format_of(path: Path, option: str) -> str:
    """Checked before the work is done."""
    if (suffix := path.suffix[1:].lower()) not in FORMATS:
        raise InputError(f"{option} {path}: the name must end in .pdf, .png or .json")
    if not path.parent.is_dir():
        raise InputError(f"{option} {path}: its folder does not exist")
    return suffix


def report_bytes(report: Report, format: str) -> bytes:
    if format == "json":
        return to_json(as_data(report), indent=2, inf_nan_mode="null") + b"\n"
    from daq.report import page
    from daq.report.detector_page import draw

    with page.DRAWING:
        pages = draw(report)
        if format == "png":
            return page.as_png(pages[0])
        return page.as_pdf(pages, f"Quality report of {report.detector}")

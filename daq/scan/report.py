"""The one-page report of a sample."""

from collections.abc import Sequence

import numpy as np

from daq.driver.places import place_text, span_text
from daq.report.page import (
    COLOURS,
    DRAWING,
    FAINT,
    INK,
    LEFT,
    RIGHT,
    Page,
    readable_time,
    render,
    wrapped,
)
from daq.report.words import sentence, with_error
from daq.scan.archive import Shown
from daq.scan.record import Point, ScanResult, figure_of, is_map
from daq.scan.report_plots import draw_plots
from daq.scan.verdict import LABELS, MAP_LABELS, unit_of

_MOST_REMARKS = 5
_TABLE_ROWS, _MAP_ROWS = 11, 5
_ROW_MM = 3.7
_FOOT_MM = 272.0
_LEAST_PLOTS_MM = 95.0


def draw_report(result: ScanResult, shown: Shown | None) -> tuple[bytes, bytes]:
    """As PDF and as PNG."""
    with DRAWING:
        page, verdict = Page(), result["verdict"]
        kind = f"Test report: response against {result['quantity']}"
        page.heading(kind, result["sample"], verdict.upper(), COLOURS[verdict])
        _facts(page, result)
        _figures(page, result)
        _regions(page, result)
        _remarks(page, result)
        most = _MAP_ROWS if is_map(result) else _TABLE_ROWS
        spare = int((_FOOT_MM - page.y - _LEAST_PLOTS_MM - 11) / _ROW_MM)
        rows = min(len(result["points"]), most, max(spare, 2))
        draw_plots(page, result, shown, _FOOT_MM - 11 - _ROW_MM * rows - page.y)
        _table(page, result, rows)
        _definitions(page, result, thinned=len(result["points"]) > 2 * rows)
        return render([page], f"{result['sample']}: {verdict}")


def _facts(page: Page, result: ScanResult) -> None:
    unit, corrections = result["unit"], []
    if result["drift_line"]:
        corrections.append(f"from the line {result['drift_line']}")
    if result["revisit_at"] is not None:
        corrections.append(f"by revisiting {place_text(result['revisit_at'])} {unit}")
    points = f"{len(result['points'])} points, {result['counting_s']:,.0f} s of counting"
    facts = [
        ("Measured", readable_time(result["time"])),
        ("Station", f"{result['station']}, scan {result['scan']}"),
        ("Method", f"{result['mode']}, {points}"),
        ("Detector", ", ".join(filter(None, (result["detector"], result["analyzer"])))),
        ("Judged", f"{span_text(result['range'])} {unit}"),
        ("Line", result["line"] or "the strongest peak"),
        ("Drift", f"corrected {' and '.join(corrections)}" if corrections else "not corrected"),
    ]
    if result["standard_time"]:
        facts.append(
            ("Standard", f"{result['standard']}, {readable_time(result['standard_time'])}")
        )
    volts, celsius = result.get("high_voltage_v"), result.get("temperature_c")
    bench = [
        f"{volts:.0f} V" if volts is not None else "",
        f"{celsius:.1f} °C" if celsius is not None else "",
    ]
    more = {
        "Operator": result.get("operator"),
        "Lot": result.get("lot"),
        "Bench": ", ".join(filter(None, bench)),
    }
    facts += [(label, text) for label, text in more.items() if text]
    for number, (label, text) in enumerate(facts):
        x = LEFT + 90 * (number % 2)
        page.text(x, label, 8, color=FAINT)
        page.text(x + 16, "".join(wrapped(text, 72, 8, 1)), 8)
        page.y += 4.2 * (number % 2 or number == len(facts) - 1)
    if comment := result.get("comment"):
        page.paragraph(f"Comment: {comment}", 8, most=3)
    page.y += 4


def _figures(page: Page, result: ScanResult) -> None:
    columns = [(LEFT, "left"), (LEFT + 58, "left"), (LEFT + 110, "left")]
    page.row(columns, ["Figure", "Measured", "Limit"], 8, color=FAINT)
    page.text(RIGHT, "Verdict", 8, ha="right", color=FAINT)
    checks = {check["figure"]: check for check in result["checks"]}
    for name, label in (LABELS | MAP_LABELS).items():
        figure, check, unit = (
            figure_of(result, name),
            checks.get(name),
            unit_of(name, result["unit"]),
        )
        if name in ("light_yield_percent", *MAP_LABELS) and not (figure or check):
            continue
        if name == "light_yield_percent" and (correction := result.get("temperature_correction")):
            label += f" at {correction['reference_c']:g} °C"
        page.y += 1.5
        page.rule()
        page.y += 3.8
        limit = _limit(name, check["limit"], result["unit"]) if check else "none"
        measured = f"{with_error(*figure)} {unit}" if figure else "not measured"
        page.row(columns, [sentence(label), measured, limit], 9)
        if check and result["verdict"] != "void":
            verdict = check["verdict"]
            page.text(RIGHT, verdict, 9, ha="right", weight="bold", color=COLOURS[verdict])
    page.y += 1.7
    page.rule()
    page.y += 5


def _limit(name: str, limit: float, unit: str) -> str:
    relation = {"light_yield_percent": "at least ", "slope_percent_per_unit": "within ±"}
    return f"{relation.get(name, 'at most ')}{limit:g} {unit_of(name, unit)}"


def _regions(page: Page, result: ScanResult) -> None:
    if not (regions := result.get("regions")):
        return
    unit, columns = result["unit"], [(LEFT + x, "left") for x in (0, 48, 78, 105)]
    heads = [f"Region ({unit})", f"Slope (%/{unit})", "Peak-to-peak (%)", "Limits"]
    page.row(columns, heads, 7.5, color=FAINT)
    for name, region in regions.items():
        page.y += _ROW_MM
        figures = (
            figure_of(region, key) for key in ("slope_percent_per_unit", "peak_to_peak_percent")
        )
        limits = (f"{LABELS[each['figure']]} {each['limit']:g}" for each in region["checks"])
        cells = [
            wrapped(f"{name}: {span_text(region['range'])}", 47, 7.5, 1)[0],
            *(with_error(*figure) if figure else "not measured" for figure in figures),
            wrapped(", ".join(limits) or "none", 58, 7.5, 1)[0],
        ]
        page.row(columns, cells, 7.5)
        if region["checks"] and result["verdict"] != "void":
            verdict = region["verdict"]
            page.text(RIGHT, verdict, 7.5, ha="right", weight="bold", color=COLOURS[verdict])
    page.y += 1.7
    page.rule()
    page.y += 4.5


def _remarks(page: Page, result: ScanResult) -> None:
    # The table shows the limits that the whole did not meet.
    reasons = (text for text in result["reasons"] if not text.startswith(tuple(LABELS.values())))
    remarks = [(text, COLOURS["fail"]) for text in reasons if result["verdict"] != "void"]
    remarks[:0] = [
        (
            f"{each['action']} on {readable_time(each['time'])}: {each['reason']}. Before that it "
            f"was {each['earlier_sample']}, {each['earlier_verdict']}",
            INK,
        )
        for each in result.get("amendments", [])[-2:]
    ]
    remarks += [(text, FAINT) for text in result["notes"]]
    if len(remarks) > _MOST_REMARKS:
        more = len(remarks) - _MOST_REMARKS + 1
        remarks[_MOST_REMARKS - 1 :] = [(f"{more} more remarks are in result.json", FAINT)]
    for text, colour in remarks:
        page.paragraph(f"{sentence(text)}.", 8, color=colour)


def _table(page: Page, result: ScanResult, rows: int) -> None:
    points, top = result["points"], page.y
    heads = [result["unit"], "Response (%)", "Resolution (%)", "Channel", "Net counts", "Live (s)"]
    blocks = [([LEFT + x for x in (16, 53, 88, 124, 153, 177)], points)]
    if len(points) > rows:
        shown = points[:: -(-len(points) // (2 * rows))]
        half = -(-len(shown) // 2)
        blocks = [
            ([left + x for x in (16, 50, 82)], part)
            for left, part in ((LEFT, shown[:half]), (RIGHT - 82, shown[half:]))
        ]
    for edges, part in blocks:
        columns, page.y = [(x, "right") for x in edges], top
        page.row(columns, heads, 7.5, color=FAINT)
        page.y += 1.5
        page.rule(left=edges[0] - 16, right=edges[-1])
        for point in part:
            page.y += _ROW_MM
            colour = {"color": COLOURS["fail"]} if point["problem"] else {}
            page.row(columns, _cells(point, points), 7.5, **colour)


def _cells(point: Point, points: Sequence[Point]) -> list[str]:
    def pair(name: str) -> str:
        if (figure := figure_of(point, name)) is None:
            return "missing"
        errors = [other.err for each in points if (other := figure_of(each, name))]
        return with_error(*figure, like=max(1.5 * float(np.median(errors)), figure.err / 100))

    return [
        place_text(point["coordinate"], 5),
        *map(pair, ("response_percent", "resolution_percent", "position")),
        "missing" if point["area"] is None else f"{point['area']:,.0f}",
        f"{point['live_s']:.1f}",
    ]


def _definitions(page: Page, result: ScanResult, thinned: bool) -> None:
    page.y = _FOOT_MM
    page.rule()
    page.y += 3.8
    floor = result["noise_floor_percent"]
    slope = "of their least-squares line"
    if is_map(result):
        slope = "the steepest of their least-squares plane"
    noise = f"; noise alone would give {floor:.2g} %" if floor else ""
    page.paragraph(
        "Response: the fitted position of the line, free of drift (channels are as measured). "
        f"Peak-to-peak: the highest less the lowest response{noise}. "
        "RMS: the scatter of the responses, less its statistical part. "
        f"Slope: {slope}. Resolution: the mean FWHM over the position. "
        + (
            "Light yield: the mean position over the standard's. "
            if result["standard_time"]
            else ""
        )
        + "Errors are one standard deviation. Marginal: a limit lies within the error, or a point "
        "is missing. "
        + ("The table is thinned; points.csv has every point. " if thinned else "")
        + f"Made with {result['software']}.",
        6.5,
        most=5,
        color=FAINT,
    )

"""Holds figures against their limits."""

from collections.abc import Sequence
from typing import Literal

from typing_extensions import TypedDict

from daq.report.words import with_error
from daq.scan.uniformity import Figure

Verdict = Literal["pass", "marginal", "fail"]

LABELS = {
    "peak_to_peak_percent": "peak-to-peak",
    "rms_percent": "RMS",
    "slope_percent_per_unit": "slope",
    "resolution_percent": "resolution",
    "light_yield_percent": "light yield",
}
"""The figures that can have a limit."""
MAP_LABELS = {
    "slope_x_percent_per_unit": "slope along x",
    "slope_y_percent_per_unit": "slope along y",
}


class Check(TypedDict):
    """One figure against its limit."""

    figure: str
    limit: float
    verdict: Verdict


def judge(name: str, figure: Figure | None, limit: float, floor: float) -> Verdict:
    """`floor` is what noise alone makes of the peak-to-peak."""
    if figure is None:
        return "marginal"
    margin = figure.value - limit if name == "light_yield_percent" else limit - abs(figure.value)
    if margin > figure.err:
        return "pass"
    only_noise = name == "peak_to_peak_percent" and figure.value < floor + 2 * figure.err
    return "marginal" if margin >= -figure.err or only_noise else "fail"


def overall(checks: Sequence[Check], complete: bool) -> Verdict:
    verdicts = {check["verdict"] for check in checks}
    if "fail" in verdicts:
        return "fail"
    return "pass" if complete and "marginal" not in verdicts else "marginal"


def reason(check: Check, figure: Figure | None, unit: str) -> str:
    """Why a check did not pass."""
    name = check["figure"]
    if figure is None:
        return f"{LABELS[name]} could not be measured"
    relation = "cannot be told from"
    if check["verdict"] == "fail":
        relation = "is below" if name == "light_yield_percent" else "exceeds"
    symbol = unit_of(name, unit)
    return (
        f"{LABELS[name]} {with_error(*figure)} {symbol} {relation} "
        f"the limit of {check['limit']:g} {symbol}"
    )


def unit_of(name: str, unit: str) -> str:
    return f"%/{unit}" if name.endswith("_per_unit") else "%"

"""`send count` for a person: its progress, and its result as a table."""

import asyncio
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from daq.errors import InputError, OperationError
from daq.report.words import with_error
from daq.station.control import ask

_EVERY_S, _BAR_WIDTH = 0.5, 30
_PRESETS = {"live_s": "s live", "real_s": "s real", "net_counts": "net counts"}
_ENDS = {"live_s": "the live time", "real_s": "the real time", "net_counts": "the net counts"}


async def count(data_dir: Path, arguments: Mapping[str, Any]) -> Any:
    """A bar on a terminal; elsewhere a line for each tenth."""
    counting, tenths = asyncio.create_task(ask(data_dir, "count", arguments)), 0
    try:
        while not (await asyncio.wait([counting], timeout=_EVERY_S))[0]:
            if (progress := await _progress(data_dir, arguments.get("detector"))) is None:
                continue
            share, text = progress
            if sys.stderr.isatty():
                bar = "#" * int(_BAR_WIDTH * share)
                print(f"\r\x1b[K[{bar:{_BAR_WIDTH}}] {text}", end="", file=sys.stderr, flush=True)
            elif int(10 * share) > tenths:
                tenths = int(10 * share)
                print(text, file=sys.stderr, flush=True)
    except asyncio.CancelledError:
        print("\nThe count goes on, and will be saved. `cancel` ends it.", file=sys.stderr)
        raise
    if sys.stderr.isatty():
        print("\r\x1b[K", end="", file=sys.stderr, flush=True)
    return counting.result()


async def _progress(data_dir: Path, detector: str | None) -> tuple[float, str] | None:
    """Towards the preset that is nearest."""
    try:
        (status,) = (await ask(data_dir, "status", {"detector": detector}))["detectors"].values()
    except (InputError, OperationError, ValueError):  # the count's own answer will say why
        return None
    if not (now := status["count"]):
        return None
    preset = now["preset"]
    share, key = max(((now[key] or 0) / preset[key], key) for key in _PRESETS if key in preset)
    text = f"{min(share, 1):4.0%}  {now[key] or 0:,.0f} of {preset[key]:,.0f} {_PRESETS[key]}"
    waiting = f", waiting: {status['reason']}" if status["state"] == "offline" else ""
    return min(share, 1.0), text + waiting


def show(result: Mapping[str, Any]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    console, live_s, peaks = (
        Console(markup=False, highlight=False),
        result["live_s"],
        result["peaks"],
    )
    why = result["ended_by"]
    console.print(
        f"{result['detector']}: {result['total_counts']:,} counts in {live_s:,.1f} s live, "
        f"{result['real_s']:,.1f} s real; {f'it reached {_ENDS[why]}' if why in _ENDS else why}."
    )
    console.print(f"Saved as {result['file']}", soft_wrap=True)
    if not peaks:
        return console.print("No peaks.")
    in_kev = "energy_kev" in peaks[0]
    heads = ["channel", *["keV"] * in_kev, "FWHM" + " keV" * in_kev, "net area", "net cps", ""]
    table = Table(*(Column(head, justify="right") for head in heads), box=None, pad_edge=False)
    for peak in peaks:
        area, err = peak["area"], peak["area_err"] or 0.0
        table.add_row(
            with_error(peak["position"], peak["position_err"] or 0.0),
            *([f"{peak['energy_kev']:.1f}"] if in_kev else []),
            f"{peak['fwhm_kev' if in_kev else 'fwhm']:.2f}",
            with_error(area, err),
            with_error(area / live_s, err / live_s) if live_s else "",
            "" if peak["reliable"] else "unsure",
        )
    return console.print("", table, sep="\n")

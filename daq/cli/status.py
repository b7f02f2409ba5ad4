"""`mca-daq status`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

_SEVERITIES = ("", "WARNING", "ALARM")
_STYLES = ("", "yellow", "bold red")


def status(
    config: Annotated[Path, typer.Argument(help="The daemon's configuration file.")],
    detector: Annotated[str | None, typer.Argument(help="Show only this one.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    as_toml: Annotated[
        bool, typer.Option("--toml", help="Print what commands have set, as TOML for the file.")
    ] = False,
) -> None:
    """Show the detectors, lines and alarms of a running daemon."""
    import asyncio

    from daq.config.loading import data_dir_of
    from daq.errors import OperationError
    from daq.station.control import ask

    try:
        asking = ask(data_dir_of(config), "status", {"detector": detector})
        answer = asyncio.run(asyncio.wait_for(asking, 30))
    except TimeoutError:
        raise OperationError("the daemon does not answer; it may still be starting") from None
    if as_json:
        print(json.dumps(answer))
    elif as_toml:
        tables = (each["settings_toml"] for each in answer["detectors"].values())
        print("\n".join(filter(None, tables)) or "# No command has set anything.\n", end="")
    else:
        _show(answer)


def _show(answer: dict[str, Any]) -> None:
    from rich.console import Console
    from rich.table import Column, Table

    from daq.scan.progress import RUNNING

    console = Console(markup=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    broker = "connected" if answer["broker_connected"] else "NOT connected"
    console.print(f"Station {answer['station']}, running since {answer['started'][:19]}Z")
    console.print(f"Broker {broker}, {answer['outbox']:,} results and alarms waiting")
    if answer.get("preparing"):
        console.print("Acquiring, and preparing the analysis: peaks and alarms will follow")
    if answer["dashboard"]:
        console.print(f"Dashboard at {answer['dashboard']}")

    numbers = [Column(name, justify="right") for name in ("rate/cps", "dead/%")]
    fits = [Column(name, justify="right") for name in ("position", "drift/%")]
    table = Table("detector", "state", *numbers, "line", *fits, box=None, pad_edge=False)
    alarms = [("station", alarm) for alarm in answer["alarms"]]
    scanned = {each["detector"] for each in answer["scans"].values() if each["state"] in RUNNING}
    for name, each in answer["detectors"].items():
        alarms += [(name, alarm) for alarm in each["alarms"]]
        notes = [word for word in ("held", "count") if each[word]] + ["scan"] * (name in scanned)
        live = each["state"] == "acquiring" and each["seq"]
        rates = [f"{each['rate_cps']:,.1f}", f"{each['dead_percent']:.1f}"] if live else ["", ""]
        start = [name, ", ".join([each["state"], each["condition"], *notes]), *rates]
        for line, reading in each["lines"].items() if live else ():
            table.add_row(
                *start,
                line,
                f"{reading['position']:.2f} ± {reading['position_err']:.2f}",
                f"{reading['drift_percent']:+.3f} ± {reading['drift_percent_err']:.3f}",
                style=_STYLES[reading["severity"]],
            )
            start = [""] * len(start)
        for line in each["lines_awaited"] if live else ():
            table.add_row(*start, line, "no current reading")
            start = [""] * len(start)
        if start[0]:
            table.add_row(*start)
    console.print("", table, "", sep="\n")

    for name, each in answer["detectors"].items():
        for key, setting in each.get("settings", {}).items():
            value, file = (json.dumps(setting[key]) for key in ("value", "in_file"))
            text = f"{name} {key} = {value}, set by command" + f"; the file has {file}" * (
                file != "null"
            )
            console.print(text, soft_wrap=True)
        if problem := each.get("temperature_problem"):
            console.print(f"{name} has no temperature from {problem}", style=_STYLES[1])
    for name, alarm in alarms:
        label = _SEVERITIES[alarm["severity"]] + " (acknowledged)" * alarm["acknowledged"]
        text = f"{label} {name} {alarm['kind']}: {alarm['message'].removeprefix(name + ': ')}"
        console.print(text, style=_STYLES[alarm["severity"]], soft_wrap=True)
    if not alarms:
        console.print("No alarms.")

"""`mca-daq send`."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from daq.errors import InputError


def send(
    config: Annotated[Path, typer.Argument(help="The daemon's configuration file.")],
    verb: Annotated[str, typer.Argument(help="The command.")],
    words: Annotated[
        list[str] | None,
        typer.Argument(metavar="[DETECTOR] [KEY=VALUE]...", help="Or one JSON object."),
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print JSON on a terminal too, for `count`.")
    ] = False,
) -> None:
    """Command a running daemon, and print its answer as JSON.

    Verbs: status, spectrum, pause, resume, clear, count, cancel, calibrate, follow, unfollow,
    limits, note, reload, acknowledge, hold, release, rebase, and those of scans.
    Example: mca-daq send lab.toml count nai1 live_s=60
    """
    import asyncio

    from daq.cli import count_terminal
    from daq.config.loading import data_dir_of
    from daq.station.control import ask

    data_dir, arguments = data_dir_of(config), _arguments(words or [])
    if verb != "count":
        return print(json.dumps(asyncio.run(ask(data_dir, verb, arguments))))
    result = asyncio.run(count_terminal.count(data_dir, arguments))
    if as_json or not sys.stdout.isatty():
        return print(json.dumps(result))
    return count_terminal.show(result)


def _arguments(words: list[str]) -> dict[str, Any]:
    """Single values stay text, so that a sample 007 keeps its name: the daemon converts them."""
    arguments: dict[str, Any] = {}
    for word in words:
        key, equals, value = word.partition("=")
        if word.lstrip().startswith("{"):
            new = _parsed(word)
        else:
            new = {key: _value(key, value)} if equals else {"detector": word}
        if twice := arguments.keys() & new.keys():
            raise InputError(f"{twice.pop()} is given twice; write arguments as KEY=VALUE")
        arguments |= new
    return arguments


def _value(key: str, text: str) -> Any:
    if key == "samples" and not text.startswith("["):
        return [sample.strip() for sample in text.split(",")]
    return _parsed(text) if key in ("samples", "details") else text


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None

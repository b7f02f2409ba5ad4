"""`mca-daq emulate`: a device's wire protocol, served for other programs to talk to."""

import json
import os
import pkgutil
import signal
import sys
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from daq.errors import InputError

if TYPE_CHECKING:
    from daq.driver.emulation import Emulation

_ACTIONS = ("unplug", "plug", "freeze", "thaw", "clear", "power-cycle")
_COMMANDS = ", ".join((*_ACTIONS, "truth", "quit"))


def emulate(
    driver: Annotated[str, typer.Argument(help="The driver whose device to emulate.")],
    link: Annotated[
        str | None,
        typer.Option(help="serial, udp, tcp, usb or folder. Default: the first that it has."),
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65_535, help="The loopback port; 0: any.")] = 0,
    path: Annotated[
        Path | None, typer.Option(help="Give the pseudo-terminal or folder this lasting name.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A sim option, such as preset=hpge."),
    ] = None,
    spoil: Annotated[
        float, typer.Option(min=0, max=1, help="The share of replies to lose or damage.")
    ] = 0.0,
    truth: Annotated[
        Path | None, typer.Option(help="On exit, write every count taken here, as a JSON list.")
    ] = None,
) -> None:
    """Serve a device's wire protocol on a pseudo-terminal or a loopback port.

    Prints a configuration stanza, then takes these commands on standard input:
    unplug, plug, freeze, thaw, clear, power-cycle, truth, quit.
    """
    from pydantic import ValidationError

    from daq.config.problems import describe
    from daq.driver import plugins

    if port and link is None and "udp" in _emulator(driver).links:
        link = "udp"
    try:
        options = dict(map(_key_and_value, settings or ()))
        served = _emulator(driver).serve(link, options, port=port, path=path, bare=True)
    except ValidationError as error:
        raise InputError(f"--set: {'; '.join(describe(error))}") from None
    if truth is not None and not truth.parent.is_dir():
        raise InputError(f"--truth: there is no folder {truth.parent}")

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with served:
        served.spoil_share = spoil
        with suppress(KeyboardInterrupt):
            if driver in plugins.installed(plugins.DRIVERS):
                print(f'[detectors.emulated]\ndriver = "{driver}"')
            print(f"address = {json.dumps(served.address)}", flush=True)
            print(f"Emulating until Ctrl-C. Commands: {_COMMANDS}", file=sys.stderr)
            for command in _commands():
                print(_obey(served, command), flush=True)
        if truth is not None:
            truth.write_text(_obey(served, "truth") + "\n")


def _emulator(name: str) -> Any:
    from daq.driver import plugins

    def reference(group: str, each: str) -> str | None:
        return getattr(plugins.load(group, each), "emulator", None)

    groups = (plugins.DRIVERS, plugins.STAGES)
    for group in groups:
        if name in plugins.installed(group) and (found := reference(group, name)):
            return pkgutil.resolve_name(found)
    offered = []
    for group in groups:
        for each in plugins.installed(group):
            with suppress(InputError):
                offered += [each] if reference(group, each) else []
    raise InputError(f"there is no emulator for {name!r}; choose from {', '.join(sorted(offered))}")


def _key_and_value(setting: str) -> tuple[str, Any]:
    key, equals, text = setting.partition("=")
    if not equals:
        raise InputError(f"--set takes KEY=VALUE, not {setting!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return key.strip(), text.strip()


def _commands() -> Iterator[str]:
    """Lines of standard input until `quit`. Without input, it waits for a signal."""
    # In the background of a shell, reading the terminal must fail rather than stop us.
    signal.signal(signal.SIGTTIN, signal.SIG_IGN)
    with suppress(OSError), os.fdopen(0, errors="replace", closefd=False) as lines:
        for command in filter(None, map(str.strip, lines)):
            if command == "quit":
                return
            yield command
    while True:
        signal.pause()


def _obey(served: "Emulation", command: str) -> str:
    action = getattr(served, command.replace("-", "_"), None)
    if action is None or command not in (*_ACTIONS, "truth"):
        return f"error: the commands are {_COMMANDS}"
    if command == "truth":
        return json.dumps(action().tolist())
    action()
    return f"ok {served.address}"

"""`mca-daq devices`: what is plugged in, as configuration to paste."""

import asyncio
import json
import re
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from daq.errors import OperationError

if TYPE_CHECKING:
    from daq.driver import Found

_PATIENCE_S = 30.0
_LASTING_NAMES = Path("/dev/serial/by-id")


def devices(
    probe: Annotated[
        list[str] | None,
        typer.Option(
            "--probe",
            "--port",
            metavar="ADDRESS",
            help="Ask this serial port or udp://HOST what it is, instead of searching USB.",
        ),
    ] = None,
    driver: Annotated[str | None, typer.Option(help="Ask in this driver's protocol only.")] = None,
) -> None:
    """List attached analyzers, each with a configuration stanza to paste.

    It only asks, and touches no serial port unless told to.
    """
    from daq.driver import plugins

    if driver is not None:
        plugins.load(plugins.DRIVERS, driver)
    names = [driver] if driver else sorted(plugins.installed(plugins.DRIVERS))
    found, problems = [], []
    for ports in [[address] for address in dict.fromkeys(probe or ())] or [[]]:
        here, trouble = asyncio.run(_search(names, ports))
        found += here
        if ports and not here:
            trouble = trouble or [f"no known analyzer answers at {ports[0]}"]
        problems += trouble

    print("\n".join(_stanzas(found)), end="")
    if probe and problems:
        raise OperationError("; ".join(problems))
    for problem in problems:
        print(f"mca-daq: {problem}", file=sys.stderr)
    if not probe:
        if not found:
            print("No USB analyzer found. `mca-daq emulate` serves one to try.", file=sys.stderr)
        for port, description in _serial_ports():
            print(f"Not asked: {description}. Try: mca-daq devices --probe {port}", file=sys.stderr)


async def _search(
    names: Sequence[str], ports: Sequence[str]
) -> tuple[list[tuple[str, "Found"]], list[str]]:
    from daq.driver import DeviceError, plugins

    found, problems = [], []
    for name in names:
        try:
            async with asyncio.timeout(_PATIENCE_S):
                attached = await plugins.load(plugins.DRIVERS, name).discover(ports)
            found += [(name, each) for each in attached]
        except (DeviceError, ValueError) as error:
            problems.append(str(error))
        except Exception as error:
            problems.append(f"the driver {name!r} could not search: {error!r}")
        if ports and found:
            # One port holds one device, which need not hear the other protocols.
            return found, []
    return found, list(dict.fromkeys(problems))


def _stanzas(found: Sequence[tuple[str, "Found"]]) -> Iterator[str]:
    taken: Counter[str] = Counter()
    for driver, each in found:
        model, serial_number = each.info.model, each.info.serial_number
        title = model + (f", serial number {serial_number}" if serial_number else "")
        name = "-".join(re.findall(r"[a-z0-9]+", f"{driver} {serial_number or ''}".lower()))[:50]
        taken[name] += 1
        lines = [
            *(f"# {_printable(note)}" for note in (title, each.problem) if note),
            f"[detectors.{name}{f'-{taken[name]}' if taken[name] > 1 else ''}]",
            f"driver = {json.dumps(driver)}",
            f"address = {json.dumps(_lasting_name(each.address), ensure_ascii=False)}",
        ]
        yield "\n".join(lines) + "\n"


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _lasting_name(address: str) -> str:
    """/dev/ttyUSB0 may be ttyUSB1 after replugging; its link by serial number stays."""
    links = _LASTING_NAMES.glob("*") if address.startswith("/dev/tty") else ()
    return next((str(link) for link in links if link.resolve() == Path(address)), address)


def _serial_ports() -> list[tuple[str, str]]:
    from serial.tools import list_ports

    adapters = (port for port in list_ports.comports() if port.vid is not None)
    return sorted((port.device, _printable(port.description)) for port in adapters)

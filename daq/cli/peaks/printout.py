"""What `analyze` has to say of one file."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from daq.cli.cores import Refusal
from daq.errors import InputError
from daq.report.fitted import Fitted, Request, analyse_file


class Printout(NamedTuple):
    output: str
    complaint: str
    status: int
    to_draw: Fitted | None = None


def refused(error: Refusal) -> Printout:
    return Printout("", str(error), error.exit_status)


def of_a_file(
    request: Request, render: Callable[[Fitted], str], drawn: bool, path: Path
) -> list[Printout]:
    """One for each spectrum. A refusal in mid-series keeps the spectra before it."""
    printouts = []
    try:
        for result in analyse_file(path, request):
            remark = result.remark and f"{result.name}: {result.remark}"
            to_draw = result if drawn else None
            printouts.append(Printout(render(result), remark, int(result.failed), to_draw))
    except InputError as error:
        printouts.append(refused(error))
    return printouts

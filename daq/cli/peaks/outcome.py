"""What `analyze` has to say of one file."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from daq.errors import InputError
from daq.report.fitted import Fitted, Request, analyse_file


class Said(NamedTuple):
    output: str
    complaint: str
    status: int
    to_draw: Fitted | None = None


def of_a_file(
    request: Request, render: Callable[[Fitted], str], drawn: bool, path: Path
) -> list[Said]:
    """One for each spectrum. A refusal in mid-series keeps the spectra before it."""
    said = []
    try:
        for result in analyse_file(path, request):
            remark = result.remark and f"{result.name}: {result.remark}"
            said.append(Said(render(result), remark, int(result.failed), result if drawn else None))
    except InputError as error:
        said.append(Said("", str(error), 2))
    return said

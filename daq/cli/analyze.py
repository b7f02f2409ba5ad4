"""`mca-daq analyze`: the peaks of saved spectra."""

from pathlib import Path
from typing import Annotated

import typer


def analyze(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Spectrum files.")],
    as_json: Annotated[bool, typer.Option("--json", help="One line of JSON a spectrum.")] = False,
) -> None:
    """Find and fit the photopeaks of saved spectra."""
    import json
    import sys
    from dataclasses import asdict

    from daq.analysis import find_peaks
    from daq.errors import InputError
    from daq.files import read_spectra

    failed = False
    for path in files:
        try:
            spectra = read_spectra(path)
        except InputError as error:
            print(f"mca-daq: {error}", file=sys.stderr)
            failed = True
            continue
        for index, spectrum in enumerate([s for s in spectra if not s.background] or spectra):
            record = {
                "file": str(path),
                "index": index,
                "channels": len(spectrum.counts),
                "total_counts": sum(spectrum.counts.tolist()),
                "live_s": spectrum.live_s,
                "real_s": spectrum.real_s,
                "peaks": [asdict(peak) for peak in find_peaks(spectrum.counts)],
            }
            print(json.dumps(record))
    raise typer.Exit(2 if failed else 0)

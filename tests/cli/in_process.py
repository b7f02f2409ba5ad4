"""Commands without the second that a new interpreter takes. Each also has a test as a process."""

import contextlib
import gc
import io
import sys
from subprocess import CompletedProcess
from unittest.mock import patch

import pytest

from daq.cli import main


def command(*arguments, cwd="."):
    """Returns what `mca_daq` does."""
    words, thresholds = ["mca-daq", *map(str, arguments)], gc.get_threshold()
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    try:
        with (
            patch.multiple(sys, argv=words, stdout=out, stderr=err, excepthook=sys.excepthook),
            contextlib.chdir(cwd),
            pytest.raises(SystemExit) as stop,
        ):
            main()
    finally:
        gc.set_threshold(*thresholds)
    printed = (stream.buffer.getvalue().decode() for stream in (out, err))
    return CompletedProcess(words, stop.value.code, *printed)

"""Secrets are named in a configuration, never written in it."""

import os
from pathlib import Path

from daq.disk import read_text
from daq.errors import InputError


def read_secret(key: str, file: Path | None, variable: str | None) -> str | None:
    """The text of `file` or of the environment's `variable`. `key` names them in errors."""
    if variable is not None:
        if variable not in os.environ:
            raise InputError(f"{key}_env: the environment variable {variable} is not set")
        return os.environ[variable]
    if file is None:
        return None
    try:
        return read_text(file, limit_mb=1).rstrip("\r\n")
    except InputError as error:
        raise InputError(f"{key}_file: cannot read {error}") from None

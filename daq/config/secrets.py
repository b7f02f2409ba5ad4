"""Secrets are named in a configuration, never written in it."""

import os
from pathlib import Path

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
        return file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"{key}_file: cannot read {file}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{key}_file: {file} is not UTF-8 text") from None

"""Reads a user's file within a limit, and writes a file whole or not at all."""

import codecs
import os
import secrets
import shutil
from pathlib import Path

from daq.errors import InputError, OperationError


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """Raises InputError, which names the file."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_mb * 2**20 + 1)
    except IsADirectoryError:
        raise InputError(f"{path}: it is a folder; name a file in it") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    if len(data) > limit_mb * 2**20:
        raise InputError(f"{path}: it is larger than the limit of {limit_mb} MB")
    return data


def read_text(path: Path, limit_mb: int) -> str:
    """UTF-8, or UTF-16 as Windows marks it. No code page is guessed, since names must be exact."""
    data = read_bytes(path, limit_mb)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
        if "\0" not in text:
            return text
        bad = data.index(0)
    except UnicodeDecodeError as error:
        bad = error.start
    line = data.count(b"\n", 0, bad) + 1
    raise InputError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8")


def save(path: str | os.PathLike[str], data: bytes) -> None:
    """Write a file whole or not at all."""
    try:
        _replace(Path(os.path.realpath(path)), data)
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: its folder does not exist") from None
    except IsADirectoryError:
        raise InputError(f"{path}: it is a folder") from None
    except OSError as error:
        raise OperationError(f"{path}: cannot be written: {error.strerror}") from None


def _replace(path: Path, data: bytes) -> None:
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if path.is_file():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

"""Reads a configuration file."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, Field, ValidationError

from daq.config.problems import describe
from daq.config.station import Config, StationConfig
from daq.errors import InputError

MAX_BYTES = 8 * 2**20

_PASTED = {
    "^```": "remove the ``` around the text",
    "[\u00a0\u200b\u202f\u3000]": "the line has a non-breaking or invisible space: type it again",
    "[\u2018\u2019\u201c-\u201e]": 'the line has curly quotes: use plain "',
    r"=\s*\d+,\d": "write decimals with a point",
}

Model = TypeVar("Model", bound=BaseModel)


def load(path: Path | str) -> Config:
    return parse(_read(Path(path)), Path(path))


def parse(text: str, path: Path) -> Config:
    """`path` names the text in errors, and anchors its relative paths."""
    return _validate(Config, text, path)


def data_dir_of(path: Path) -> Path:
    """Where the daemon of this configuration is, even if an edit has spoilt its other tables."""
    return _validate(_OnlyTheStation, _read(path), path).station.data_dir


class _OnlyTheStation(BaseModel):
    station: StationConfig = Field(default_factory=StationConfig)


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of 8 MB for a configuration")
    return _decode(data, path)


def _validate(model: type[Model], text: str, path: Path) -> Model:
    try:
        tables = tomllib.loads(text if "\n" in text else text.replace("\r", "\n"))
        return model.model_validate(tables, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in describe(error))) from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_hint(text, error)}") from None
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: nested too deeply") from None


def _hint(text: str, error: ValueError) -> str:
    """Name what a paste from a web page or a word processor has left in the faulty line."""
    if found := re.search(r"at line (\d+)", str(error)):
        line = "".join(text.splitlines()[int(found[1]) - 1 :][:1])
        for marks, cure in _PASTED.items():
            if re.search(marks, line):
                return f"; {cure}"
    return ""


def _decode(data: bytes, path: Path) -> str:
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None

"""Reads a configuration file."""

import re
import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, Field, ValidationError

from daq.config.problems import describe
from daq.config.station import Config, StationConfig
from daq.disk import read_text
from daq.errors import InputError

_LIMIT_MB = 8

_PASTED = {
    "^```": "remove the ``` around the text",
    "[\u00a0\u200b\u202f\u3000]": "the line has a non-breaking or invisible space: type it again",
    "[\u2018\u2019\u201c-\u201e]": 'the line has curly quotes: use plain "',
    r"=\s*\d+,\d": "write decimals with a point",
}

Model = TypeVar("Model", bound=BaseModel)


def load(path: Path | str) -> Config:
    return parse(read_text(Path(path), _LIMIT_MB), Path(path))


def parse(text: str, path: Path) -> Config:
    """`path` names the text in errors, and anchors its relative paths."""
    return _validate(Config, text, path)


def data_dir_of(path: Path) -> Path:
    """Where the daemon of this configuration is, even if an edit has spoilt its other tables."""
    return _validate(_OnlyTheStation, read_text(path, _LIMIT_MB), path).station.data_dir


class _OnlyTheStation(BaseModel):
    station: StationConfig = Field(default_factory=StationConfig)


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

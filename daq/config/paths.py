"""Paths in a configuration are relative to its file, wherever the command is run."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo


def beside_config(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path.cwd())
    try:
        return folder / path.expanduser()
    except RuntimeError as error:
        raise ValueError(f"{path}: no such home directory") from error


ConfigPath = Annotated[Path, AfterValidator(beside_config)]

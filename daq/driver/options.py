"""The base of every table in the configuration, and of a plugin's own options."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict, model_validator

_MOST_NAMED = 5


class Options(BaseModel):
    """Frozen, and an unknown key is an error that names the nearest valid one."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        fields = {field.alias or name: field for name, field in cls.model_fields.items()}
        strays = [str(key) for key in table if key not in fields][:_MOST_NAMED]
        if strays and cls.model_config.get("extra") == "forbid":
            raise ValueError(". ".join(unknown("key", key, fields) for key in strays))
        for key, value in table.items():
            # Pydantic would take it for 1 or 0.
            if isinstance(value, bool) and key in fields and _is_number(fields[key].annotation):
                raise ValueError(f"{key} should be a number")
        return table


def _is_number(annotation: Any) -> bool:
    return annotation in (int, float) or any(map(_is_number, get_args(annotation)))


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """Say that `name` is unknown, and which of `valid` is nearest."""
    nearest = get_close_matches(name.lower()[:100], valid, n=1, cutoff=0.0)
    return f"unknown {what} {name[:70]!r}" + (f"; the nearest is {nearest[0]!r}" if nearest else "")

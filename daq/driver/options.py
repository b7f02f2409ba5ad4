"""The base of every table in the configuration, and of a plugin's own options."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

_MOST_NAMED = 5


class Options(BaseModel):
    """Frozen, and an unknown key is an error that names the nearest valid one."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True
    )

    @model_validator(mode="before")
    @classmethod
    def _has_no_unknown_key(cls, table: Any) -> Any:
        if isinstance(table, dict) and cls.model_config.get("extra") == "forbid":
            valid = {field.alias or name for name, field in cls.model_fields.items()}
            if strays := [str(key) for key in table if key not in valid][:_MOST_NAMED]:
                raise ValueError(". ".join(unknown("key", key, valid) for key in strays))
        return table


def unknown(what: str, name: str, valid: Iterable[str]) -> str:
    """Say that `name` is unknown, and which of `valid` is nearest."""
    nearest = get_close_matches(name.lower()[:100], valid, n=1, cutoff=0.0)
    return f"unknown {what} {name[:70]!r}" + (f"; the nearest is {nearest[0]!r}" if nearest else "")

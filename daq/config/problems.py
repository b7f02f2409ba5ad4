"""Puts a validation error into a user's words."""

from collections.abc import Iterator

from pydantic import ValidationError
from pydantic_core import ErrorDetails

_MOST = 10


def describe(error: ValidationError) -> list[str]:
    """One line a problem, each starting with its dotted key."""
    lines = list(dict.fromkeys(_lines(error)))
    return lines if len(lines) <= _MOST else [*lines[:_MOST], f"and {len(lines) - _MOST} more"]


def _lines(error: ValidationError) -> Iterator[str]:
    for problem in error.errors(include_url=False):
        if problem["type"] == "default_factory_not_called":  # it only echoes another key's fault
            continue
        key = ".".join(str(part)[:70] for part in problem["loc"] if part != "[key]")
        yield f"{key}: {_complaint(problem)}" if key else _complaint(problem)


def _complaint(problem: ErrorDetails) -> str:
    if problem["type"] == "missing":
        return "is required"
    if problem["type"] in ("model_type", "dict_type"):
        return "should be a table"
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    # Text is never echoed: it might be a secret under the wrong key.
    if problem["type"] != "value_error" and isinstance(problem["input"], int | float):
        return f"{message}, not {problem['input']}"
    return message

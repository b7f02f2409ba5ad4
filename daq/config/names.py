"""Names that are safe in topics, paths and labels."""

import re
from typing import Annotated

from pydantic import AfterValidator, WithJsonSchema

_PATTERN = r"[A-Za-z0-9_-]{1,64}"


def _checked(name: str) -> str:
    if not re.fullmatch(_PATTERN, name):
        raise ValueError(f"{name[:70]!r} is not a name: use up to 64 letters, digits, - and _")
    return name


Name = Annotated[
    str, AfterValidator(_checked), WithJsonSchema({"type": "string", "pattern": f"^{_PATTERN}$"})
]

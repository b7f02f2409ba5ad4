"""Values that are made for every result, a million times an hour in a large station.

They are frozen for the type checker alone: a frozen dataclass takes five times as long to make.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cache
from operator import attrgetter
from typing import TYPE_CHECKING, Any, TypeVar, dataclass_transform

__all__ = ["replace", "value"]

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def value(*, eq: bool = True, kw_only: bool = False) -> Callable[[type[T]], type[T]]:
    return dataclass(slots=True, eq=eq, unsafe_hash=eq, kw_only=kw_only)


@cache
def _getter(kind: Any) -> Callable[[Any], tuple[Any, ...]]:
    return attrgetter(*(each.name for each in fields(kind)))


if TYPE_CHECKING:
    from dataclasses import replace
else:

    def replace(old, /, **changes):
        """`dataclasses.replace`, but quicker, and only for these values."""
        new = type(old)(*_getter(type(old))(old))
        for name, changed in changes.items():
            setattr(new, name, changed)
        return new

"""Places and spans of a scan: along one axis, or as pairs for a map."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, TypeAdapter

Pair = tuple[float, float]
Place = float | Pair
Span = Pair | tuple[Pair, Pair]
"""The lowest and the highest value, or that for x and for y."""

_Number = Annotated[float, Field(ge=-1e9, le=1e9)]
_Pair = tuple[_Number, _Number]
_NUMBER: TypeAdapter[float] = TypeAdapter(_Number)
_PAIR: TypeAdapter[Pair] = TypeAdapter(_Pair)
_PAIRS: TypeAdapter[tuple[Pair, Pair]] = TypeAdapter(tuple[_Pair, _Pair])


def _is_list(given: Any) -> bool:
    return isinstance(given, list | tuple)


def _place(given: Any) -> Place:
    return (_PAIR if _is_list(given) else _NUMBER).validate_python(given)


def _span(given: Any) -> Span:
    nested = _is_list(given) and any(map(_is_list, given))
    return (_PAIRS if nested else _PAIR).validate_python(given)


# Checked first by their shape, since a union would report the faults of both forms.
GivenPlace = Annotated[Place, BeforeValidator(_place)]
GivenSpan = Annotated[Span, BeforeValidator(_span)]


def along(place: Place | list[float]) -> tuple[float, ...]:
    """Its value on each axis."""
    return tuple(place) if isinstance(place, tuple | list) else (place,)


def spans(span: Any) -> tuple[Pair, ...]:
    """One for each axis."""
    return tuple(map(tuple, span)) if _is_list(span[0]) else (tuple(span),)


def place_text(place: Place | list[float], digits: int = 6) -> str:
    text = ", ".join(f"{value:z.{digits}g}" for value in along(place))
    return f"({text})" if _is_list(place) else text


def span_text(span: Any) -> str:
    each = [f"{low:g} to {high:g}" for low, high in spans(span)]
    return each[0] if len(each) == 1 else f"x {each[0]}, y {each[1]}"

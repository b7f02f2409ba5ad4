"""C structs for kernels. One pointer passes a whole record, and a local one costs no allocation."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from daq.analysis.jit import INTERPRETED


class _Record(np.void):  # type: ignore[misc]
    """A record for the interpreter. Unlike NumPy's own, its fields win over methods like `mean`."""

    def __getattribute__(self, name: str) -> Any:
        is_field = name in super().__getattribute__("dtype").fields
        return self[name] if is_field else super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self[name] = value


def layout(fields: type) -> np.dtype[np.void]:
    """The struct with a class's fields. An array is of doubles, `Annotated` with its shape."""
    members = []
    for name, kind in fields.__annotations__.items():
        shape = getattr(kind, "__metadata__", ())
        members.append((name, np.float64 if shape else kind, shape))
    struct = np.dtype(members, align=True)
    return np.dtype((_Record, struct)) if INTERPRETED else struct


@intrinsic  # type: ignore[untyped-decorator]
def _on_stack(typing: Any, dtype: Any) -> Any:
    record = dtype.dtype

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(context.get_data_type(record))
        memory.align = 64
        return memory

    return record(dtype), emit


@intrinsic  # type: ignore[untyped-decorator]
def _move(typing: Any, target: Any, source: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cgutils.raw_memmove(builder, *arguments, cgutils.intp_t(1), target.size)

    return (types.void(target, source), emit) if target == source else None


def _on_heap(dtype: np.dtype[np.void]) -> Any:
    return np.zeros(1, dtype)[0]


def _copy(target: Any, source: Any) -> None:
    for name in target.dtype.names:
        target[name] = source[name]


local: Any = _on_heap if INTERPRETED else _on_stack
"""An uninitialised record. It lives until the calling function returns."""
assign: Any = _copy if INTERPRETED else _move
"""Copy a record. Numba's own assignment goes byte by byte, which takes seconds to compile."""

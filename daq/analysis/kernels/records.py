"""C structs for kernels. One pointer passes a whole record, and a local one costs no allocation."""

from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def layout(fields: type) -> np.dtype[np.void]:
    """The struct with a class's fields. An array is of doubles, `Annotated` with its shape."""
    members = []
    for name, kind in fields.__annotations__.items():
        shape = getattr(kind, "__metadata__", ())
        members.append((name, np.float64 if shape else kind, shape))
    return np.dtype(members, align=True)


@intrinsic  # type: ignore[untyped-decorator]
def local(typing: Any, dtype: Any) -> Any:
    """An uninitialised record on the stack. It lives until the calling function returns."""
    record = dtype.dtype

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        with builder.goto_entry_block():
            memory = builder.alloca(context.get_data_type(record))
        memory.align = 64
        return memory

    return record(dtype), emit


@intrinsic  # type: ignore[untyped-decorator]
def assign(typing: Any, target: Any, source: Any) -> Any:
    """Copy a record. Numba's own assignment goes byte by byte, which takes seconds to compile."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        cgutils.raw_memmove(builder, *arguments, cgutils.intp_t(1), target.size)

    return (types.void(target, source), emit) if target == source else None

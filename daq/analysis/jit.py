"""How kernels are compiled and cached. Every JIT option lives here."""

import copy
import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])

INTERPRETED = bool(numba.config.DISABLE_JIT)
"""With `NUMBA_DISABLE_JIT=1`, kernels are plain Python that a debugger can step through."""

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls: without the GIL, and cached on disk."""
    if INTERPRETED:  # compiled code does not warn of infinities either
        return np.errstate(all="ignore")(function)
    # Numba names its cache files after the function and watches only the function's own file, so
    # it would go on using an old callee. With a digest of the sources in the name, it cannot.
    function.__qualname__ += "_" + _digest(Path(function.__code__.co_filename).parent)
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # no writable cache directory
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inner(function: Function) -> Function:
    """Compile a function that only kernels call. It cannot allocate, so counts no references."""
    return _part_of_kernels(function, _nrt=False)


def exact(function: Function) -> Function:
    """Like `inner`, with arithmetic just as it is written."""
    return _part_of_kernels(function, _nrt=False, fastmath=False)


def allocating(function: Function) -> Function:
    """Like `inner`, for a function that makes arrays."""
    return _part_of_kernels(function, _nrt=True)


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """Code that waits to be linked into a kernel.

    Numba would optimise each function with all that it calls, and make machine code that nothing
    runs. That took half the time of compiling.
    """

    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _PartCompiler(Compiler):  # type: ignore[misc]
    def __init__(self, typing: Any, target: Any, _: None, *rest: Any) -> None:
        super().__init__(_remembering(typing), target, _Part(target.codegen(), "part"), *rest)


@cache
def _remembering(typing: Any) -> Any:
    """A typing context that resolves each kind of call once. Numba's own does it at every use."""
    ours, known = copy.copy(typing), {}

    def resolve(function: Any, kinds: Any, named: Any) -> Any:
        if (call := (function, *kinds, *dict(named).items())) not in known:
            known[call] = typing.resolve_function_type(function, kinds, named)
        return known[call]

    ours.resolve_function_type = resolve
    return ours


def _part_of_kernels(function: Function, **options: bool) -> Function:
    if INTERPRETED:
        return function
    dispatcher = numba.njit(
        no_cpython_wrapper=True,
        no_rewrites=True,  # they are for array expressions, which no part has
        pipeline_class=_PartCompiler,
        **_OPTIONS | options,
    )(function)
    # Numba would compile it again for each constant that it is called with.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: template(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return cast(Function, dispatcher)


@cache
def _digest(folder: Path) -> str:
    sources = [Path(__file__), *sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:8]


@cache
def _announce() -> None:
    logging.getLogger(__name__).warning(
        "Compiling the analysis kernels. This can take a minute; later runs load them at once."
    )


class _CompileListener(event.Listener):  # type: ignore[misc]
    def on_start(self, compilation: Any) -> None:
        if str(compilation.data["dispatcher"].py_func.__module__).startswith("daq."):
            _announce()

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompileListener())

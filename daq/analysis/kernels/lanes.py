"""Eight doubles as one value, which the processor works on at once. Interpreted, it is an array.

A fit has some 25 bins and 10 parameters. LLVM vectorises for long loops, and in such short ones
spends most of the time in getting ready. Arithmetic on lanes takes plain numbers too.
"""

from typing import Any

import numpy as np

from daq.analysis.kernels import vector_code as code
from daq.analysis.kernels.vector_code import LANES as LANES
from daq.spectrum import Doubles

Lanes = Any


@code.compiled_as(code.load)
def load(row: Doubles, first: int) -> Lanes:
    return row[first : first + LANES].copy()


@code.compiled_as(code.store)
def store(row: Doubles, first: int, lanes: Lanes) -> None:
    row[first : first + LANES] = lanes


@code.compiled_as(code.store_totals)
def store_totals(row: Doubles, first: int, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    """Four totals share most of the work of one."""
    row[first : first + 4] = a.sum(), b.sum(), c.sum(), d.sum()


@code.compiled_as(code.total)
def total(lanes: Lanes) -> float:
    return float(lanes.sum())


@code.compiled_as(code.counting)
def counting(first: int) -> Lanes:
    return np.arange(first, first + LANES, dtype=np.float64)


@code.compiled_as(code.all_of)
def all_of(number: float) -> Lanes:
    return np.full(LANES, number)


@code.compiled_as(code.if_below)
def if_below(a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return np.where(a < b, then, otherwise)


@code.compiled_as(code.if_equal)
def if_equal(a: Lanes, b: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    return np.where(a == b, then, otherwise)


@code.compiled_as(code.minimum)
def minimum(a: Lanes, b: Lanes) -> Lanes:
    return np.minimum(a, b)


@code.compiled_as(code.maximum)
def maximum(a: Lanes, b: Lanes) -> Lanes:
    return np.maximum(a, b)


@code.compiled_as(code.rint)
def rint(x: Lanes) -> Lanes:
    return np.rint(x)


@code.compiled_as(code.two_to)
def two_to(whole: Lanes) -> Lanes:
    return np.exp2(whole)


@code.compiled_as(code.mantissa)
def mantissa(x: Lanes) -> Lanes:
    """From 1 to 2, for positive x."""
    return 2 * np.frexp(x)[0]


@code.compiled_as(code.exponent)
def exponent(x: Lanes) -> Lanes:
    return np.frexp(x)[1] - 1.0

"""Work in steps, so that many detectors can take each step together.

The interpreter runs a short piece of code for many detectors in turn nearly twice as fast as a long
one, which does not fit the processor's caches. A generator marks where a step ends with `yield`.
"""

from collections.abc import Generator, Sequence
from typing import TypeVar

T = TypeVar("T")
Steps = Generator[None, None, T]


def abreast(works: Sequence[Steps[T]]) -> list[T]:
    """What each returns. All take one step, then all the next."""
    outcomes: dict[Steps[T], T] = {}
    going = [_noting(work, outcomes) for work in works]
    while going:
        going = [work for work in going if next(work, True) is None]
    return [outcomes[work] for work in works]


def alone(work: Steps[T]) -> T:
    return abreast([work])[0]


def _noting(work: Steps[T], outcomes: dict[Steps[T], T]) -> Steps[None]:
    outcomes[work] = yield from work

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
    going = works
    while going:
        taking, going = going, []
        for work in taking:
            try:
                next(work)
                going.append(work)
            except StopIteration as end:
                outcomes[work] = end.value
    return [outcomes[work] for work in works]


def alone(work: Steps[T]) -> T:
    return abreast([work])[0]

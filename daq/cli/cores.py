"""Work on many files on several cores, with the outcomes in the order of the files."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.process import BaseProcess
from typing import TypeVar

from daq import analysis
from daq.errors import InputError, OperationError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Refusal = InputError | OperationError

WORTH_IT = 100
"""Fewer items are done before other processes would have started."""
_CHUNK = 8
_MOST_PROCESSES = 8


def spread(work: Callable[[Item], Outcome], items: Sequence[Item]) -> Iterator[Outcome | Refusal]:
    """What `work` returns for each item, or the refusal that it raises."""
    processes = min(len(os.sched_getaffinity(0)), _MOST_PROCESSES)
    if processes == 1 or len(items) < WORTH_IT:
        for item in items:
            yield from _outcomes(work, [item])
        return
    analysis.warm_up()  # the forks inherit the kernels, instead of each loading or compiling them
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("fork"), _follow_the_parent)
    # Only so many are under way, so that years of spectra need not fit into memory.
    ahead: deque[Future[list[Outcome | Refusal]]] = deque()
    try:
        for first in range(0, len(items), _CHUNK):
            ahead.append(pool.submit(_outcomes, work, items[first : first + _CHUNK]))
            if len(ahead) > 3 * processes:
                yield from ahead.popleft().result()
        while ahead:
            yield from ahead.popleft().result()
    except BrokenProcessPool:
        raise OperationError("a process was killed while reading; is memory short?") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _outcomes(work: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome | Refusal]:
    outcomes: list[Outcome | Refusal] = []
    for item in items:
        try:
            outcomes.append(work(item))
        except (InputError, OperationError) as refusal:
            outcomes.append(refusal)
    return outcomes


def _follow_the_parent() -> None:
    """Ctrl-C is for the parent, and no process outlives it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=[multiprocessing.parent_process()], daemon=True).start()


def _end_with(parent: BaseProcess) -> None:
    parent.join()
    os._exit(1)

"""Solves the normal equations for an update that keeps each parameter within its bounds."""

from daq.analysis.jit import inner
from daq.analysis.kernels.model import Workspace

_HELD = 1e30


@inner
def solve(work: Workspace, size: int) -> float:
    """Find the update, and return the fall in cost that it promises.

    The parameter that would cross its bound first is pinned to it, and the rest solved for again.
    """
    h, update, diagonal, pinned = work.hessian, work.update, work.diagonal, work.pinned
    for a in range(size):  # the upper triangle keeps what the factors overwrite
        diagonal[a], work.target[a], pinned[a] = h[a, a] * (1 + 1e-10) + 1e-30, work.gradient[a], 0
        for b in range(a):
            h[b, a] = h[a, b]
    first = 0
    for _ in range(size):
        _factorise(work, size, first)
        first, soonest = -1, 1.0
        for a in range(size):
            if diagonal[a] == _HELD:
                update[a] = pinned[a]
                continue
            room = (work.lowest[a] if update[a] < 0 else work.highest[a]) - work.value[a]
            if abs(room) < soonest * abs(update[a]):
                first, soonest = a, abs(room / update[a])
        if first < 0:
            break
        diagonal[first], pinned[first] = _HELD, soonest * update[first]
        for b in range(size):
            if b != first:
                work.target[b] -= h[min(b, first), max(b, first)] * pinned[first]
    promised = 0.0
    for a in range(size):
        promised += update[a] * work.gradient[a]
    return abs(promised)


@inner
def _factorise(work: Workspace, size: int, first: int) -> None:
    """Solve for `work.update` by LDLᵀ. L is left below the Hessian's diagonal, and 1 / D on it.

    The columns before `first` are known. Within a column no entry waits for another.
    """
    h, update, row, pivots = work.hessian, work.update, work.scratch, work.pivots
    for b in range(max(first, 0), size):
        pivot = work.diagonal[b]
        for c in range(b):
            row[c] = h[b, c] * pivots[c]
            pivot -= row[c] * h[b, c]
        pivots[b] = max(pivot, 1e-12 * work.diagonal[b])
        h[b, b] = inverse = 1 / pivots[b]
        for a in range(b + 1, size):
            total = h[b, a]
            for c in range(b):
                total -= row[c] * h[a, c]
            h[a, b] = total * inverse
    for a in range(size):
        residual = work.target[a]
        for b in range(a):
            residual -= h[a, b] * update[b]
        update[a] = residual
    for a in range(size - 1, -1, -1):
        total = update[a] * h[a, a]
        for b in range(a + 1, size):
            total -= h[b, a] * update[b]
        update[a] = total

"""Each monitor's saved state. Most of it is a reference spectrum, which is not written again."""

import sqlite3
from collections.abc import Mapping

from daq.store.database import decoded, has_table, insert
from daq.store.packing import compress, expand, is_compressed

_MOST_CHANGED = 0.5
"""Of the whole state's size. Larger changes replace it."""


def save(db: sqlite3.Connection, states: Mapping[int, bytes]) -> None:
    """`states` are by series."""
    query = f"SELECT series, CAST(state AS BLOB) FROM monitors WHERE series IN ({_list(states)})"
    changes = {}
    for series, stored in db.execute(query).fetchall() if states else ():
        change = compress(states[series], like=_expanded(stored))
        if is_compressed(stored) and len(change) < _MOST_CHANGED * len(stored):
            changes[series] = change
    insert(db, "REPLACE INTO monitor_changes VALUES {}", list(changes.items()))
    if whole := {series: compress(states[series]) for series in states.keys() - changes.keys()}:
        insert(db, "REPLACE INTO monitors VALUES {}", list(whole.items()))
        db.execute(f"DELETE FROM monitor_changes WHERE series IN ({_list(whole)})")


def load(db: sqlite3.Connection, series: int) -> bytes | None:
    state = None
    for table in ("monitors", "monitor_changes"):
        query = f"SELECT CAST(state AS BLOB) FROM {table} WHERE series = ?"
        for (stored,) in db.execute(query, (series,)).fetchall() if has_table(db, table) else ():
            state = _expanded(stored, like=state or b"")
    return state


def _expanded(stored: bytes, like: bytes = b"") -> bytes:
    """What is spoilt stays as it is, so that the monitor says that its state is damaged."""
    return (decoded(expand, stored, like) or stored) if is_compressed(stored) else stored


def _list(by_series: Mapping[int, bytes]) -> str:
    return ",".join(map(str, by_series))

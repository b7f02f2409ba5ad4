"""Everything that outlives the daemon, in one SQLite file. `Store` writes it, `Archive` reads."""

from daq.store.archive import Archive, Period, StoredLine
from daq.store.database import StoreError
from daq.store.points import Points
from daq.store.records import Lane, Message, Parcel, Record, Resume
from daq.store.store import Store

__all__ = [
    "Archive",
    "Lane",
    "Message",
    "Parcel",
    "Period",
    "Points",
    "Record",
    "Resume",
    "Store",
    "StoreError",
    "StoredLine",
]

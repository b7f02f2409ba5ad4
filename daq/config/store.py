"""The `[store]` table: how long data is kept, and how finely."""

from daq.driver import Options


class StoreConfig(Options):
    pass

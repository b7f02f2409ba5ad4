"""Everything that outlives the daemon, in one SQLite file. Start at `writer` or `reader`."""

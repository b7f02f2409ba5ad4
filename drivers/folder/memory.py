"""The driver's copy of what it remembers, and the changes that it has yet to hand over."""

import hashlib
from collections.abc import Mapping

_READOUTS = "readouts"


def digest(*parts: bytes) -> str:
    return hashlib.blake2b(b"\0".join(parts), digest_size=9).hexdigest()


class Memory:
    def __init__(self, stored: Mapping[str, str]) -> None:
        self._values = dict(stored)
        self._changes: dict[str, str | None] = {}

    @property
    def has_changed(self) -> bool:
        return bool(self._changes)

    def get(self, key: str) -> str:
        return self._values.get(key, "")

    def starting_with(self, prefix: str) -> list[str]:
        return [key for key in self._values if key.startswith(prefix)]

    def set(self, key: str, value: str | None) -> None:
        if value != self._values.get(key):
            self._changes[key] = value
            if value is None:
                del self._values[key]
            else:
                self._values[key] = value

    def hand_over(self) -> dict[str, str | None]:
        self.set(_READOUTS, digest(self.get(_READOUTS).encode()))
        changes, self._changes = self._changes, {}
        return changes

    def is_in_step_with(self, stored: Mapping[str, str]) -> bool:
        """False if a readout never reached the daemon, as after a time-out."""
        return self.get(_READOUTS) == stored.get(_READOUTS, "")

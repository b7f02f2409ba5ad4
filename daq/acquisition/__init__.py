"""Polling and reconnecting, readouts into increments, and the ring buffer."""

from daq.acquisition.increments import Cursor, Gap
from daq.acquisition.poller import Poll, Poller, Sink
from daq.acquisition.ring import Ring

__all__ = ["Cursor", "Gap", "Poll", "Poller", "Ring", "Sink"]

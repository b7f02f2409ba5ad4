"""From a driver's readouts to polls, and from polls to intervals."""

from daq.acquisition.increments import Cursor, Gap
from daq.acquisition.poller import Poll, Poller
from daq.acquisition.ring import Ring

__all__ = ["Cursor", "Gap", "Poll", "Poller", "Ring"]

"""Hands over each saved count once, at its own time."""

import logging
import math
import time
from collections import deque
from collections.abc import Iterator
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, field_validator

from daq.driver import DeviceError, DeviceInfo, Options, Readout
from daq.files.scales import as_polynomial

from ..links import ThreadedDriver
from .arrivals import Arrival, Arrivals, key_of
from .memory import Memory
from .pace import Pace
from .runs import Runs, UnknownOverlapError
from .saved import Saved
from .watch import Watch, split

log = logging.getLogger(__name__)

_SLICE_S, _REST_S, _IDLE_S = 0.05, 0.01, 3600.0
"""Long work is done in slices between reads, so that no read times out and others get the GIL."""
_LOOK_EVERY_S = 1.0
"""While counts are queued."""


class FolderOptions(Options):
    """How the files are to be understood."""

    cumulative: bool | None = None
    """Whether files that give no start are running totals."""
    time_zone: str | None = None
    """Of starts that name none, such as `Europe/Rome`. Default: the machine's."""
    silence_s: float | None = Field(None, gt=0, le=1e9)
    """The job has stopped if no count comes for this long. Default: by the pace so far."""
    settle_s: float = Field(0.5, ge=0.001, le=3600)
    """A file is read once it has not changed for this long."""

    @field_validator("time_zone")
    @classmethod
    def _is_known(cls, name: str | None) -> str | None:
        try:
            return name and ZoneInfo(name).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is no time zone; use a name such as Europe/Rome") from None


class FolderDriver(ThreadedDriver[FolderOptions]):
    options_model = FolderOptions
    emulator = "daq_drivers.folder.emulator:JobEmulator"
    example_address = "/mnt/lab/run_*.Spe"
    address_is_path = True

    def __init__(self, address: str | None, options: FolderOptions) -> None:
        super().__init__(address, options)
        self._job: _Job | None = None

    def connect(self) -> DeviceInfo:
        root, parts = split(self.address)
        if not root.is_dir():
            raise DeviceError(f"there is no folder {root}; check that its share is mounted")
        stored = self.memory
        if self._job is None or not (stored is None or self._job.memory.is_in_step_with(stored)):
            self._job = _Job(self.address, Watch(root, parts), Memory(stored or {}), self.options)
        return DeviceInfo(model="Saved files", recorded=True)

    def fetch(self) -> Readout | None:
        assert self._job is not None
        self.thread.raise_chore_error()
        self._job.begin_work()
        return self._job.next() if self._work() else self._job.nothing()

    def disconnect(self) -> None:
        """No file is ever left open."""

    def _work(self) -> bool:
        """Returns whether it is all done."""
        assert self._job is not None
        finished = self._job.work(time.monotonic() + _SLICE_S)
        self.thread.repeat(self._work_on, self._job.rest_s)
        return finished

    def _work_on(self) -> None:
        assert self._job is not None
        self._job.begin_examining()
        self._work()


class _Job:
    """All that follows from one state of the memory."""

    def __init__(self, address: str, watch: Watch, memory: Memory, options: FolderOptions) -> None:
        self.memory, self._address, self._options = memory, address, options
        self._runs = Runs(memory, options.cumulative)
        self._pace = Pace.recall(memory, time.time())
        zone = ZoneInfo(options.time_zone) if options.time_zone else None
        self._arrivals = Arrivals(watch, memory, self._runs, zone, options.settle_s)
        self._work: Iterator[None] | None = None
        self._work_at_s = 0.0
        self._taking: deque[tuple[Arrival, Saved]] = deque()
        self._simplified = False

    def begin_work(self) -> None:
        """Not before what the last look has found has been asked for."""
        if self._work is None and time.monotonic() >= self._work_at_s:
            self._work, self._work_at_s = self._arrivals.look(), math.inf

    def begin_examining(self) -> None:
        """A file that is saved anew before each look would otherwise never be read."""
        self._work = self._work or self._arrivals.examine()

    @property
    def rest_s(self) -> float:
        due_in_s = 0.0 if self._work else self._arrivals.due_s - time.monotonic()
        return min(max(due_in_s, _REST_S), _IDLE_S)

    def work(self, until_s: float) -> bool:
        try:
            for _ in self._work or ():
                if time.monotonic() >= until_s:
                    return False
        except OSError as error:
            self._work, self._work_at_s = None, 0.0
            raise DeviceError(
                f"cannot look for {self._address}: {error.strerror}; check the share"
            ) from error
        self._work = None
        return True

    def next(self) -> Readout | None:
        until_s = time.monotonic() + _SLICE_S
        self._work_at_s = min(self._work_at_s, time.monotonic() + _LOOK_EVERY_S)
        while self._taking or self._take_a_file():
            arrival, saved = self._taking[0]
            readout = self._readout(arrival, saved)
            if readout or time.monotonic() >= until_s:
                return readout or self._only_to_remember()
        self._work_at_s = 0.0
        self.nothing()
        return self._only_to_remember() if self.memory.has_changed else None

    def nothing(self) -> Readout | None:
        """Raises if there should have been something."""
        overdue = self._pace.is_overdue(time.time(), self._options.silence_s)
        if overdue and self._arrivals.caught_up:
            raise DeviceError(self._pace.complaint(self._address))
        return None

    def _take_a_file(self) -> bool:
        if (found := self._arrivals.next()) is not None:
            self._taking += ((found[0], saved) for saved in found[1])
        return found is not None

    def _only_to_remember(self) -> Readout:
        nothing = np.zeros(1, np.int64)
        return Readout(counts=nothing, cumulative=False, remember=self.memory.hand_over())

    def _readout(self, arrival: Arrival, saved: Saved) -> Readout | None:
        try:
            part = self._runs.take(saved, key_of(arrival.path).split()[-1])
        except UnknownOverlapError:
            part = None
            log.warning("%s continues a run of long ago, and is skipped", arrival.path)
        self._taking.popleft()
        if not self._taking:
            self._arrivals.done(arrival.path, arrival.signature)
        if part is None:
            return None
        calibration, simplified = as_polynomial(saved.spectrum.calibration)
        if simplified and not self._simplified:
            self._simplified = True
            log.warning("%s: %s", arrival.path, simplified)
        return Readout(
            counts=part.counts,
            cumulative=False,
            real_s=part.real_s,
            live_s=part.live_s if part.timed else None,
            calibration=calibration,
            end=part.end,
            late=self._pace.add(part, arrival.arrived, self._options.silence_s, self.memory),
            remember=self.memory.hand_over(),
        )

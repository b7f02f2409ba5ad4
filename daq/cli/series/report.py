"""The quality report of saved spectra. They pass through a store, as a live detector's do."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from daq.acquisition.increments import BETWEEN_COUNTS, Gap, clock_slack_s
from daq.cli.series.request import Request
from daq.config.store import StoreConfig
from daq.errors import OperationError
from daq.export.selection import Selection
from daq.report.causes.temperature import Log
from daq.report.detector import Report, gather
from daq.result import Result
from daq.store.reader import StoreReader
from daq.store.writer import StoreWriter

_BATCH = 64


class TemporaryStore:
    def __init__(self, folder: Path, writer: StoreWriter) -> None:
        self._folder, self._writer = folder, writer
        self._waiting: list[Result] = []
        self._end = math.inf

    def add(self, result: Result) -> None:
        interval, part = result.interval, result.interval.new
        assert part is not None
        if (start := part.end - part.real_s) - self._end > clock_slack_s(0):
            interval = replace(interval, gaps=[Gap(self._end, start, BETWEEN_COUNTS)])
        self._end = part.end
        self._waiting.append(replace(result, interval=interval, window=None))  # so no messages
        if len(self._waiting) == _BATCH:
            self._commit()

    def report(self, wanted: Request, log: Log | None) -> Report:
        self._commit()
        selection = Selection(StoreReader(self._folder), wanted.detector, -math.inf, math.inf)
        return gather(wanted.station, selection, wanted.config, log)

    def _commit(self) -> None:
        self._writer.commit(self._waiting, {})
        self._waiting = []
        if self._writer.problem:
            raise OperationError(f"the report needs room for a while: {self._writer.problem}")


@contextmanager
def temporary_store() -> Iterator[TemporaryStore]:
    with (
        tempfile.TemporaryDirectory(prefix="mca-daq-") as folder,
        closing(StoreWriter(Path(folder), StoreConfig())) as writer,
    ):
        yield TemporaryStore(Path(folder), writer)

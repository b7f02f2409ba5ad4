"""Which data to export, and what to say when there is none."""

from collections.abc import Collection
from dataclasses import dataclass

from daq.driver.options import unknown
from daq.errors import InputError, OperationError
from daq.spectrum import iso_time
from daq.store.reader import StoreReader


@dataclass(frozen=True, slots=True)
class Selection:
    store: StoreReader
    detector: str
    since: float
    until: float

    def check(self, configured: Collection[str]) -> None:
        stored = self.store.detectors()
        if self.detector not in stored and self.detector not in configured:
            raise InputError(unknown("detector", self.detector, {*stored, *configured}))
        if not self.store.path.exists():
            raise OperationError(
                f"nothing is stored in {self.store.path.parent}. If the daemon keeps its data "
                "elsewhere, as the service does in /var/lib/mca-daq, set station.data_dir"
            )

    def nothing(self, what: str) -> OperationError:
        ever = self.store.rates(self.detector)
        if not len(ever):
            return OperationError(f"no {what} of {self.detector} are stored yet")
        first, last = ever["time"][0] - ever["real_s"][0], ever["time"][-1]
        return OperationError(
            f"no {what} of {self.detector} end in that period; its data runs from "
            f"{iso_time(first)} to {iso_time(last)}, and old data is kept by the hour or the day"
        )

"""What a running scan tells those who watch it, and what it asks of the operator."""

import asyncio
import secrets
import time
from collections.abc import Callable
from typing import Any, Literal, cast

from typing_extensions import TypedDict

from daq.config.scan import ScanConfig
from daq.errors import InputError
from daq.scan.record import Details, Point
from daq.scan.verdict import Verdict
from daq.spectrum import iso_time

State = Literal["idle", "starting", "scanning", "waiting", "done", "aborted", "failed"]
RUNNING = ("starting", "scanning", "waiting")


class Prompt(TypedDict):
    id: str
    text: str
    wants: Literal["confirmation", "sample"]
    """A `sample` is answered with its ID, or with nothing to end the batch."""


class Progress(TypedDict):
    """`scan/<name>/progress`: on each change of state, and after each visit."""

    schema: Literal[1]
    scan: str
    detector: str
    quantity: str
    unit: str
    run: str | None
    state: State
    time: str
    prompt: Prompt | None
    error: str | None
    refused: bool
    """The error lies in the configuration, not in the equipment."""
    notices: list[str]
    """What the operator should know of the order, such as that it carries on an earlier one."""
    sample: str | None
    resumed: bool
    """This sample's scan carries on from an interrupted one."""
    visits_done: int
    visits_total: int
    points: list[Point]
    scans_done: int
    scans_total: int | None
    verdicts: dict[Verdict, int]
    remaining_s: float | None
    """For the whole batch, or for this sample if the batch's length is open."""


def idle(name: str, config: ScanConfig) -> Progress:
    return {
        "schema": 1,
        "scan": name,
        "detector": config.detector,
        "quantity": config.quantity,
        "unit": config.unit,
        "run": None,
        "state": "idle",
        "time": iso_time(time.time()),
        "prompt": None,
        "error": None,
        "refused": False,
        "notices": [],
        "sample": None,
        "resumed": False,
        "visits_done": 0,
        "visits_total": 0,
        "points": [],
        "scans_done": 0,
        "scans_total": None,
        "verdicts": {},
        "remaining_s": None,
    }


class Console:
    """Holds the progress of one run, and passes each change to `show`."""

    def __init__(self, name: str, config: ScanConfig, show: Callable[[Progress], None]) -> None:
        self.progress, self._show = idle(name, config), show
        self._answer: asyncio.Future[str] | None = None
        self.details: Details = {}
        """What came with the last answer."""
        self.update(run=secrets.token_hex(6), state="starting")

    def update(self, **changes: Any) -> None:
        self.progress = cast(Progress, {**self.progress, **changes, "time": iso_time(time.time())})
        self._show(self.progress)

    async def ask(
        self, text: str, wants: Literal["confirmation", "sample"] = "confirmation"
    ) -> str:
        state, self._answer = self.progress["state"], asyncio.get_running_loop().create_future()
        self.update(state="waiting", prompt=Prompt(id=secrets.token_hex(6), text=text, wants=wants))
        try:
            return await self._answer
        finally:
            self.update(state=state, prompt=None)

    def answer(self, prompt_id: str | None, text: str, details: Details) -> None:
        """`prompt_id` keeps a late or repeated answer from confirming the next instruction."""
        prompt = self.progress["prompt"]
        if prompt is None or self._answer is None or self._answer.done():
            raise InputError(f"the scan {self.progress['scan']} is not waiting for an answer")
        if prompt_id not in (None, prompt["id"]):
            raise InputError(f"that prompt has been answered; the present one is: {prompt['text']}")
        self.details = details
        self._answer.set_result(text)


class Pace:
    """The time remaining, at the pace so far. The operator's time counts too."""

    def __init__(self) -> None:
        self._clock = asyncio.get_running_loop().time
        self._began_s: float | None = None
        self._visits = 0

    def begin(self) -> None:
        if self._began_s is None:
            self._began_s = self._clock()

    def remaining_s(self, visits_left: int) -> float:
        """Call it once after each visit."""
        self._visits += 1
        return (self._clock() - (self._began_s or 0.0)) / self._visits * visits_left

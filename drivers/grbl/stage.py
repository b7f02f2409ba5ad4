"""Homes, jogs and watches one axis."""

import asyncio
import contextlib
import math
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from daq.driver import Bench, DeviceError, Stage, StageInfo, StageOptions

from ..links import DeviceThread
from . import protocol
from .controller import Controller

_MM_A_UNIT = {"um": 0.001, "µm": 0.001, "cm": 10.0, "m": 1000.0, "in": protocol.MM_AN_INCH}
_STATUS_EVERY_S = 0.2  # as often as GRBL's documentation advises
_STALL_S = 3.0
_BRAKING_S = 15.0
_AT_REST = ("Idle", "Alarm", "Hold:0", "Door:0", "Door:1", "Sleep", "Check")
_REPORTS_AN_OFFSET = 30


class GrblOptions(StageOptions):
    address: str = Field(min_length=1)
    """A serial port, a pyserial URL, or `usb:SERIAL`."""
    axis: Annotated[Literal["X", "Y", "Z"], BeforeValidator(lambda text: str(text).upper())] = "X"
    """The axis that carries the source."""
    baud: int = Field(default=protocol.BAUD, ge=300, le=4_000_000)
    """The speed of the serial line."""
    top_speed: float | None = Field(default=None, gt=0, le=1e9)
    """Between points, in units a second. Default: the controller's top speed."""
    boot_s: float = Field(default=2.5, ge=0, le=10)
    """How long the board may take to start when its port is opened."""

    @field_validator("address")
    @classmethod
    def _can_work(cls, address: str) -> str:
        Controller(address, protocol.BAUD)
        return address


class GrblStage(Stage[GrblOptions]):
    """A unit that is no length, such as a degree, counts as one of the controller's millimetres."""

    options_model = GrblOptions
    sweeps = True
    emulator = "daq_drivers.grbl.emulator:GrblEmulator"
    _axis: protocol.Axis

    def __init__(self, options: GrblOptions, bench: Bench) -> None:
        super().__init__(options, bench)
        self._grbl = Controller(options.address, options.baud)
        self._thread = DeviceThread(options.address)
        self._mm = _MM_A_UNIT.get(bench.unit, 1.0)
        self._top_speed = options.top_speed or math.inf
        self._activity: Literal["closed", "resting", "homing", "jogging"] = "closed"
        self._target_mm = 0.0
        self._asking = asyncio.Lock()
        self._asked_s = -math.inf

    async def open(self) -> StageInfo:
        call, grbl = self._thread.call, self._grbl
        await call(grbl.link.open)
        if not await call(grbl.await_greeting, self.options.boot_s):
            # A reset in motion would lose the position, and a killed program may have left some.
            if (report := await call(grbl.peek)) and report.state not in _AT_REST:
                await self._brake(protocol.HOLD)
            await call(grbl.reset)
        self._activity = "resting"
        lines = await call(grbl.command, "$I") + await call(grbl.command, "$$")
        try:
            axis = self._axis = protocol.parse_axis(lines, self.options.axis)
        except ValueError as error:
            raise DeviceError(f"the stage on {self.options.address} is unusable: {error}") from None
        if axis.homes:
            await self._home()
        state, self._target_mm = await self._where(locked_is_fault=False)
        if state != "Idle":
            cure = "check its position, then unlock it with $X" if state == "Alarm" else "free it"
            raise DeviceError(f"the stage is in the state {state}; {cure}")
        self._top_speed = min(self._top_speed, axis.top_speed_mm_s / self._mm)
        travel = axis.travel_mm[0] / self._mm, axis.travel_mm[1] / self._mm
        return StageInfo(
            travel=travel,
            top_speed=self._top_speed,
            slowest_speed=axis.slowest_mm_s / self._mm,
            floating=not axis.homes,
        )

    async def move(self, setting: float, speed: float | None = None) -> None:
        self._target_mm, speed_mm_s = setting * self._mm, (speed or self._top_speed) * self._mm
        self._activity = "jogging"
        await self._thread.call(
            self._grbl.command, protocol.jog(self.options.axis, self._target_mm, speed_mm_s)
        )
        clock, patience_s = asyncio.get_running_loop().time, self._axis.step_mm / speed_mm_s
        last_mm, moved_s = math.nan, clock()
        while True:
            state, at_mm = await self._where()
            if self._has_arrived(state, at_mm):
                break
            if at_mm != last_mm:
                last_mm, moved_s = at_mm, clock()
            elif clock() - moved_s > _STALL_S + 3 * patience_s:
                raise DeviceError(
                    f"the stage stopped at {at_mm:g} mm on its way to {self._target_mm:g} mm, "
                    f"in the state {state}; was it held, or its door opened?"
                )
        self._activity = "resting"

    async def position(self) -> float:
        return (await self._where())[1] / self._mm

    async def check(self) -> None:
        state, at_mm = await self._where()
        if not self._has_arrived(state, at_mm):
            raise DeviceError(
                f"the stage should rest at {self._target_mm:g} mm, "
                f"but is at {at_mm:g} mm in the state {state}"
            )

    async def stop(self) -> None:
        activity, grbl = self._activity, self._grbl
        if activity == "homing" and not grbl.fault:
            await self._thread.call(grbl.reset)  # homing heeds nothing else
        elif activity == "jogging":
            await self._brake(protocol.CANCEL_JOG)
        elif activity == "resting":
            with contextlib.suppress(DeviceError):
                await self._thread.call(grbl.link.write, protocol.CANCEL_JOG)

    async def close(self) -> None:
        self._activity = "closed"
        await self._thread.finish(self._grbl.link.close)

    async def _home(self) -> None:
        command, self._activity = self._axis.home_command, "homing"
        await self._thread.call(self._grbl.send, command)
        try:
            async with asyncio.timeout(min(self._axis.homing_s, 3600)):
                while not await self._thread.call(self._grbl.replied, command, _STATUS_EVERY_S):
                    pass
        except TimeoutError:
            raise DeviceError("the stage did not finish homing; check its switch") from None
        self._activity = "resting"

    async def _brake(self, how: bytes) -> None:
        """A move that has only just been accepted still reports rest, so that is seen twice."""
        clock, at_rest = asyncio.get_running_loop().time, 0
        deadline_s = clock() + _BRAKING_S
        while at_rest < 2:
            await self._thread.call(self._grbl.link.write, how)
            await asyncio.sleep(_STATUS_EVERY_S)
            report = await self._thread.call(self._grbl.peek)
            if self._grbl.fault:
                return
            at_rest = at_rest + 1 if report and report.state in _AT_REST else 0
            if clock() > deadline_s:
                await self._thread.call(self._grbl.link.write, protocol.RESET)
                raise DeviceError("it never reported rest, and has been sent a reset")

    async def _where(self, locked_is_fault: bool = True) -> tuple[str, float]:
        """The state, and the machine position in millimetres."""
        clock, index = asyncio.get_running_loop().time, protocol.AXES.index(self.options.axis)
        for _ in range(_REPORTS_AN_OFFSET + 1):
            async with self._asking:
                await asyncio.sleep(self._asked_s + _STATUS_EVERY_S - clock())
                self._asked_s = clock()
                report = await self._thread.call(self._grbl.status)
            if report.state == "Alarm" and locked_is_fault:
                raise DeviceError("the stage is locked by an alarm")
            offset = (0.0,) * 3 if report.is_machine_position else self._grbl.work_offset
            if offset and index < min(len(offset), len(report.position)):
                at = report.position[index] + offset[index]
                return report.state, at * self._axis.mm_a_reported_unit
        raise DeviceError(f"the stage does not report a position for {self.options.axis}")

    def _has_arrived(self, state: str, at_mm: float) -> bool:
        # A report may still say Idle just after a move was accepted. Reports are rounded too.
        return state == "Idle" and abs(at_mm - self._target_mm) <= self._axis.step_mm + 0.003

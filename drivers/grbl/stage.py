"""Homes, jogs and watches one axis, or two for a map."""

import asyncio
import contextlib
import math
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, field_validator

from daq.driver import Bench, DeviceError, Stage, StageInfo, StageOptions
from daq.errors import InputError

from ..links import DeviceThread
from . import protocol
from .controller import Controller

_MM_A_UNIT = {"um": 0.001, "µm": 0.001, "cm": 10.0, "m": 1000.0, "in": protocol.MM_AN_INCH}
_STATUS_EVERY_S = 0.2  # as often as GRBL's documentation advises
_STALL_S = 3.0
_BRAKING_S = 15.0
_AT_REST = ("Idle", "Alarm", "Hold:0", "Door:0", "Door:1", "Sleep", "Check")
_REPORTS_AN_OFFSET = 30


_Axes = Literal["X", "Y", "Z", "XY", "XZ", "YX", "YZ", "ZX", "ZY"]


def _letters(given: object) -> str:
    return "".join(map(str, given) if isinstance(given, list) else str(given)).upper()


class GrblOptions(StageOptions):
    address: str = Field(min_length=1)
    """A serial port, a pyserial URL, or `usb:SERIAL`."""
    axis: Annotated[_Axes, BeforeValidator(_letters)] = "X"
    """The axis that carries the source. For a map, two: X alone stands for XY."""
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
    sweeps = maps = True
    emulator = "daq_drivers.grbl.emulator:GrblEmulator"
    _axes: list[protocol.Axis]

    def __init__(self, options: GrblOptions, bench: Bench) -> None:
        super().__init__(options, bench)
        self._letters: str = "XY" if bench.is_map and options.axis == "X" else options.axis
        if len(self._letters) != 1 + bench.is_map:
            wanted = 'two axes, such as "XY"' if bench.is_map else 'one axis, such as "X"'
            raise InputError(f"stage.axis: these positions need {wanted}")
        self._grbl = Controller(options.address, options.baud)
        self._thread = DeviceThread(options.address)
        self._mm = _MM_A_UNIT.get(bench.unit, 1.0)
        self._top_speed = options.top_speed or math.inf
        self._activity: Literal["closed", "resting", "homing", "jogging"] = "closed"
        self._target_mm = [0.0] * len(self._letters)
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
            axes = self._axes = [protocol.parse_axis(lines, letter) for letter in self._letters]
        except ValueError as error:
            raise DeviceError(f"the stage on {self.options.address} is unusable: {error}") from None
        for command in dict.fromkeys(axis.home_command for axis in axes if axis.homes):
            await self._home(command)
        state, self._target_mm = await self._where(locked_is_fault=False)
        if state != "Idle":
            cure = "check its position, then unlock it with $X" if state == "Alarm" else "free it"
            raise DeviceError(f"the stage is in the state {state}; {cure}")
        self._top_speed = min(self._top_speed, *(axis.top_speed_mm_s / self._mm for axis in axes))
        travels = [(axis.travel_mm[0] / self._mm, axis.travel_mm[1] / self._mm) for axis in axes]
        return StageInfo(
            travel=(travels[0], travels[1]) if self.bench.is_map else travels[0],
            top_speed=self._top_speed,
            slowest_speed=axes[0].slowest_mm_s / self._mm,
            floating=not axes[0].homes,
        )

    async def move(self, setting: float, speed: float | None = None) -> None:
        await self._jog([setting], speed)

    async def move_xy(self, setting: tuple[float, float]) -> None:
        await self._jog([*setting], None)

    async def _jog(self, settings: list[float], speed: float | None) -> None:
        self._target_mm = [setting * self._mm for setting in settings]
        speed_mm_s = (speed or self._top_speed) * self._mm
        self._activity = "jogging"
        await self._thread.call(
            self._grbl.command, protocol.jog(self._letters, self._target_mm, speed_mm_s)
        )
        clock, patience_s = asyncio.get_running_loop().time, self._axes[0].step_mm / speed_mm_s
        last_mm, moved_s = [math.nan], clock()
        while True:
            state, at_mm = await self._where()
            if self._has_arrived(state, at_mm):
                break
            if at_mm != last_mm:
                last_mm, moved_s = at_mm, clock()
            elif clock() - moved_s > _STALL_S + 3 * patience_s:
                raise DeviceError(
                    f"the stage stopped at {_text(at_mm)} on its way to {_text(self._target_mm)}, "
                    f"in the state {state}; was it held, or its door opened?"
                )
        self._activity = "resting"

    async def position(self) -> float:
        return (await self._where())[1][0] / self._mm

    async def position_xy(self) -> tuple[float, float]:
        x, y = (await self._where())[1]
        return x / self._mm, y / self._mm

    async def check(self) -> None:
        state, at_mm = await self._where()
        if not self._has_arrived(state, at_mm):
            raise DeviceError(
                f"the stage should rest at {_text(self._target_mm)}, "
                f"but is at {_text(at_mm)} in the state {state}"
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

    async def _home(self, command: str) -> None:
        self._activity = "homing"
        await self._thread.call(self._grbl.send, command)
        try:
            async with asyncio.timeout(min(self._axes[0].homing_s, 3600)):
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

    async def _where(self, locked_is_fault: bool = True) -> tuple[str, list[float]]:
        """The state, and the machine position in millimetres."""
        clock, indices = asyncio.get_running_loop().time, [*map(protocol.AXES.index, self._letters)]
        for _ in range(_REPORTS_AN_OFFSET + 1):
            async with self._asking:
                await asyncio.sleep(self._asked_s + _STATUS_EVERY_S - clock())
                self._asked_s = clock()
                report = await self._thread.call(self._grbl.status)
            if report.state == "Alarm" and locked_is_fault:
                raise DeviceError("the stage is locked by an alarm")
            offset = (0.0,) * 3 if report.is_machine_position else self._grbl.work_offset
            if offset and max(indices) < min(len(offset), len(report.position)):
                unit_mm = self._axes[0].mm_a_reported_unit
                return report.state, [(report.position[i] + offset[i]) * unit_mm for i in indices]
        raise DeviceError(f"the stage does not report a position for {self._letters}")

    def _has_arrived(self, state: str, at_mm: list[float]) -> bool:
        # A report may still say Idle just after a move was accepted. Reports are rounded too.
        axes = zip(at_mm, self._target_mm, self._axes, strict=True)
        return state == "Idle" and all(
            abs(at - to) <= axis.step_mm + 0.003 for at, to, axis in axes
        )


def _text(place_mm: list[float]) -> str:
    return f"{', '.join(f'{at:g}' for at in place_mm)} mm"

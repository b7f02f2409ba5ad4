"""Reads a DP5 without clearing it, so that a lost reply costs nothing."""

import asyncio
import contextlib
import logging
from collections.abc import Sequence

from daq.driver import DeviceError, DeviceInfo, Found, Readout
from daq.spectrum import Counts

from ..links import ThreadedDriver, UdpLink, UsbLink
from . import protocol, settings
from .protocol import Reply, Request, Status
from .settings import Dp5Options
from .unit import NotAnAnalyzer, SettingRefused, Unit

log = logging.getLogger(__name__)

_KEEP_ALIVE_S = 8.0
_VOLATILE_SETTINGS_SINCE = (6, 8, 0)


class Dp5Driver(ThreadedDriver[Dp5Options]):
    options_model = Dp5Options
    emulator = "daq_drivers.amptek_dp5.emulator:Dp5Emulator"
    example_address = "usb"

    def __init__(self, address: str | None, options: Dp5Options) -> None:
        super().__init__(address, options)
        self._unit = Unit(self.address, options)
        self._serial_number: str | None = None
        self._previous: Status | None = None
        self._rebooted = self._settings_in_doubt = self._flash_written = False
        self._read_back: dict[str, str] | None = None
        self._refusal: str | None = None

    def connect(self) -> DeviceInfo:
        status = self._unit.open()
        if status.serial_number != self._serial_number:
            self._serial_number, self._previous, self._refusal = status.serial_number, None, None
        self._rebooted |= status.rebooted
        self._configure(status)
        if isinstance(self._unit.link, UdpLink):
            self.thread.repeat(self._keep_alive, _KEEP_ALIVE_S)
        return _info(status)

    def fetch(self) -> Readout:
        if self._settings_in_doubt:
            self._configure(self._status())
        counts, status = self._snapshot()
        if isinstance(self._unit.link, UdpLink) and counts.sum() > status.slow_count:
            # The checksum is blind to datagrams out of order, which make channels huge.
            first, (counts, status) = counts, self._snapshot()
            if (counts < first).any() and counts.sum() > status.slow_count:
                raise DeviceError(f"datagrams from {self.address} arrived out of order")
        if not status.configured:
            self._settings_in_doubt = True
            raise DeviceError(_not_configured(status))
        previous, self._previous = self._previous, status
        restarted, self._rebooted = self._rebooted, False
        if previous is not None and (restarted or status.real_s < previous.real_s):
            self._settings_in_doubt = True
        highest = int(counts.max())
        saturated = highest == protocol.CHANNEL_WRAP - 1
        return Readout(
            counts=counts,
            cumulative=True,
            real_s=status.real_s,
            live_s=status.accumulation_s if status.live_s is None else status.live_s,
            live_estimated=status.live_s is None,
            live_share=_live_share(status, previous),
            temperature_c=status.temperature_c,
            high_voltage_v=status.high_voltage_v,
            lost="a channel of the analyzer was full" if saturated else None,
            wraps_at=protocol.CHANNEL_WRAP,
            restarted=restarted,
            stopped=_why_stopped(status),
            full=highest >= self.options.clear_at_counts or self._needs_clearing(status),
        )

    def disconnect(self) -> None:
        self._unit.link.close()

    async def pause(self) -> None:
        await self.thread.call(self._pause)

    async def resume(self) -> None:
        await self.thread.call(self._unit.command, Request.ENABLE)

    async def clear(self) -> None:
        await self.thread.call(self._unit.command, Request.CLEAR)

    @classmethod
    async def discover(cls, ports: Sequence[str] = ()) -> list[Found]:
        return await asyncio.to_thread(_discover, ports)

    def _status(self) -> Status:
        return self._noted(self._unit.status())

    def _snapshot(self) -> tuple[Counts, Status]:
        reply = self._unit.ask(Request.SPECTRUM_STATUS, protocol.SPECTRA_WITH_STATUS, tries=1)
        status = self._noted(protocol.decode_status(reply.data[-protocol.STATUS_SIZE :]))
        return protocol.decode_counts(reply.data[: -protocol.STATUS_SIZE]), status

    def _noted(self, status: Status) -> Status:
        """Every status passes here, because only one of them tells of a reboot."""
        if status.serial_number != self._serial_number:
            raise DeviceError(f"another analyzer now answers at {self.address}")
        self._rebooted |= status.rebooted and not (self._previous and self._previous.rebooted)
        return status

    def _pause(self) -> None:
        self._unit.command(Request.DISABLE)
        if _why_stopped(self._status()) is None:
            raise DeviceError("the analyzer is nearly full, but does not pause to be cleared")

    def _keep_alive(self) -> None:
        with contextlib.suppress(DeviceError):
            self._unit.command(Request.KEEP_EXCLUSIVE, tries=1)

    def _needs_clearing(self, status: Status) -> bool:
        # A unit that a preset has stopped may stay so until it is cleared, preset or not.
        preset = self.options.settings.get(status.preset_reached or "")
        return (
            (preset is not None and settings.number(preset) == 0)
            or max(status.fast_count, status.slow_count) >= protocol.COUNTER_WRAP // 2
            or 1000 * status.accumulation_s >= protocol.ACCUMULATION_WRAP_MS // 2
            or 1000 * status.real_s >= protocol.COUNTER_WRAP // 2
        )

    def _configure(self, status: Status) -> None:
        """Send the settings only if the unit lacks one, so that reconnecting disturbs nothing."""
        if self._refusal is not None:
            raise DeviceError(self._refusal)
        wanted = self.options.wanted()
        found = self._ask_settings(wanted)
        self._check_the_bias(status, found)
        # An unconfigured unit reports the settings in its flash, which are not in force.
        if not status.configured or not (
            found == self._read_back
            or all(settings.same(value, found.get(name, "")) for name, value in wanted.items())
        ):
            try:
                self._read_back = self._apply(wanted, found, status)
            except SettingRefused as error:
                self._refusal = f"{error}; correct the detector's `device` table"
                raise DeviceError(self._refusal) from error
        self._settings_in_doubt = False

    def _check_the_bias(self, status: Status, found: dict[str, str]) -> None:
        """We cannot tell a first start from one after a power cut, so both need leave."""
        wanted_v = self.options.high_voltage_v
        is_off = not status.configured or not settings.number(found.get("HVSE", "1"))
        forbidden = status.is_hpge and wanted_v and is_off and not self.options.restore_high_voltage
        if forbidden or (wanted_v is None and not status.configured):
            raise DeviceError(_not_configured(status))

    def _apply(
        self, wanted: dict[str, str], found: dict[str, str], status: Status
    ) -> dict[str, str]:
        if unknown := [name for name in wanted if found.get(name) == "??"]:
            raise SettingRefused(f"the {status.model} has no setting {', '.join(unknown)}")
        if status.firmware < _VOLATILE_SETTINGS_SINCE and not self.options.write_flash:
            raise SettingRefused("firmware before 6.08 takes settings only with write_flash = true")
        # Flash wears out, so a link that keeps failing must not write it at each attempt.
        flash = self.options.write_flash and not self._flash_written
        self._flash_written |= flash
        self._unit.command(Request.DISABLE)
        try:
            for data in settings.pack(f"{name}={value}" for name, value in wanted.items()):
                if flash:
                    self._unit.command(Request.CONFIGURE_FLASH, data, tries=1)
                else:
                    self._unit.command(Request.CONFIGURE, data)
        finally:
            if status.enabled:
                self._unit.command(Request.ENABLE)
        found = self._ask_settings(wanted)
        for name, value in wanted.items():
            if not settings.took(name, value, read := found.get(name, "nothing")):
                raise SettingRefused(f"{name} was set to {value}, but reads back as {read}")
        log.info("%s is set to %s", self.address, " ".join(map("=".join, found.items())))
        return found

    def _ask_settings(self, wanted: dict[str, str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for data in settings.pack(wanted):
            reply = self._unit.ask(Request.READ_BACK, [Reply.READ_BACK], data)
            found |= settings.unpack(reply.data)
        return found


def _info(status: Status) -> DeviceInfo:
    return DeviceInfo(model=f"Amptek {status.model}", serial_number=status.serial_number)


def _not_configured(status: Status) -> str:
    if status.is_hpge:
        return (
            "the PX5-HPGe is not configured, and its bias is off, as after a power cut. Make sure "
            "that the detector is cold; then switch the bias on with Amptek's program, or set "
            "high_voltage_v and restore_high_voltage = true"
        )
    cure = "hold its button for two beeps" if status.model == "PX5" else "store BOOT=ON in it"
    return (
        f"the {status.model} is not configured, so its bias and supplies are off; {cure} and "
        "switch it on again, or set high_voltage_v and its other settings"
    )


def _why_stopped(status: Status) -> str | None:
    if name := status.preset_reached:
        return f'its preset was reached; switch that off with settings = {{ {name} = "OFF" }}'
    return None if status.enabled else "its MCA is disabled"


def _live_share(status: Status, previous: Status | None) -> float:
    """The share of the fast channel's pulses that the slow one kept, since the last readout."""
    if status.model == "MCA8000D":
        return 1.0
    fast, slow = status.fast_count, status.slow_count
    if previous is not None and fast >= previous.fast_count and slow >= previous.slow_count:
        fast, slow = fast - previous.fast_count, slow - previous.slow_count
    return slow / fast if 0 < slow < fast else 1.0


def _discover(ports: Sequence[str]) -> list[Found]:
    found = []
    for address in ports or ["usb"]:
        try:
            unit = Unit(address, Dp5Options(reply_timeout_s=0.5))
        except ValueError:
            continue
        with contextlib.closing(link := unit.link):
            if not isinstance(link, UsbLink):
                link.open()
                with contextlib.suppress(DeviceError):
                    found.append(Found(address=address, info=_info(unit.status())))
                continue
            for device in link.attached():
                try:
                    link.claim(device)
                    info, problem = _info(unit.status()), None
                except NotAnAnalyzer:
                    continue
                except DeviceError as error:
                    info, problem = DeviceInfo(model="Amptek device"), str(error)
                found.append(Found(address=link.address_of(info), info=info, problem=problem))
    return found

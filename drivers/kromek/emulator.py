"""A Kromek HID detector: events flow while a host listens."""

import random
from typing import Any, Literal

import numpy as np

from ..emulation import EmulatedAnalyzer
from ..links.usb_loopback import UsbIdentity
from ..sim import SimOptions
from . import protocol


class KromekEmulatorOptions(SimOptions):
    model: Literal["K102", "GR1", "GR1A", "RadAngel", "GR05", "SIGMA25", "SIGMA50", "TN15"] = "K102"
    """Decides the USB ids."""
    serial_number: str = "1234"
    """The USB serial-number string."""


class KromekEmulator(EmulatedAnalyzer):
    """Its truth is the events that it has sent."""

    links = ("usb",)
    options_model = KromekEmulatorOptions
    options: KromekEmulatorOptions
    channel_counts = (protocol.CHANNELS,)

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._order = np.random.default_rng(self.options.seed)
        self._events: list[int] = []

    def usb_identity(self) -> UsbIdentity:
        ids = {model.name: ids for ids, model in protocol.MODELS.items()}[self.options.model]
        return UsbIdentity(*ids, self.options.serial_number, [0x81], packet_size=63, hid=True)

    def receive(self, data: bytes) -> list[bytes]:
        return []

    def tick(self, now_s: float) -> list[bytes]:
        super().tick(now_s)
        self.counting = self.heard
        self.catch_up()
        events, self._events = self._events, []
        starts = range(0, len(events), protocol.SLOTS)
        return [protocol.encode(events[start : start + protocol.SLOTS]) for start in starts]

    def count(self, real_s: float) -> None:
        counts = self.simulator.acquire(real_s).counts
        reports = max(int(protocol.REPORTS_PER_S * real_s / self.options.speed), 1)
        events = self._order.permutation(np.repeat(np.arange(protocol.CHANNELS), counts))
        sent = events[: reports * protocol.SLOTS]
        self.add(np.bincount(sent, minlength=protocol.CHANNELS))
        self._events += sent.tolist()

    def spoil(self, message: bytes, dice: random.Random) -> list[bytes]:
        """USB has its own checksum, so a report can only be cut short."""
        return [message[: dice.randrange(1, len(message))]]

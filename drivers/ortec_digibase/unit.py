"""Request and reply with one digiBASE, and its start. Everything here blocks."""

import hashlib
import logging
from collections.abc import Callable
from itertools import accumulate, pairwise
from pathlib import Path

from daq.driver import DeviceError

from ..links import UsbLink
from . import protocol
from .protocol import ACTIONS, Block, Model

log = logging.getLogger(__name__)

_READS = 6
"""After reopening, the first two can fail."""
_READ_BYTES, _PACKET_BYTES = 8192, 64
_STRAY_REPLIES = 8


class Unit:
    def __init__(self, link: UsbLink, timeout_s: float) -> None:
        self._link, self._timeout_s = link, timeout_s
        self.model: Model = protocol.MODELS[link.device.idProduct]

    def is_loaded(self) -> bool:
        loaded, empty = (b"\0\0", b"\x04\x80") if self.model.is_rh else (b"\x01", b"\0")
        for _ in range(_READS):
            reply = self._ask(self.model.boot_request(protocol.IS_LOADED), boot=True)
            if reply in (loaded, empty):
                return reply == loaded
        raise self._no_answer()

    def load(self, firmware: Path | None) -> None:
        """Send the FPGA's image and the first settings, which leave the bias off."""
        model, image = self.model, _image(self.model, firmware)
        self._boot(protocol.BEGIN_IMAGE)
        for first, stop in pairwise([0, *accumulate(model.pieces)]):
            self._boot(protocol.IMAGE, image[first:stop])
        self._boot(protocol.IS_LOADED)
        if model.is_rh:
            self._boot(protocol.END_IMAGE)
        plain = Block(model.first_block)
        first_write = plain.switched(on=protocol.PULSE | protocol.RUN).with_fine_gain(0.5)
        first_write = first_write.switched(0x80, at=65).switched(protocol.FIRST_WRITE, at=ACTIONS)
        self._write(first_write, *[plain] * (1 + model.is_rh))
        if model.is_rh:
            self._command(bytes([protocol.BEGIN_IMAGE]))
        self._write(plain.switched(protocol.ZERO_TIMERS, at=ACTIONS), plain, plain)
        if model.is_rh:
            if not (self._ask(model.boot_request(protocol.CHECK, 6), boot=True) or b"").endswith(
                b"\x03"
            ):
                raise self._not_started()
            self._write(plain, plain.switched(protocol.MEASURE_VOLTS, at=ACTIONS))
        self.clear_spectrum()

    def block(self) -> Block:
        for _ in range(_READS):
            if (block := Block(self._ask(protocol.READ_BLOCK) or b"")).is_sound:
                return block
        raise self._no_answer()

    def spectrum(self) -> bytes:
        reply = self._ask(protocol.READ_SPECTRUM)
        if reply is None or len(reply) != protocol.SPECTRUM_BYTES:
            raise self._no_answer()
        return reply

    def change(self, edit: Callable[[Block], Block]) -> None:
        """Each write carries the bias, so it starts from a block that two fresh reads agree on."""
        blocks = (self.block() for _ in range(_READS))
        agreed = (
            later for earlier, later in pairwise(blocks) if earlier.settings == later.settings
        )
        if (block := next(agreed, None)) is None:
            raise DeviceError(f"the {self.model.name} reports other settings each time it is asked")
        quiet = block.switched(off=protocol.PULSE)
        quiet = quiet.switched(off=protocol.ZERO_TIMERS | protocol.FIRST_WRITE, at=ACTIONS)
        if (wanted := edit(quiet)) != block:
            self._write(wanted)

    def clear_spectrum(self) -> None:
        self._command(protocol.CLEAR + bytes(protocol.SPECTRUM_BYTES))

    def _write(self, *blocks: Block) -> None:
        for block in blocks:
            assert block.is_sound
            self._command(protocol.WRITE_BLOCK + block.data)

    def _command(self, request: bytes) -> None:
        reply = self._ask(request)
        # A block sometimes comes in place of the acknowledgement, or before it.
        if reply != self.model.acknowledgement and len(reply or b"") != protocol.BLOCK_BYTES:
            raise self._no_answer()

    def _boot(self, code: int, data: bytes = b"") -> None:
        reply = self._ask(self.model.boot_request(code) + data, boot=True) or b""
        if not (len(reply) == 2 and not reply[0] if self.model.is_rh else reply == b"\x01"):
            raise self._not_started()

    def _ask(self, request: bytes, boot: bool = False) -> bytes | None:
        outward, inward = self.model.boot_endpoints if boot else self.model.endpoints
        # Replies carry no number, so a late one must not pass for the next.
        for _ in range(_STRAY_REPLIES):
            if self._link.receive(inward, _READ_BYTES, 0.0) is None:
                break
        self._link.send(outward, request)
        if not len(request) % _PACKET_BYTES:
            self._link.send(outward, b"")
        return self._link.receive(inward, _READ_BYTES, self._timeout_s)

    def _no_answer(self) -> DeviceError:
        return DeviceError(f"the {self.model.name} gives no sound answer; replug it if this lasts")

    def _not_started(self) -> DeviceError:
        return DeviceError(
            f"the {self.model.name} did not take its firmware; check that the file is ORTEC's "
            f"{self.model.firmware}"
        )


def _image(model: Model, firmware: Path | None) -> bytes:
    needs = f"the {model.name} needs {model.firmware} after each power-up"
    if firmware is None:
        raise DeviceError(f"{needs}; copy it from MAESTRO's installation, and set `firmware`")
    path, size = firmware / model.firmware if firmware.is_dir() else firmware, sum(model.pieces)
    try:
        with path.open("rb") as file:
            image = file.read(2 * size)
    except OSError as error:
        raise DeviceError(f"{needs}, but {path} cannot be read: {error.strerror}") from None
    if not size <= len(image) < 1.1 * size:
        raise DeviceError(f"{needs}, of {size:,} bytes, but {path} has another size")
    if hashlib.md5(image, usedforsecurity=False).hexdigest() != model.md5:
        log.warning("%s is not the version of %s that is known to work", path, model.firmware)
    return image

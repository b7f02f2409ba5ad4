"""Request and reply with one unit, over any of its links. Everything here blocks."""

import time
from collections.abc import Container

from daq.driver import DeviceError

from ..links import Link, SerialLink, UdpLink, UsbLink
from ..links.usb import is_usb
from . import protocol
from .protocol import Packet, Reply, Request, Status
from .settings import Dp5Options

_TRIES = 3
_USB_READ = 32_768
_LONGEST_REPLY_BITS = 10 * 24_648
_QUIET_AFTER_DAMAGE_S = 0.1
_BAD_SETTING = (Reply.BAD_PARAMETER, Reply.BAD_COMMAND, Reply.NO_SUPPLY_BOARD)


class NotAnAnalyzer(DeviceError):
    pass


class SettingRefused(DeviceError):
    """Asking again would change nothing."""


class Unit:
    def __init__(self, address: str, options: Dp5Options) -> None:
        self.link: Link
        if is_usb(address):
            self.link = UsbLink(address, "Amptek analyzer", [protocol.USB_ID], _USB_READ)
        elif address.startswith("udp:"):
            self.link = UdpLink(address, protocol.UDP_PORT)
        else:
            self.link = SerialLink(address, options.baud)
        self._silence_s = options.reply_timeout_s
        self._longest_s = 2 * self._silence_s + 1.2 * _LONGEST_REPLY_BITS / options.baud

    def open(self) -> Status:
        """Connect, and make sure that this is an analyzer."""
        if not isinstance(link := self.link, UsbLink):
            link.open()
            return self.status()
        # The serial number is in the status, not in a USB descriptor.
        problem = None
        for device in link.attached():
            try:
                link.claim(device)
                status = self.status()
            except DeviceError as error:
                problem = (
                    error if problem is None or isinstance(problem, NotAnAnalyzer) else problem
                )
                continue
            wanted = link.serial_number
            if wanted is None or wanted.lstrip("0") == (status.serial_number or "?").lstrip("0"):
                link.serial_number = status.serial_number
                return status
        link.close()
        if problem is None or (link.serial_number and isinstance(problem, NotAnAnalyzer)):
            raise link.not_found()
        raise problem

    def status(self) -> Status:
        return protocol.decode_status(self.ask(Request.STATUS, [Reply.STATUS]).data)

    def command(self, request: Request, data: bytes = b"", tries: int = _TRIES) -> None:
        self.ask(request, protocol.ACKS, data, tries)

    def ask(
        self, request: Request, expected: Container[int], data: bytes = b"", tries: int = _TRIES
    ) -> Packet:
        for _ in range(tries - 1):
            try:
                return self._exchange(Packet(request, data), expected)
            except (NotAnAnalyzer, SettingRefused):
                raise
            except DeviceError:
                continue
        return self._exchange(Packet(request, data), expected)

    def _exchange(self, request: Packet, expected: Container[int]) -> Packet:
        # Replies carry no number, so a late one must not pass for the next.
        self.link.drain()
        self.link.write(request.encode())
        decoder, received = protocol.ReplyDecoder(), 0
        started_s = heard_s = time.monotonic()
        silence_s = self._silence_s
        while (
            left_s := min(heard_s + silence_s, started_s + self._longest_s) - time.monotonic()
        ) > 0:
            if not (data := self.link.read(left_s)):
                continue
            received, heard_s = received + len(data), time.monotonic()
            for packet in decoder.feed(data):
                if packet.pid in expected:
                    return packet
                _raise_if_refused(packet)
            damaged = decoder.bad_checksums and len(decoder.buffer) <= 1
            silence_s = min(self._silence_s, _QUIET_AFTER_DAMAGE_S) if damaged else self._silence_s
        if decoder.bad_checksums:
            raise DeviceError(f"a reply from {self.link.address} had a bad checksum")
        if received:
            raise DeviceError(f"{self.link.address} sent {received} bytes, but no whole reply")
        raise DeviceError(
            f"no answer from {self.link.address}; check that the analyzer is switched on, "
            "and that no other program holds it"
        )


def _raise_if_refused(packet: Packet) -> None:
    if packet.pid == Reply.TUBE_STATUS:
        raise NotAnAnalyzer("this is a Mini-X2 X-ray tube controller, not an analyzer")
    if packet.is_refusal:
        why = protocol.REFUSALS.get(packet.pid, f"error {packet.pid & 0xFF}")
        culprit = packet.data[:40].decode("ascii", "replace").rstrip(";")
        kind = SettingRefused if packet.pid in _BAD_SETTING else DeviceError
        raise kind(f"the analyzer refused: {why} {culprit}".rstrip())

"""Feeds each decoder and emulator damaged traffic, noise and floods, in pieces of any size.

It fails on an exception, a buffer beyond its limit, or a piece that takes a second of CPU.
"""

import random
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass

from daq_drivers.amptek_dp5 import protocol as dp5
from daq_drivers.amptek_dp5 import settings
from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from daq_drivers.atomspectra import protocol as atom
from daq_drivers.atomspectra.emulator import AtomSpectraEmulator
from daq_drivers.kromek import protocol as kromek
from daq_drivers.open_gamma import protocol as gamma
from daq_drivers.open_gamma.emulator import OpenGammaEmulator
from daq_drivers.radiacode import protocol as radiacode
from daq_drivers.radiacode.emulator import RadiaCodeEmulator

ROUNDS = 5000
DP5_REQUESTS = [dp5.Packet(request) for request in dp5.Request] + [
    dp5.Packet(dp5.Request.CONFIGURE, b"MCAC=256;GAIN=4.5;PRER=60;PREC=9;PRCL=3;HVSE=500;"),
    dp5.Packet(dp5.Request.READ_BACK, b"MCAC;GAIN;"),
    dp5.Packet(dp5.Request.STORE, b"\0\1"),
]
ATOM_REQUESTS = [atom.Frame(3, text) for text in (b"-inf", b"-cal", b"-sta 5 -r", b"-sho")]
GAMMA_REQUESTS = [b"read info\n", b"read spectrum\n", b"set out spectrum\n"]
RADIACODE_REQUESTS = [
    bytes.fromhex(text) for text in ("26080085 00020000", "2A080088 01000000 24800000")
]


def damage(data, dice):
    data = bytearray(data)
    for _ in range(dice.choice((0, 0, 1, 1, 3, 20))):
        at = dice.randrange(len(data) + 1)
        piece = data[dice.randrange(len(data) + 1) :][: dice.randrange(12)]
        data[at : at + dice.choice((0, 1, 1, 50))] = dice.choice((dice.randbytes(1), piece, b""))
    return bytes(data)


def replies(emulator, requests):
    emulator.count(1.0)
    emulator.heard = True
    return [reply for request in requests for reply in emulator.receive(request)] + emulator.tick(1)


# Each maker returns a function that damages a message under a sound checksum, sample messages,
# and a function from bytes to (things decoded, bytes held).


def dp5_decoder():
    decoder = dp5.ReplyDecoder()
    wire = replies(Dp5Emulator(seed=1), [request.encode() for request in DP5_REQUESTS])

    def feed(data):
        for packet in (packets := decoder.feed(data)):
            settings.unpack(packet.data)
            if packet.pid in dp5.SPECTRA_WITH_STATUS:
                dp5.decode_counts(packet.data[: -dp5.STATUS_SIZE])
            if packet.pid in (*dp5.SPECTRA_WITH_STATUS, dp5.Reply.STATUS):
                dp5.decode_status(packet.data[-dp5.STATUS_SIZE :])
        return len(packets), len(decoder.buffer)

    return _dp5_packet, decoder.feed(b"".join(wire)), feed


def _dp5_packet(packet, dice):
    data = dice.choice((damage(packet.data, dice), dice.randbytes(len(packet.data))))
    return dp5.Packet(packet.pid, data).encode()


def _atom_frame(frame, dice):
    return atom.Frame(frame.kind, damage(frame.payload, dice)).encode()


def atom_decoder():
    decoder, sweep = atom.FrameDecoder(), atom.SweepAssembler()
    wire = replies(AtomSpectraEmulator(seed=1), [request.encode() for request in ATOM_REQUESTS])
    frames = decoder.feed(b"".join(wire))

    def feed(data):
        for _, payload in (found := decoder.feed(data)):
            sweep.add(payload)
            atom.decode_status(payload)
            atom.decode_tuning(payload)
            atom.decode_registers(payload)
        return len(found), len(decoder.buffer) + len(sweep.buffer)

    return _atom_frame, frames[:6] + frames[-1:], feed


def gamma_decoder():
    decoder = gamma.TextDecoder()

    def feed(data):
        items = decoder.feed(data)
        return len(items), len(decoder.buffer) + sum(map(len, decoder.dump or ()))

    return damage, replies(OpenGammaEmulator(seed=1), GAMMA_REQUESTS), feed


def kromek_decoder():
    def feed(data):
        events = kromek.decode(data) or []
        assert all(0 <= channel < kromek.CHANNELS for channel in events)
        return len(events), 0

    return damage, [kromek.encode(range(0, 4096, 140))], feed


def radiacode_decoder():
    requests = [radiacode.frame(request) for request in RADIACODE_REQUESTS]
    decoders = [radiacode.ReplyDecoder(requests[0])]

    def feed(data):
        if done := decoders[0].feed(data) is not None:
            decoders[0] = radiacode.ReplyDecoder(requests[0])
        return done, len(decoders[0].buffer)

    return damage, replies(RadiaCodeEmulator(seed=1), requests), feed


def _served(emulator, encode, samples):
    def make():
        device, clock = emulator(seed=1), iter(range(sys.maxsize))

        def feed(data):
            device.tick(0.06 * next(clock))
            return len(device.receive(data)), 0

        return encode, samples, feed

    return make


@dataclass(frozen=True)
class Target:
    make: Callable
    buffer_limit: int = 0


TARGETS = {
    "amptek-dp5": Target(dp5_decoder, 24_648),
    "atomspectra": Target(atom_decoder, 100_000),
    "open-gamma": Target(gamma_decoder, 100_000),
    "kromek": Target(kromek_decoder),
    "radiacode": Target(radiacode_decoder, 32_772),
    "amptek-dp5 emulator": Target(_served(Dp5Emulator, _dp5_packet, DP5_REQUESTS)),
    "atomspectra emulator": Target(_served(AtomSpectraEmulator, _atom_frame, ATOM_REQUESTS)),
    "open-gamma emulator": Target(_served(OpenGammaEmulator, damage, GAMMA_REQUESTS)),
    "radiacode emulator": Target(
        _served(
            RadiaCodeEmulator,
            lambda request, dice: radiacode.frame(damage(request, dice)),
            RADIACODE_REQUESTS,
        )
    ),
}


@dataclass
class Outcome:
    fed: int = 0
    decoded: int = 0
    largest_buffer: int = 0
    slowest_s: float = 0.0


def fuzz(name, rounds, seed):
    dice, outcome = random.Random(seed), Outcome()
    encode, samples, feed = TARGETS[name].make()
    for number in range(rounds):
        stream = damage(encode(dice.choice(samples), dice), dice)
        if number % 10 == 0:
            stream += dice.randbytes(dice.randrange(2000))
        if number % 50 == 49 and TARGETS[name].buffer_limit:
            stream = stream[:12] + dice.choice((b"1", b"1;", stream[:8] or b"\0")) * 60_000
        while stream:
            size = dice.choice((1, 7, 63, 520, 4096, 4096))
            started_s = time.process_time()
            decoded, held = feed(stream[:size])
            outcome.slowest_s = max(outcome.slowest_s, time.process_time() - started_s)
            outcome.largest_buffer = max(outcome.largest_buffer, held)
            outcome.fed += len(stream[:size])
            outcome.decoded += decoded
            stream = stream[size:]
    return outcome


def main():
    missed = False
    for name, target in TARGETS.items():
        outcome = fuzz(name, ROUNDS, seed=2)
        print(
            f"{name}: {outcome.fed / 1e6:.1f} MB, {outcome.decoded:,} decoded, largest buffer "
            f"{outcome.largest_buffer:,} B, slowest piece {1000 * outcome.slowest_s:.0f} ms",
            flush=True,
        )
        missed |= outcome.largest_buffer > target.buffer_limit or outcome.slowest_s > 1
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

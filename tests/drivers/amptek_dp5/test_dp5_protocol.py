"""Byte vectors worked out from Amptek's guide, against both the decoder and the emulator."""

import numpy as np
import pytest

from daq_drivers.amptek_dp5 import protocol, settings
from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from daq_drivers.amptek_dp5.protocol import Packet, ReplyDecoder, Request

hexed = bytes.fromhex
PX5 = hexed(
    "87D61200 804F1200 2A000000 4CB60B00 00000000 5B940400 69716A0A 0000EC78"
    "03B71F2A 02078001 00002100 00000000 7F000000" + "00" * 12
)
MCA8000D = hexed(
    "00000000 31D40000 00000000 325F0200 60EA0000 75ED0000 6918E903 00000000"
    "0000FB4A 20000003 00000000 00000000 7F000000" + "00" * 12
)
SPECTRUM = hexed("010000 563412") + bytes(759) + hexed("FFFFFF")
OK = "F5FA FF00 0000 FD12"


def decode(data):
    (packet,) = ReplyDecoder().feed(data)
    return packet


@pytest.mark.parametrize(
    ("request_", "data", "wire"),
    [
        (Request.STATUS, b"", "F5FA 0101 0000 FE0F"),
        (Request.SPECTRUM, b"", "F5FA 0201 0000 FE0E"),
        (Request.SPECTRUM_CLEAR, b"", "F5FA 0202 0000 FE0D"),
        (Request.SPECTRUM_STATUS, b"", "F5FA 0203 0000 FE0C"),
        (Request.SPECTRUM_STATUS_CLEAR, b"", "F5FA 0204 0000 FE0B"),
        (Request.CLEAR, b"", "F5FA F001 0000 FD20"),
        (Request.ENABLE, b"", "F5FA F002 0000 FD1F"),
        (Request.DISABLE, b"", "F5FA F003 0000 FD1E"),
        (Request.KEEP_SHARED, b"", "F5FA F020 0000 FD01"),
        (Request.KEEP_EXCLUSIVE, b"", "F5FA F021 0000 FD00"),
        (Request.KEEP_LOCKED, b"", "F5FA F022 0000 FCFF"),
        (Request.DIAGNOSTICS, b"", "F5FA 0305 0000 FE09"),
        (Request.DISCOVERY, b"", "F5FA 0307 0000 FE07"),
        (Request.CONFIGURE_FLASH, b"CLCK=80;", "F5FA 2002 0008 434C434B3D38303B FBEA"),
    ],
)
def test_requests(request_, data, wire):
    assert Packet(request_, data).encode() == hexed(wire)
    (reply,) = Dp5Emulator().receive(hexed(wire))
    assert not decode(reply).is_refusal


@pytest.mark.parametrize(
    ("sent", "reply"),
    [
        ("F5FA 2004 0012 4D4341433D313032343B 505245523D36303B F971", OK),
        (
            "F5FA 2003 000A 4D4341433B 505245523B FB21",
            "F5FA 8207 0013 4D4341433D313032343B 505245523D4F46463B F896",
        ),
        ("F5FA 2004 000A 4D4341433D313030303B FB96", "F5FA FF05 000A 4D4341433D313030303B FAB6"),
        ("F5FA 2003 0005 414243443B FCA4", "F5FA 8207 0008 414243443D3F3F3B FB80"),
        ("F5FA F17F 0002 6869 FBCE", "F5FA 8F7F 0002 6869 FC30"),
        ("F5FA F104 0000 FD1C", "F5FA FF04 0000 FD0E"),
        ("F5FA 0101 0000 FE00", "F5FA FF04 0000 FD0E"),
        ("F5FA 0101 0001 00 FE0E", "F5FA FF03 0000 FD0F"),
        ("F5FA 0109 0000 FE07", "F5FA FF02 0000 FD10"),
        ("00F5 F5FA F002 0000 FD1F", OK),
    ],
)
def test_the_emulator_answers_to_the_byte(sent, reply):
    emulator = Dp5Emulator()
    answers = [each for byte in hexed(sent) for each in emulator.receive(bytes([byte]))]
    assert answers == [hexed(reply)]


def test_status_of_a_running_px5():
    status = protocol.decode_status(decode(hexed("F5FA 8001 0040") + PX5 + hexed("F3F7")).data)
    assert status == protocol.Status(
        fast_count=1_234_567,
        slow_count=1_200_000,
        accumulation_s=299.876,
        live_s=None,
        real_s=300.123,
        firmware=(6, 9, 7),
        serial_number="2666",
        model="PX5",
        high_voltage_v=-2500,
        temperature_c=-178.05,
        enabled=True,
        preset_reached=None,
        rebooted=False,
        configured=True,
        is_hpge=True,
    )


def test_status_of_an_mca8000d_stopped_by_its_preset():
    status = protocol.decode_status(decode(hexed("F5FA 8001 0040") + MCA8000D + hexed("F5B8")).data)
    assert (status.accumulation_s, status.live_s, status.real_s) == (60.75, 60.0, 60.789)
    assert (status.serial_number, status.temperature_c, status.high_voltage_v) == ("1001", -5, None)
    assert (status.slow_count, status.preset_reached, status.rebooted) == (54_321, "PREL", True)


def test_spectra():
    alone = hexed("F5FA 8101 0300") + SPECTRUM + hexed("F9F2")
    counts = protocol.decode_counts(decode(alone).data)
    assert counts.tolist() == [1, 0x123456, *[0] * 253, 0xFFFFFF]
    assert decode(hexed("F5FA 8102 0340") + SPECTRUM + PX5 + hexed("F058")).data[-64:] == PX5
    full = decode(hexed("F5FA 810B 6000") + b"\xff" * 24_576 + hexed("5D25"))
    assert np.array_equal(protocol.decode_counts(full.data), np.full(8192, 0xFFFFFF))
    emulator = Dp5Emulator(channels=256)
    emulator.add(counts)
    assert emulator.receive(Packet(Request.SPECTRUM).encode()) == [alone]


def test_the_emulator_keeps_spectra_in_slots():
    emulator = Dp5Emulator(channels=256)
    emulator.add(np.arange(256))
    assert emulator.receive(Packet(Request.STORE_CLEAR, b"\0\7").encode()) == [hexed(OK)]
    (reply,) = emulator.receive(Packet(Request.FETCH, b"\0\7").encode())
    assert protocol.decode_counts(decode(reply).data[:-64]).tolist() == list(range(256))
    assert not emulator.histogram.any()


def test_no_settings_packet_is_too_long_or_fills_its_last_usb_packet():
    for count in range(1, 60):
        items = ["THSL=10"] * count
        packets = list(settings.pack(items))
        assert b"".join(packets) == b"THSL=10;" * count
        assert all(len(data) <= 512 and (len(data) + 8) % 64 for data in packets)


def test_settings_go_in_the_order_that_the_unit_needs():
    given = {"soff": 2, "mcas": "norm", "gain": 4.5, "tpea": 2.4, "clck": 20, "pure": True}
    wanted = settings.Dp5Options(settings=given, channels=512).wanted()
    assert list(wanted) == ["CLCK", "TPEA", "GAIN", "PURE", "MCAC", "SOFF", "MCAS"]
    assert (wanted["GAIN"], wanted["PURE"]) == ("4.5", "ON")


@pytest.mark.parametrize(
    "given", [{"RESC": "Y"}, {"hvse": 500}, {"GAIN": "1;HVSE=900"}, {"GAIN": ""}, {"GAINS": 1}]
)
def test_settings_that_could_do_harm_or_cannot_be_sent_are_refused(given):
    with pytest.raises(ValueError, match=next(iter(given)).upper()):
        settings.Dp5Options(settings=given)


@pytest.mark.parametrize(
    ("name", "sent", "read", "took"),
    [
        ("TPEA", "25.6US", "25.600", True),
        ("GAIN", "7", "7.005", True),
        ("GAIN", "7", "7.5", False),
        ("SCOE", "FALLING", "FA", True),
        ("PRER", "0", "OFF", True),
        ("HVSE", "-500", "500", True),
        ("HVSE", "500", "OFF", False),
        ("MCAC", "2048", "1024", False),
        ("AINP", "POS", "NEG", False),
    ],
)
def test_a_read_back_is_compared_by_value(name, sent, read, took):
    assert settings.took(name, sent, read) == took

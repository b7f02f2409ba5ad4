import asyncio
import errno
import socket
import threading
from contextlib import closing

import pytest
import usb.core

from daq.driver import DeviceError, plugins
from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from daq_drivers.kromek.emulator import KromekEmulator
from daq_drivers.kromek.protocol import MODELS
from daq_drivers.links import DeviceThread, SerialLink, UdpLink, UsbLink
from daq_drivers.links.usb_loopback import LoopbackBackend
from tests.needs import ROOT

STATUS = bytes.fromhex("F5FA 0101 0000 FE0F")


def kromek_link(address="usb"):
    return closing(UsbLink(address, "detector", MODELS))


async def test_a_hung_call_blocks_only_its_own_thread_and_close_waits_its_turn():
    thread, begun, release, order = DeviceThread("hung"), *(threading.Event() for _ in "ab"), []
    hung = asyncio.ensure_future(
        thread.call(lambda: (begun.set(), release.wait(), order.append(1)))
    )
    assert await asyncio.to_thread(begun.wait, 30)
    for abandoned in (thread.call(order.append, "dropped"), thread.finish(lambda: order.append(2))):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(abandoned, 0.01)
    release.set()
    await hung
    await thread.call(order.append, 3)
    worker = await thread.call(threading.current_thread)
    await thread.finish(lambda: None)
    worker.join(30)
    assert (order, worker.is_alive()) == ([1, 2, 3], False)


def test_a_serial_port_is_opened_exclusively():
    with Dp5Emulator.serve("serial") as dp5, closing(SerialLink(dp5.address, 115_200)) as first:
        first.open()
        with pytest.raises(DeviceError, match="in use by another program"):
            SerialLink(dp5.address, 115_200).open()


def test_a_file_is_no_serial_port(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(DeviceError, match="is not a serial port"):
        SerialLink(str(tmp_path / "file"), 9600).open()


def test_pyserial_urls_work_with_and_without_a_descriptor():
    with closing(SerialLink("loop://", 9600)) as link:
        link.open()
        link.write(b"echo")
        assert (link.read(5), link.read(0.01)) == (b"echo", b"")
    with socket.create_server(("127.0.0.1", 0)) as server:
        link = SerialLink(f"socket://127.0.0.1:{server.getsockname()[1]}", 9600)
        link.open()
        with server.accept()[0] as peer:
            peer.sendall(b"hello")
            assert link.read(5) == b"hello"
            link.close()


def test_a_udp_device_knows_us_again_and_ignores_strangers():
    with Dp5Emulator.serve("udp") as dp5:
        for _ in range(2):
            with closing(UdpLink(dp5.address)) as link, closing(UdpLink(dp5.address)) as stranger:
                link.open()
                link.write(STATUS)
                assert len(link.read(30)) == 72
                stranger.open()
                stranger.write(STATUS)
                assert stranger.read(0.02) == b""


def test_a_usb_device_is_found_again_by_its_serial_number_and_no_other_will_do(usb_bus):
    first = usb_bus(KromekEmulator, serial_number="A", model="GR1")
    usb_bus(KromekEmulator, serial_number="B")
    with kromek_link() as link, kromek_link("usb:A") as rival:
        link.open()
        with pytest.raises(DeviceError, match="in use by another program"):
            rival.open()
        first.unplug()
        with pytest.raises(DeviceError, match="no detector with the serial number A"):
            link.open()
        first.plug()
        link.open()
        assert link.device.idProduct == 0


def test_a_missing_permission_or_libusb_names_the_cure(usb_bus, monkeypatch):
    def deny(*_):
        raise usb.core.USBError("Access denied", errno=errno.EACCES)

    def no_backend(**_):
        raise usb.core.NoBackendError

    usb_bus(KromekEmulator)
    monkeypatch.setattr(LoopbackBackend, "open_device", deny)
    with kromek_link("usb:1234") as link:
        with pytest.raises(DeviceError, match=r"60-mca-daq\.rules.*group mca-daq"):
            link.open()
        monkeypatch.setattr(usb.core, "find", no_backend)
        with pytest.raises(DeviceError, match="apt install libusb"):
            link.open()


def test_the_udev_rules_cover_every_usb_id():
    rules = (ROOT / "systemd" / "60-mca-daq.rules").read_text().splitlines()
    for vendor, product in [*MODELS, (0x10C4, 0x842A), (0x0483, 0xF123)]:
        wanted = (f'{{idVendor}}=="{vendor:04x}"', f"{product:04x}", 'GROUP="mca-daq"')
        assert any(all(part in rule for part in wanted) for rule in rules)


@pytest.mark.parametrize(
    ("driver", "address"),
    [
        ("amptek-dp5", "udp://"),
        ("amptek-dp5", "udp://host:99999"),
        ("amptek-dp5", "tcp://host:1"),
        ("amptek-dp5", "usb:"),
        ("kromek", "/dev/ttyUSB0"),
        ("radiacode", None),
        ("atomspectra", "usb"),
        ("open-gamma", "udp://host:1"),
    ],
)
def test_an_address_that_can_never_work_is_refused_at_once(driver, address):
    plugin = plugins.load(plugins.DRIVERS, driver)
    with pytest.raises(ValueError, match=r"address|port"):
        plugin(address, plugin.options_model())

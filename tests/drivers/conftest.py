from contextlib import ExitStack

import pytest
import usb.backend.libusb1

from daq_drivers.links.link import host_and_port
from daq_drivers.links.usb_loopback import LoopbackBackend


@pytest.fixture
def usb_bus(monkeypatch):
    """Stands in for libusb, and plugs in an emulator at each call."""
    peers = []
    backend = LoopbackBackend(peers)
    monkeypatch.setattr(usb.backend.libusb1, "get_backend", lambda: backend)
    with ExitStack() as stack:

        def plug_in(emulator, **options):
            served = stack.enter_context(emulator.serve("usb", options))
            peers.append(host_and_port(served.address))
            return served

        yield plug_in


@pytest.fixture
def firmware(tmp_path):
    """A folder with files of the names and sizes of ORTEC's."""
    (tmp_path / "digiBase.rbf").write_bytes(b"\xa5" * 166_965)
    (tmp_path / "digiBaseRH.rbf").write_bytes(b"\x5a" * 75_463)
    return tmp_path

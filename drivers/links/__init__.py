"""Serial, USB, UDP and TCP links. They block, so each is used on its device's own thread."""

from .link import Link
from .serial_port import SerialLink
from .tcp import TcpLink
from .thread import DeviceThread, ThreadedDriver
from .udp import UdpLink
from .usb import UsbLink

__all__ = ["DeviceThread", "Link", "SerialLink", "TcpLink", "ThreadedDriver", "UdpLink", "UsbLink"]

"""The connection to the broker, and the embedded broker."""

from daq.mqtt.link import Link

__all__ = ["Link"]

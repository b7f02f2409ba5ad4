"""The packets that a client needs for QoS 1, by chapters 2 and 3 of MQTT 3.1.1 and of MQTT 5."""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from paho.mqtt.client import convert_connack_rc_to_reason_code
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from daq.messages import Message


class Kind(IntEnum):
    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    SUBSCRIBE = 8
    SUBACK = 9
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


PING, FAREWELL = bytes([Kind.PINGREQ << 4, 0]), bytes([Kind.DISCONNECT << 4, 0])

_RETAIN, _QOS_1 = 0x01, 0x02
_PUBLISH_AT_QOS_1 = Kind.PUBLISH << 4 | _QOS_1
_CLEAN_WITH_RETAINED_WILL_AT_QOS_1, _PASSWORD, _USERNAME = 0x2E, 0x40, 0x80
_FIRST_FAILURE = 0x80
_MORE = 0x80
"""Set in each byte of a length but the last."""


@dataclass(frozen=True, slots=True)
class Identity:
    identifier: str
    username: str | None
    password: str | None = field(repr=False)
    keepalive_s: int
    will: Message


class Terms(NamedTuple):
    """What a broker answers to a login."""

    refusal: str | None
    in_flight: float = math.inf
    largest_bytes: float = math.inf
    keepalive_s: int = 0


def connect(who: Identity, mqtt5: bool) -> bytes:
    flags, credentials = _CLEAN_WITH_RETAINED_WILL_AT_QOS_1, b""
    if who.username is not None:
        flags, credentials = flags | _USERNAME, _field(who.username.encode())
        if who.password is not None:
            flags, credentials = flags | _PASSWORD, credentials + _field(who.password.encode())
    head = _field(b"MQTT") + bytes([5 if mqtt5 else 4, flags]) + who.keepalive_s.to_bytes(2)
    name = _no_properties(mqtt5) + _field(who.identifier.encode())
    will = _no_properties(mqtt5) + _field(who.will.topic.encode()) + _field(who.will.payload)
    return _packet(Kind.CONNECT << 4, head + name + will + credentials)


def publish(message: Message, number: int, mqtt5: bool) -> bytes:
    topic = message.topic.encode()
    parts = len(topic).to_bytes(2), topic, number.to_bytes(2), b"\0" * mqtt5, message.payload
    return _packet(_PUBLISH_AT_QOS_1 | message.retain, b"".join(parts))


def subscribe(pattern: str, number: int, mqtt5: bool) -> bytes:
    body = number.to_bytes(2) + _no_properties(mqtt5) + _field(pattern.encode()) + b"\1"
    return _packet(Kind.SUBSCRIBE << 4 | _QOS_1, body)


def split(received: bytearray) -> list[tuple[int, bytes]]:
    """Take out the whole packets, each as its first byte and its body."""
    packets, start = [], 0
    while span := _span(received, start + 1):
        packets.append((received[start], bytes(received[span[0] : span[1]])))
        start = span[1]
    del received[:start]
    return packets


def read_connack(body: bytes, mqtt5: bool) -> Terms:
    # A broker that lacks MQTT 5 says so in the older form.
    if not mqtt5 or (len(body) == 2 and body[1] < _FIRST_FAILURE):
        return Terms(str(convert_connack_rc_to_reason_code(body[1])) if body[1] else None)  # type: ignore[arg-type]
    if body[1]:
        return Terms(str(ReasonCode(Kind.CONNACK, identifier=body[1])))
    said, _ = Properties(Kind.CONNACK).unpack(body[2:])
    limits = (getattr(said, name, math.inf) for name in ("ReceiveMaximum", "MaximumPacketSize"))
    return Terms(None, next(limits), next(limits), getattr(said, "ServerKeepAlive", 0))


def read_puback(body: bytes) -> tuple[int, str | None]:
    """The number of the message, and why it was refused."""
    refused = len(body) > 2 and body[2] >= _FIRST_FAILURE
    refusal = str(ReasonCode(Kind.PUBACK, identifier=body[2])) if refused else None
    return body[0] << 8 | body[1], refusal


def read_publish(first: int, body: bytes, mqtt5: bool) -> tuple[Message, bytes]:
    """With the answer that it needs, if any."""
    end = 2 + int.from_bytes(body[:2])
    topic, answer = body[2:end].decode(), b""
    if first & _QOS_1:
        answer, end = _packet(Kind.PUBACK << 4, body[end : end + 2]), end + 2
    if mqtt5:
        if (properties := _span(body, end)) is None:
            raise ValueError("a message is cut short")
        end = properties[1]
    return Message(topic, body[end:], bool(first & _RETAIN)), answer


def _no_properties(mqtt5: bool) -> bytes:
    return b"\0" * mqtt5


def _field(content: bytes) -> bytes:
    return len(content).to_bytes(2) + content


def _packet(first: int, body: bytes) -> bytes:
    head, length = [first], len(body)
    while length >= _MORE:
        head.append(length % _MORE | _MORE)
        length //= _MORE
    return bytes([*head, length]) + body


def _span(content: bytes | bytearray, start: int) -> tuple[int, int] | None:
    """Where that lies whose length is given at `start`. None if some of it is missing."""
    length, first, size = 0, start, len(content)
    while first < size:
        byte = content[first]
        length += byte % _MORE << 7 * (first - start)
        first += 1
        if byte < _MORE:
            return (first, first + length) if first + length <= size else None
        if first == start + 4:
            raise ValueError("a length of over four bytes")
    return None

"""aiomqtt's client, made fit for thousands of messages a second. Only this reaches inside it."""

import contextlib
import socket
from typing import Any, cast

import aiomqtt
from paho.mqtt import client as paho
from paho.mqtt.enums import MQTTErrorCode
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

_ACCEPTED = ReasonCode(PacketTypes.PUBACK), Properties(PacketTypes.PUBACK)
_READ_BYTES = 65_536


class _Paho(paho.Client):
    """paho spends three system calls and two MQTT 5 objects on each acknowledgement."""

    unread: bytearray

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        while (outcome := super().loop_read()) == MQTTErrorCode.MQTT_ERR_SUCCESS and self.unread:
            pass
        return outcome

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self.unread:
            self.unread += super()._sock_recv(_READ_BYTES)
        data = bytes(self.unread[:bufsize])
        del self.unread[:bufsize]
        return data

    def _handle_pubackcomp(self, cmd: str) -> MQTTErrorCode:
        packet_id = int.from_bytes(self._in_packet["packet"][:2])
        if packet_id not in self._out_messages:
            return MQTTErrorCode.MQTT_ERR_SUCCESS
        return self._do_on_publish(packet_id, *_ACCEPTED)


class Client(aiomqtt.Client):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        # The outbox bounds what is in flight, and paho's own bound is searched at each message.
        super().__init__(*arguments, max_inflight_messages=0, **options)
        self._client.disable_logger()
        self._client.__class__ = _Paho
        cast(_Paho, self._client).unread = bytearray()

    def send(self, topic: str, payload: bytes, retain: bool) -> None:
        """Publish at QoS 1 without waiting. `publish` needs a task each, at twice the cost."""
        self._client.publish(topic, payload, 1, retain)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        self._loop.call_soon_threadsafe(self._write, sock)

    def _write(self, connection: socket.socket) -> None:
        # Setting an option fails if the connection has ended meanwhile, which the reader reports.
        with contextlib.suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 1)
            self._client.loop_write()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CORK, 0)
            # Mosquitto holds each acknowledgement until TCP has confirmed the one before, and TCP
            # would take 40 ms over that.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
            if self._client.want_write():
                self._loop.add_writer(connection.fileno(), self._write, connection)

"""aiomqtt's client, made fit for thousands of messages a second. Only this reaches inside it."""

import contextlib
import socket
from typing import Any

import aiomqtt


class Client(aiomqtt.Client):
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

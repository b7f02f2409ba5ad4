"""What stands between a station and its readers: the example broker, a bad link, a slow reader."""

import contextlib
import select
import socket
import ssl
import subprocess
import threading
import time

from tests.lab import Mosquitto, Subscriber, free_port
from tests.needs import ROOT, program

EXAMPLE = ROOT / "config" / "mosquitto"
_WRONG_PROTOCOL = bytes([0x20, 2, 0, 1])


class TlsSocket(ssl.SSLSocket):
    def do_handshake(self, block=False):
        try:
            super().do_handshake(block)
        except OSError:
            self.close()  # paho would leave it open
            raise


def certify(folder, host="127.0.0.1"):
    program("openssl")
    (folder / "certs").mkdir(parents=True, exist_ok=True)
    script = EXAMPLE / "make-certificates.sh"
    subprocess.run([script, host], cwd=folder / "certs", check=True, capture_output=True)


def example_broker(folder, users):
    """config/mosquitto on free ports: `port` has TLS, and `local_port` stands for 1883."""
    certify(folder)
    (passwords := folder / "passwords").touch(0o600)
    for user in users:
        command = [program("mosquitto_passwd"), "-b", passwords, user, f"{user}-pw"]
        subprocess.run(command, check=True)
    (folder / "acl").write_text((EXAMPLE / "acl").read_text())
    example = (EXAMPLE / "mosquitto.conf").read_text().replace("/etc/mosquitto", str(folder))
    example = example.replace("listener 1883", f"listener {(local_port := free_port())}")
    broker = Mosquitto(folder, example.replace("listener 8883", Mosquitto.LISTENER))
    broker.local_port = local_port
    return broker


def log_in(folder, user):
    context = ssl.create_default_context(cafile=folder / "certs/ca.crt")
    context.sslsocket_class = TlsSocket

    def prepare(client):
        client.tls_set_context(context)
        client.username_pw_set(user, f"{user}-pw")

    return prepare


class LateSubscriber(Subscriber):
    """Like Telegraf, it acknowledges what it has got only when it flushes."""

    def __init__(self, port, prefix, prepare):
        self._owed = []

        def prepare_too(client):
            prepare(client)
            client.manual_ack_set(True)
            client.on_disconnect = lambda *_, owed=self._owed: owed.clear()

        super().__init__(port, prefix, prepare_too)

    def _on_message(self, client, userdata, message):
        super()._on_message(client, userdata, message)
        self._owed.append(message.mid)

    def flush(self):
        with contextlib.suppress(IndexError):
            for _ in range(len(self._owed)):
                self.client.ack(self._owed.pop(0), 1)


class Relay:
    """A link to `target`, which can be slow upstream, be cut, or let only MQTT 3.1.1 through."""

    def __init__(self, target, bits_per_s=None, mqtt5=True):
        self.bits_per_s, self.cut, self.connections = bits_per_s, False, 0
        self._target, self._mqtt5, self._open = target, mqtt5, True
        self._server = socket.create_server(("127.0.0.1", 0))
        self.port = self._server.getsockname()[1]
        self._threads = [threading.Thread(target=self._accept)]

    def __enter__(self):
        self._threads[0].start()
        return self

    def __exit__(self, *_):
        self._open = False
        for thread in self._threads:
            thread.join()
        self._server.close()

    def _accept(self):
        while self._open:
            if select.select([self._server], [], [], 0.05)[0]:
                thread = threading.Thread(target=self._carry, args=self._server.accept()[:1])
                self._threads.append(thread)
                thread.start()

    def _carry(self, near):
        with contextlib.suppress(OSError), near, socket.socket() as far:
            if not self._mqtt5 and b"MQTT\5" in near.recv(16, socket.MSG_PEEK):
                near.recv(4096)
                near.sendall(_WRONG_PROTOCOL)
                return
            far.connect(("127.0.0.1", self._target))
            for each in (near, far):
                each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.connections += not self.cut
            while self._open and not self.cut:
                for source in select.select([near, far], [], [], 0.05)[0]:
                    if not (data := source.recv(1400)):
                        return
                    if source is near and self.bits_per_s:
                        time.sleep(8 * len(data) / self.bits_per_s)
                    (far if source is near else near).sendall(data)

"""Real parts for tests and benchmarks: Mosquitto, a subscriber, and the daemon as a process."""

import asyncio
import contextlib
import functools
import itertools
import json
import os
import resource
import signal
import socket
import subprocess
import threading
import time
from dataclasses import dataclass

import paho.mqtt.client as paho

from tests.forked import Fork
from tests.needs import MCA_DAQ, program

PATIENCE_S = 120


# Below the ports that Linux gives to outgoing connections, and apart for each test process.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", f"gw{os.getpid()}")[2:]) % 20
_PORTS = itertools.cycle(range(12_000 + 1000 * _WORKER, 13_000 + 1000 * _WORKER))


def free_port():
    while True:
        with (
            contextlib.suppress(OSError),
            socket.create_server(("127.0.0.1", port := next(_PORTS))),
        ):
            return port


def wait_for(condition, patience_s=PATIENCE_S):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + patience_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return value


async def until(condition, patience_s=PATIENCE_S):
    """`wait_for`, on an event loop."""
    async with asyncio.timeout(patience_s):
        while not (value := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    return value


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Mosquitto:
    """Keeps its sessions across a restart, so that a subscriber misses nothing."""

    LISTENER = "# the listener"
    """Where in the settings it goes, if not first."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        if self.LISTENER not in settings:
            settings = f"{self.LISTENER}\n{settings}"
        settings = settings.replace(self.LISTENER, f"listener {self.port} 127.0.0.1")
        self._process = None
        self._config = folder / "mosquitto.conf"
        self._config.write_text(
            "user root\nlog_dest none\n"
            f"persistence true\npersistence_location {folder}/\nmax_queued_messages 0\n{settings}\n"
        )

    def start(self):
        self._process = subprocess.Popen(
            [program("mosquitto"), "-c", self._config], stderr=subprocess.DEVNULL
        )
        wait_for(lambda: self._process.poll() is not None or listening(self.port))
        assert self._process.poll() is None, "Mosquitto did not start"

    def reload(self):
        self._process.send_signal(signal.SIGHUP)

    def stop(self):
        if self._process is not None:
            self._process.terminate()
            self._process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


@dataclass
class Received:
    topic: str
    body: dict | None
    """None where a retained topic is cleared."""
    retained: bool


class Subscriber:
    """Records all that is published below `prefix`. `prepare` may set up TLS and a login."""

    def __init__(self, port, prefix="mca/lab/", prepare=None):
        self.received = []
        self._prefix = prefix
        subscribed = threading.Event()
        self.client = paho.Client(
            paho.CallbackAPIVersion.VERSION2, os.urandom(8).hex(), clean_session=False
        )
        self.client.on_connect = lambda client, *_: client.subscribe(f"{prefix}#", qos=1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = self._on_message
        self.client.reconnect_delay_set(0.05, 0.2)
        if prepare:
            prepare(self.client)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(PATIENCE_S)

    def _on_message(self, client, _, message):
        topic = message.topic.removeprefix(self._prefix)
        if not topic.startswith("request/"):
            body = json.loads(message.payload) if message.payload else None
            self.received.append(Received(topic, body, bool(message.retain)))

    def on(self, topic, **fields):
        """The bodies so far on `topic` that have these `fields`."""
        bodies = [each.body for each in list(self.received) if each.topic == topic and each.body]
        return [body for body in bodies if fields.items() <= body.items()]

    def first(self, topic, **fields):
        return wait_for(lambda: self.on(topic, **fields))[0]

    def publish(self, topic, payload, retain=False):
        self.client.publish(self._prefix + topic, payload, 1, retain).wait_for_publish(PATIENCE_S)

    def request(self, verb, **arguments):
        transaction = os.urandom(4).hex()
        self.publish(f"request/{verb}", json.dumps({**arguments, "transaction": transaction}))
        return self.first(f"response/{verb}", transaction=transaction)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()
        # The client closes its wake-up sockets only when it is deleted.
        self.client.on_connect = self.client.on_subscribe = self.client.on_message = None
        del self.client


class Running:
    """`mca-daq` in the background, with all that it prints in `output`."""

    _start = staticmethod(functools.partial(subprocess.Popen, stderr=subprocess.STDOUT))

    def __init__(self, folder, *arguments, command=MCA_DAQ, env=None):
        self._log = folder / f"output-{os.urandom(4).hex()}.log"
        with self._log.open("wb") as log:
            # By way of another process, so that `full_disk` hides nothing that it prints.
            self._copier = subprocess.Popen("cat", stdin=subprocess.PIPE, stdout=log)
        with self._copier.stdin as pipe:
            words, env = [*command, *map(str, arguments)], {**os.environ, **(env or {})}
            self.process = self._start(words, stdout=pipe, cwd=folder, env=env)

    @property
    def output(self):
        if self.process.poll() is not None:
            self._copier.wait(PATIENCE_S)
        return self._log.read_text()

    def says(self, text, times=1):
        wait_for(lambda: self.process.poll() is not None or self.output.count(text) >= times)
        assert self.output.count(text) >= times, self.output

    def stop(self, how=signal.SIGTERM):
        """Returns the exit status."""
        self.process.send_signal(how)
        return self.process.wait(PATIENCE_S)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGKILL)
        self._copier.wait(PATIENCE_S)


class Forked(Running):
    """Starts two seconds sooner. It is not for tests of the start itself, nor for benchmarks."""

    _start = Fork

    def __init__(self, folder, *arguments):
        super().__init__(folder, *arguments, command=())


@contextlib.contextmanager
def full_disk(pid=0):
    """No file of this process, or of that one, can be written."""
    room = resource.prlimit(pid, resource.RLIMIT_FSIZE, (1, resource.RLIM_INFINITY))
    try:
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            resource.prlimit(pid, resource.RLIMIT_FSIZE, room)


def mca_daq(*arguments, **options):
    """Run a command to its end."""
    command = [*MCA_DAQ, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S, **options)


def write_config(folder, port, tables, mqtt=""):
    """A station called lab, with its data in `folder` and its broker on `port`."""
    path = folder / "lab.toml"
    path.write_text(
        f'[station]\nname = "lab"\ndata_dir = "data"\n[mqtt]\nport = {port}\n{mqtt}\n{tables}'
    )
    return path


def simulated(name="nai", more="", device=""):
    """The table of a quick, seeded NaI detector."""
    return (
        f'[detectors.{name}]\ndriver = "sim"\npoll_s = 0.05\ninterval_s = 0.1\nwindow_s = 1\n'
        f"{more}\n[detectors.{name}.device]\nseed = 1\nspeed = 50\n{device}\n"
    )

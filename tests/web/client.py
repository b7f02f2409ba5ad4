"""A plain HTTP client, and a daemon with a dashboard to point it at."""

import http.client
import json
from contextlib import closing, contextmanager
from dataclasses import dataclass

import psutil

from tests.lab import PATIENCE_S, Forked, Mosquitto, free_port, wait_for, write_config


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Client:
    def __init__(self, port):
        self.port = port
        self.url = f"http://127.0.0.1:{port}/"

    def ask(self, path, headers=None, body=None, method=None):
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, PATIENCE_S)) as connection:
            connection.request(
                method or ("GET" if body is None else "POST"), path, body, headers or {}
            )
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read())

    def get(self, path):
        reply = self.ask(path)
        assert reply.status == 200, reply.body
        return reply.json

    def command(self, verb, **arguments):
        headers = {"Content-Type": "application/json"}
        return self.ask(f"/api/commands/{verb}", headers, json.dumps(arguments))


@contextmanager
def daemon_with_web(folder, tables, web="", start=Forked):
    """The client also holds the `daemon`, its `config` and its `broker`."""
    client = Client(free_port())
    with Mosquitto(folder) as client.broker:
        tables = f"[web]\nport = {client.port}\n{web}\n{tables}"
        client.config = write_config(folder, client.broker.port, tables)
        with start(folder, "run", client.config) as client.daemon:
            client.daemon.says("running: station")
            yield client
            assert "Traceback" not in client.daemon.output


def compilers(daemon):
    def running():
        children = psutil.Process(daemon.process.pid).children()
        return [each for each in children if "fill_the_cache" in " ".join(each.cmdline())]

    return wait_for(lambda: len(found := running()) == 2 and found)


@contextmanager
def still_preparing(daemon):
    """Holds the compilers of a first start, so that a test need not race them."""
    held = compilers(daemon)
    for each in held:
        each.suspend()
    try:
        yield
    finally:
        for each in held:
            each.resume()

"""Runs the real daemon against Mosquitto, and measures it from outside."""

import json
import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import psutil

from tests.lab import Mosquitto, Running, free_port, write_config
from tests.needs import program

RELEASE = "a83dc9d"


def detectors(count, device="", **keys):
    """The tables of `count` simulated detectors."""
    shared = "".join(f"{key} = {value}\n" for key, value in keys.items())
    return "".join(
        f'[detectors.d{n}]\ndriver = "sim"\n{shared}[detectors.d{n}.device]\nseed = {n}\n{device}\n'
        for n in range(count)
    )


@dataclass
class Heard:
    arrived: float
    topic: str
    body: dict

    @property
    def read(self):
        """When the data in it ended, which is when it was read out."""
        return datetime.fromisoformat(self.body["time"]).timestamp()


@dataclass
class Trial:
    folder: Path
    config: Path
    broker: Mosquitto
    daemon: Running
    launched: float

    @property
    def process(self):
        return psutil.Process(self.daemon.process.pid)

    def cpu_s(self):
        return sum(self.process.cpu_times()[:2])

    def peak_memory_mb(self):
        status = Path(f"/proc/{self.daemon.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    def heard(self, containing=""):
        """Parsed only afterwards, so that listening takes little from the daemon."""
        with (self.folder / "heard").open() as lines:
            for line in lines:
                arrived, topic, payload = line.split(" ", 2)
                if containing in topic and payload.endswith("}\n"):
                    yield Heard(float(arrived), topic, json.loads(payload))

    def delivery(self, since, until, interval_s):
        """Of the results that were read out in that span: the share that arrived of those that
        were due from each detector's first on, and the time of each from readout to subscriber."""
        reads, latencies = defaultdict(list), []
        for result in self.heard("/peaks"):
            reads[result.topic].append(read := result.read)
            if since <= read < until:
                latencies.append(result.arrived - read)
        missing = 0
        for times in reads.values():
            ends = np.clip([*times, until], since, until)
            missing += np.maximum(np.round(np.diff(ends) / interval_s) - 1, 0).sum()
        return len(latencies) / (len(latencies) + missing), np.array(latencies)


@contextmanager
def trial(tables, env=None):
    with tempfile.TemporaryDirectory() as name, Mosquitto(folder := Path(name)) as broker:
        config = write_config(folder, broker.port, tables + f"\n[web]\nport = {free_port()}\n")
        listen = [program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port), "-q", "1"]
        listen += ["-c", "-i", "bench", "--nodelay", "-t", "mca/#", "-F", "%U %t %p"]
        with (folder / "heard").open("w") as file, subprocess.Popen(listen, stdout=file) as client:
            try:
                launched = time.time()
                with Running(folder, "run", config, env=env) as daemon:
                    daemon.says("running: station")
                    yield Trial(folder, config, broker, daemon, launched)
            finally:
                client.terminate()


@contextmanager
def release():
    """The environment in which `mca-daq` is the first release, taken from git."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parents[1]
        archive = subprocess.check_output(["git", "-C", root, "archive", RELEASE])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        Path(folder, "daq_drivers").symlink_to("drivers")
        yield {"PYTHONPATH": folder}

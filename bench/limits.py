"""Input past each limit is refused quickly, under a cap on memory: python -m bench.limits"""

import json
import os
import resource
import tempfile
import time
from pathlib import Path

from bench.station import detectors, trial
from bench.verdict import verdict
from tests.lab import Subscriber, mca_daq

CAP_MB = 512
QUICK_S = 5

SIM = '[detectors.a]\ndriver = "sim"\n'
HUGE_SPE = b"$SPEC_ID:\nx\n$DATA:\n0 2000000000\n1\n"
CASES = {
    "131,073 channels in a table": ("analyze", "a.csv", b"7\n" * 131_073, "131,072"),
    "30 million channels in a table": ("analyze", "a.csv", b"7\n" * 30_000_000, "131,072"),
    "2 billion channels declared": ("analyze", "a.spe", HUGE_SPE, "131,072"),
    "131,073 channels configured": ("check", "a.toml", SIM + "device.channels = 131073", "131"),
    "a spectrum file of 100 GB": ("analyze", "a.spe", 100 * 10**9, "64 MB"),
    "10,001 detectors": ("check", "a.toml", detectors(10_001), "10,000"),
    "a configuration of 100 GB": ("check", "a.toml", 100 * 10**9, "8 MB"),
    "a name with a slash": ("check", "a.toml", SIM.replace(".a", '."a/b"'), "letters"),
}


def cap_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_MB * 2**20,) * 2)


def refuse_file(command, name, content):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / name
        if isinstance(content, int):
            path.touch()
            os.truncate(path, content)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        began = time.monotonic()
        ran = mca_daq(command, path, preexec_fn=cap_memory)
        return ran.stderr if ran.returncode == 2 else "", time.monotonic() - began


def refuse_request(size):
    with trial(SIM) as run, Subscriber(run.broker.port) as client:
        began = time.monotonic()
        client.publish("request/status", json.dumps({"detector": "x" * size}))
        return client.first("response/status")["error"], time.monotonic() - began


def main():
    refusals = {case: (*refuse_file(*what), limit) for case, (*what, limit) in CASES.items()}
    refusals["a request of 1 MB"] = *refuse_request(10**6), "64 kB"
    verdict(
        {
            f"{case}: {took_s:.2f} s": limit in message and took_s < QUICK_S
            for case, (message, took_s, limit) in refusals.items()
        }
    )


if __name__ == "__main__":
    main()

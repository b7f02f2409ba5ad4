"""Eight stations on the example broker, through outages: python -m bench.stations

Each is a daemon of its own, with TLS and a login. Two sit behind 128 kbit/s, and every link is
cut now and then. The broker restarts, and for a while denies everything. The one subscriber
acknowledges every 10 s, as Telegraf does.
"""

import contextlib
import json
import random
import tempfile
import time
from pathlib import Path

from bench.station import detectors
from bench.verdict import verdict
from daq.station.compiler import warm_up
from tests.lab import Running, mca_daq
from tests.mqtt.parts import LateSubscriber, Relay, example_broker, log_in

NAMES = [f"s{n}" for n in range(8)]
SLOW, SLOW_BITS_PER_S = NAMES[:2], 128_000
DETECTORS = 2
FLUSH_S, TROUBLE_S, PATIENCE_S = 10, 90, 120


def configure(folder, name, port):
    (folder / f"{name}.password").write_text(f"{name}-pw")
    (path := folder / f"{name}.toml").write_text(
        f'[station]\nname = "{name}"\ndata_dir = "{name}"\n[mqtt]\nport = {port}\n'
        f'username = "{name}"\npassword_file = "{name}.password"\nca_file = "certs/ca.crt"\n'
        + detectors(DETECTORS, poll_s=0.5, interval_s=0.5, window_s=5)
    )
    return path


def command(config, *words):
    return json.loads(mca_daq("send", config, *words, check=True).stdout)


def make_trouble(folder, broker, links, wait):
    rules, rng = (folder / "acl").read_text(), random.Random(1)

    def set_rules(text):
        (folder / "acl").write_text(text)
        broker.reload()

    events = {15: broker.stop, 30: broker.start, 70: broker.stop, 72: broker.start}
    events |= {45: lambda: set_rules("user telegraf\ntopic read mca/#\n")}
    events |= {60: lambda: set_rules(rules)}
    cuts = 0
    for second in range(TROUBLE_S):
        if second in events:
            events[second]()
        for link in links:
            if rng.random() < (0.2 if link.cut else 0.03):
                link.cut = not link.cut
                cuts += link.cut
        wait()
    for link in links:
        link.cut = False
    return cuts


def main():
    warm_up()
    with contextlib.ExitStack() as stack:
        folder, enter = (
            Path(stack.enter_context(tempfile.TemporaryDirectory())),
            stack.enter_context,
        )
        broker = enter(example_broker(folder, [*NAMES, "telegraf"]))
        reader = enter(LateSubscriber(broker.port, "mca/", log_in(folder, "telegraf")))
        links = [enter(Relay(broker.port, SLOW_BITS_PER_S * (name in SLOW))) for name in NAMES]
        configs = {n: configure(folder, n, link.port) for n, link in zip(NAMES, links, strict=True)}
        daemons = [enter(Running(folder, "run", config)) for config in configs.values()]
        for daemon in daemons:
            daemon.says("running: station")
        flushed = time.monotonic()

        def wait():
            nonlocal flushed
            time.sleep(1)
            if time.monotonic() - flushed >= FLUSH_S:
                flushed = time.monotonic()
                reader.flush()

        cuts, ended, made = make_trouble(folder, broker, links, wait), time.time(), {}
        for name, config in configs.items():
            command(config, "pause", "detector=*")
            for detector, status in command(config, "status")["detectors"].items():
                made[f"{name}/detector/{detector}/peaks"] = {*range(1, status["seq"] + 1)}
            wait()

        def missing():
            return sum(len(seqs - {m["seq"] for m in reader.on(t)}) for t, seqs in made.items())

        while missing() and time.time() < ended + PATIENCE_S:
            wait()
        caught_up_s, results = time.time() - ended, sum(map(len, made.values()))
        heard = [[m["seq"] for m in reader.on(topic)] for topic in made]
        disordered = sum((first := [*dict.fromkeys(each)]) != sorted(first) for each in heard)
        left = [command(config, "status") for config in configs.values()]
        told = sum(
            all(reader.on(f"{name}/alarm/broker", severity=each) for each in (2, 0))
            for name in NAMES
        )
        print(f"| results | {results:,} |\n| links cut | {cuts} |\n| missing | {missing()} |")
        print(f"| repeated | {sum(len(each) - len({*each}) for each in heard):,} |")
        print(f"| detectors whose results first arrived out of order | {disordered} |")
        print(f"| stations that raised and cleared `broker` | {told} |")
        print(f"| all had arrived, after the last outage | {caught_up_s:.0f} s |")
        targets = {
            "every result arrives": not missing(),
            "in order": not disordered,
            "at most half of them twice": sum(map(len, heard)) <= 1.5 * results,
            "every station raised and cleared `broker`": told == len(NAMES),
            "nothing waits, and no alarm stands": not any(s["outbox"] or s["alarms"] for s in left),
        }
    verdict(targets)


if __name__ == "__main__":
    main()

"""10,000 polls of each device that keeps a histogram, over a bad link. Not a count may differ.

A tenth of the replies are lost, cut short, damaged or preceded by junk. Every 500 polls or so the
cable is pulled, and after every third time the host starts afresh from its cursor.
"""

import asyncio
import logging
import random
import sys
from pkgutil import resolve_name

import numpy as np

from daq.driver import plugins
from daq.testing import Tally

POLLS = 10_000
SPOILT_SHARE = 0.1
POLL_S = 0.001

# Short time-outs and fast clocks only make the run quick. The DP5 is cleared far more than needed.
DP5 = {"reply_timeout_s": 0.02, "clear_at_counts": 2000}
CASES = {
    "amptek-dp5 serial": ("amptek-dp5", "serial", DP5, {"speed": 20}),
    "amptek-dp5 udp": ("amptek-dp5", "udp", DP5, {"speed": 20}),
    "amptek-dp5 usb": ("amptek-dp5", "usb", DP5, {"speed": 20}),
    "atomspectra": ("atomspectra", None, {"reply_timeout_s": 0.2}, {"push_s": 0.015, "speed": 100}),
    "open-gamma asked": ("open-gamma", None, {"reply_timeout_s": 0.1, "ask_every_s": 0.001}, {}),
    "open-gamma pushed": (
        "open-gamma",
        None,
        {"reply_timeout_s": 0.1},
        {"out": "spectrum", "push_s": 0.008},
    ),
    "radiacode": ("radiacode", None, {"reply_timeout_s": 0.03}, {"speed": 1000}),
    "folder": ("folder", None, {"settle_s": 0.005}, {"speed": 1000}),
    "folder, running totals": (
        "folder",
        None,
        {"settle_s": 0.005},
        {"speed": 1000, "cumulative": True},
    ),
    "epics": ("epics", None, {}, {"speed": 20}),
    "ortec-digibase": ("ortec-digibase", None, {"reply_timeout_s": 0.02}, {"speed": 100}),
    "redpitaya-mcpha A": ("redpitaya-mcpha", None, {}, {"speed": 20, "generation": "A"}),
    "redpitaya-mcpha C": ("redpitaya-mcpha", None, {}, {"speed": 20}),
}


async def run(name, link, options, physics, polls=POLLS, seed=1):
    plugin = plugins.load(plugins.DRIVERS, name)
    dice, tally, pulls, restarts = random.Random(seed), Tally(), 0, 0
    with resolve_name(plugin.emulator).serve(link, {"seed": seed, **physics}) as device:

        def make():
            return plugin(device.address, plugin.options_model(**options))

        device.spoil_share = SPOILT_SHARE
        while tally.slices < polls:
            async with tally.polling(make(), POLL_S):
                for _ in range(3):
                    for _ in range(dice.randint(1, polls // 100)):
                        await tally.more(10)
                    failures = len(tally.failures)
                    device.unplug()
                    await tally.until(lambda failures=failures: len(tally.failures) > failures)
                    device.plug()
                    pulls += 1
            restarts += 1
        async with tally.polling(make(), POLL_S):
            device.freeze()
            await tally.until(lambda: tally.total.sum() >= device.truth().sum())
        return {
            "polls": tally.slices,
            "replies": device.sent,
            "spoilt": device.spoilt,
            "unplugged": pulls,
            "restarts": restarts,
            "clears": device.emulator.clears,
            "counts": int(device.truth().sum()),
            "channels wrong": int(np.count_nonzero(tally.total != device.truth())),
            "settings harmed": len(device.harm),
        }


def main():
    logging.disable(logging.WARNING)  # drivers tell of each spoilt file
    missed = False
    for title in sys.argv[1:] or CASES:
        row = asyncio.run(run(*CASES[title]))
        print(
            f"{title}: " + ", ".join(f"{value:,} {name}" for name, value in row.items()), flush=True
        )
        missed |= row["channels wrong"] + row["settings harmed"] > 0 or not row["spoilt"]
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())

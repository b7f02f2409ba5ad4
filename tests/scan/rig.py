"""The real scan code on a simulated bench, on virtual time."""

import asyncio
import contextlib
from dataclasses import dataclass

import numpy as np

from daq.acquisition import Poller
from daq.config import DetectorConfig
from daq.config.scan import ScanConfig
from daq.driver import Bench, Driver, Stage
from daq.scan.dwell import Feed
from daq.scan.line_fitter import LineFitter
from daq.scan.result import evaluate
from daq.scan.sequence import Measurement, Rig
from daq.testing import Tally
from tests.virtual_time import run_virtually

POSITIONS = list(range(20, 181, 20))
SETUP = {
    "station": "lab",
    "scan": "crystal",
    "detector": "nai",
    "analyzer": "Simulated NaI(Tl)",
    "line": "line",
    "software": "mca-daq",
}
_EPOCH_S = 1.8e9


def scan_table(stage=None, **keys):
    stage = {"driver": "sim", "top_speed": 20, **(stage or {})}
    return ScanConfig(**{"detector": "nai", "positions": POSITIONS, "stage": stage, **keys})


def detector_table(channel=226, lines=None, poll_s=1.0, **device):
    device = {"seed": 1, "sources": {"Cs-137": 250}, **device}
    lines = {"line": {"channel": channel}, **(lines or {})}
    return DetectorConfig(driver="sim", device=device, lines=lines, poll_s=poll_s)


@dataclass
class SimulatedBench:
    config: ScanConfig
    detector: DetectorConfig
    driver: Driver
    stage: Stage
    feed: Feed
    slowest_speed: float = 0.0

    async def measure(self, after_visit=lambda visits: None):
        """The visits of one scan."""
        visits = []

        async def record(visit):
            visits.append(visit)
            after_visit(visits)

        rig = Rig(
            config=self.config,
            stage=self.stage,
            top_speed=self.config.stage.top_speed,
            slowest_speed=self.slowest_speed,
            feed=self.feed,
            poll_s=self.detector.period_s,
        )
        fitter = LineFitter(self.config, self.detector, {})
        await Measurement(rig, fitter, record).run()
        return visits


@contextlib.asynccontextmanager
async def simulated_bench(config, detector):
    loop, driver, feed = asyncio.get_running_loop(), detector.make_driver(), Feed("nai", 30)
    stage = config.make_stage(
        Bench(
            scan="s",
            quantity="x",
            unit=config.unit,
            analyzer=driver,
            ask=None,
            exchange=None,
            is_map=config.is_map,
        )
    )
    sink = Tally()
    sink.polled = feed.put
    poller = Poller(
        driver,
        sink,
        poll_s=detector.period_s,
        timeout_s=detector.timeout_s,
        wall_clock=lambda: _EPOCH_S + loop.time(),
    )
    polling = asyncio.create_task(poller.run())
    try:
        yield SimulatedBench(config, detector, driver, stage, feed)
    finally:
        poller.stop()
        await polling


def scanned(config, detector, after_visit=lambda bench, visits: None, sample="A"):
    """The result of one scan, its visits, and the true responses in per cent."""

    async def scan():
        async with simulated_bench(config, detector) as bench:
            visits = await bench.measure(lambda visits: after_visit(bench, visits))
            return visits, np.array([bench.stage.sample.response(x) for x in config.positions])

    visits, truth = run_virtually(scan())
    result = evaluate(config, detector.zero_channel, visits, sample=sample, setup=SETUP)
    return result, visits, 100 * truth / truth.mean()

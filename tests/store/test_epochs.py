"""Exports have the scale that was published, through the real monitor and store."""

import numpy as np
import pytest

from daq.acquisition.accumulator import Command, Interval
from daq.analysis import find_peaks
from daq.config.monitor import MonitorConfig
from daq.spectrum import Slice
from daq.station.pipeline import Pipeline
from daq.steps import alone
from daq_drivers.sim import SimOptions, Simulator
from tests.lab import full_disk
from tests.store.results import DAY, MIDNIGHT, thin_fully

CS = 661.657
NAMED = {"lines": {"cs": {"channel": 226, "energy_kev": CS}}}


class Run:
    def __init__(self, store, config, **device):
        self.store, self.sim = store, Simulator(SimOptions(seed=1, calibrated=False, **device))
        self.pipeline = Pipeline("d", MonitorConfig(**config))

    @property
    def time(self):
        return MIDNIGHT + self.sim.time_s

    def count(self, intervals=6, rebase=False):
        for number in range(intervals):
            drawn = self.sim.acquire(10)
            new = Slice(drawn.counts, drawn.live_s, drawn.real_s, self.time)
            commands = [Command("rebase", self.time)] * (rebase and number == intervals - 1)
            interval = Interval("d", self.time, new, new, commands=commands, checkpoint=True)
            self.store.commit([alone(self.pipeline.process(interval, True, False))], {})
        return self.time

    def edit(self, config):
        self.pipeline = Pipeline("d", MonitorConfig(**config), 0, self.pipeline.monitor.save())


def strong_energies(period):
    peaks = [p for p in find_peaks(period.spectrum.counts) if p.position > 50]
    strong = [p for p in peaks if p.area > max(each.area for each in peaks) / 5]
    return [period.spectrum.calibration.energy_kev(peak.position) for peak in strong]


@pytest.mark.parametrize("stabilized", [False, True])
@pytest.mark.parametrize("rebase", [False, True])
@pytest.mark.parametrize("thinned", [False, True])
def test_sums_of_two_gains_are_brought_to_one_scale(store, reader, stabilized, rebase, thinned):
    run = Run(store, NAMED)
    first = run.count(rebase=rebase)
    run.sim.gain_factor = 1.5
    run.count()
    if thinned:
        thin_fully(store, run.time + 1000 * DAY)
    whole = reader.spectrum("d", stabilized=stabilized)
    assert strong_energies(whole) == pytest.approx([CS], abs=2)
    assert whole.spectrum.counts.sum() == run.sim.total.sum()
    assert bool(whole.remarks) == (rebase or not stabilized)
    for span in ({"until": first}, {"since": first}):
        part = reader.spectrum("d", stabilized=stabilized, **span)
        assert (strong_energies(part), part.remarks) == (pytest.approx([CS], abs=2), [])


def test_a_rebase_at_the_same_gain_alters_no_raw_count(store, reader):
    run = Run(store, NAMED)
    run.count(rebase=True)
    run.count()
    period = reader.spectrum("d")
    assert np.array_equal(period.spectrum.counts, run.sim.total) and not period.remarks


def test_uncalibrated_sums_of_two_gains_say_that_they_mix(store, reader):
    run = Run(store, {})
    run.count()
    run.sim.gain_factor = 1.5
    run.count()
    period = reader.spectrum("d")
    assert np.array_equal(period.spectrum.counts, run.sim.total)
    assert "this sum mixes gains or scales" in period.remarks[0]


def test_counts_of_an_unknown_gain_get_no_scale(store, reader):
    run = Run(store, NAMED, background_cps=0)
    first = run.count()
    run.sim.set_source("Cs-137", 0)
    run.sim.set_source("Mn-54", 3000)
    run.count(40)
    assert reader.spectrum("d").spectrum.calibration is None
    assert strong_energies(reader.spectrum("d", until=first)) == pytest.approx([CS], abs=2)


def test_a_mended_scale_is_applied_to_older_counts_on_request(store, reader):
    run = Run(store, {"lines": {"cs": {"channel": 226, "energy_kev": 600}}}, background_cps=0)
    first = run.count()
    run.edit(NAMED)
    run.count()
    published = reader.spectrum("d", until=first)
    assert strong_energies(published) == pytest.approx([600], abs=2)
    assert "--latest-scale" in published.remarks[0]
    mended = reader.spectrum("d", until=first, latest_scale=True)
    assert strong_energies(mended) == pytest.approx([CS], abs=2)
    assert strong_energies(reader.spectrum("d")) == pytest.approx([CS], abs=2)


def test_epochs_stay_apart_while_the_disk_is_full(store, reader):
    run = Run(store, NAMED)
    run.count()
    with full_disk():
        run.count()
        run.sim.gain_factor = 1.5
        run.count()
    run.count(1)
    assert strong_energies(reader.spectrum("d")) == pytest.approx([CS], abs=2)


@pytest.mark.parametrize("name_was_used", [False, True])
def test_a_line_that_gets_a_name_keeps_its_history(store, reader, name_was_used):
    run = Run(store, NAMED if name_was_used else {})
    run.count()
    run.edit({})
    run.count()
    if name_was_used:  # by another line, or by one that was dropped before the name was free
        run.pipeline = Pipeline("d", MonitorConfig(lines={"cs": {"channel": 226}}))
        run.count()
        run.pipeline = Pipeline("d", MonitorConfig())
        run.count()
    run.edit(NAMED)
    run.count()
    assert [line.name for line in reader.lines("d")] == ["cs"]
    assert len(reader.history("d", "cs")) == round(run.sim.time_s / 10)

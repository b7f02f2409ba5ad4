"""Never green and wrong: random sequences of what people change, against the simulator's truth.

After each change the detector gets time to settle. If it then shows as ok, every current line must
be the right one, and every published energy within half a FWHM. A sequence that leaves a named
line in range should end up watching it, with right energies, after a rebase at most.
"""

import argparse
import logging
import math
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np

from bench.rig import Rig
from bench.verdict import verdict
from daq.spectrum import GainShift
from daq.station.compiler import warm_up
from daq_drivers.sim import SimOptions, Simulator
from daq_drivers.sim.presets import FWHM_PER_SIGMA, PRESETS

LINES = {
    "Cs-137": [661.657],
    "Co-60": [1173.228, 1332.492],
    "Na-22": [510.999, 1274.537],
    "Mn-54": [834.848],
    "Ba-133": [356.013],
    "Bi-207": [569.698, 1063.656],
    "Y-88": [898.042],
    "Zn-65": [1115.539],
    "Eu-152": [344.279],
}
INTERVAL_S, SETTLING = 10.0, 20
RECOVERED = 0.95


class Lab:
    """A detector, and a user who tells it the truth."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.preset = str(random.choice(["nai", "hpge"]))
        sources = {self.any_source(): self.any_rate() for _ in range(random.integers(1, 3))}
        self.rig = Rig(
            int(random.integers(2**31)),
            interval_s=INTERVAL_S,
            window=int(random.choice([1, 3, 6])),
            preset=self.preset,
            sources=sources,
            calibrated=bool(random.random() < 0.25),
        )
        self.config, self.energies, self.adopted = {"lines": {}}, {}, {}
        self.log = [f"{self.preset} {sources} calibrated={self.rig.sim.options.calibrated}"]
        self.units = 0
        for _ in range(random.choice([0, 1, 1, 2])):
            self.log.append(self.name_a_line())
        if random.random() < 0.3:
            self.log.append(self.name_the_sources())

    def any_source(self):
        return str(self.random.choice(list(LINES)))

    def any_rate(self):
        return round(10 ** self.random.uniform(2.5, 3.7))

    def present(self):
        return [name for name, cps in self.rig.sim.sources.items() if cps]

    def truth(self, energy_kev):
        """The line, if it is there, well in range, and not drowned by a neighbour."""
        sim = self.rig.sim
        line = self.rig.line(energy_kev) if sim.lines() else None
        if line is None or abs((line.energy_kev or 0) - energy_kev) > 0.5:
            return None
        near = [
            each for each in sim.lines() if abs(each.position - line.position) < 1.2 * line.fwhm
        ]
        clear = line.rate_cps > max(5, 0.7 * sum(each.rate_cps for each in near))
        return line if clear and line.position + 3 * line.fwhm < len(sim.total) else None

    def true_kev(self, channel):
        sim = self.rig.sim
        per_channel = sim.options.full_scale_kev / sim.options.channels / sim.gain_factor
        return (channel - sim.offset_channels) * per_channel, per_channel

    def true_fwhm_kev(self, energy_kev):
        """A fitted width will not do: the threshold cuts some peaks, and blends are wide."""
        percent = self.rig.sim.options.resolution_percent
        detector = replace(PRESETS[self.preset].detector, resolution_percent=percent)
        return FWHM_PER_SIGMA * detector.sigma_kev(max(energy_kev, 0.0))

    # The changes. Each returns what it did.

    def turn_the_gain(self):
        sim = self.rig.sim
        if self.random.random() < 0.3:
            sim.gain_factor *= self.random.uniform(0.9, 1.1)
        else:
            sim.gain_factor = math.exp(self.random.uniform(math.log(0.3), math.log(3)))
        return f"gain {sim.gain_factor:.4f}"

    def move_the_offset(self):
        sim = self.rig.sim
        sim.offset_channels = self.random.uniform(-0.015, 0.015) * len(sim.total)
        return f"offset {sim.offset_channels:.1f}"

    def bring_a_source(self):
        name, cps = self.any_source(), self.any_rate()
        self.rig.sim.set_source(name, cps)
        return f"{name} {cps}"

    def take_a_source(self):
        name = str(self.random.choice(self.present() or ["Cs-137"]))
        self.rig.sim.set_source(name, 0)
        return f"{name} out"

    def swap_a_source(self):
        return f"{self.take_a_source()}, {self.bring_a_source()}"

    def let_a_source_decay(self):
        name = str(self.random.choice(self.present() or ["Cs-137"]))
        for _ in range(30):
            self.rig.sim.set_source(name, 0.75 * self.rig.sim.sources.get(name, 0))
            self.rig.step()
        return f"{name} decays"

    def change_the_channels(self):
        usual = 1024 if self.preset == "nai" else 8192
        old = self.rig.sim
        channels = int(self.random.choice([usual // 2, usual, 2 * usual]))
        ratio = channels / len(old.total)
        self.replace_the_simulator(channels=channels).offset_channels *= ratio
        self.rig.sim.calibration = old.calibration and GainShift(ratio).carry(old.calibration)
        return f"{channels} channels"

    def change_the_unit(self):
        """Its own calibration is right, if it has one."""
        usual = 7.0 if self.preset == "nai" else 0.21
        sim = self.replace_the_simulator(resolution_percent=usual * self.random.choice([0.9, 1.2]))
        self.units += 1
        self.rig.device, sim.offset_channels = f"unit {self.units}", 0.0
        turned = self.turn_the_gain()
        sim.calibration = sim.calibration and GainShift(sim.gain_factor).carry(sim.calibration)
        return f"another unit of {sim.options.resolution_percent:.2f} %, {turned}"

    def replace_the_simulator(self, **options):
        old, self.adopted = self.rig.sim, {}
        given = old.options.model_dump() | options
        given |= {"sources": old.sources, "seed": int(self.random.integers(2**31))}
        sim = self.rig.sim = Simulator(SimOptions(**given))
        sim.time_s, sim.gain_factor = old.time_s, old.gain_factor
        sim.offset_channels = old.offset_channels
        return sim

    def name_a_line(self):
        kevs = [kev for name in self.present() for kev in LINES[name] if self.truth(kev)]
        if not kevs:
            return "nothing to name"
        kev = float(self.random.choice(kevs))
        line, name = self.truth(kev), f"e{kev:.0f}"
        said = {"channel": line.position + self.random.uniform(-0.5, 0.5) * line.fwhm}
        said = self.random.choice([said, said | {"energy_kev": kev}, {"energy_kev": kev}])
        self.config["lines"][name], self.energies[name] = said, kev
        self.rig.restart(self.config)
        return f"line {name} {said}"

    def drop_a_line(self):
        name = str(self.random.choice(list(self.config["lines"]) or ["none"]))
        self.config["lines"].pop(name, None)
        self.rig.restart(self.config)
        return f"line {name} dropped"

    def name_the_sources(self):
        self.config["sources"] = self.present()
        self.rig.restart(self.config)
        return f"sources = {self.present()}"

    def rebase(self):
        self.rig.monitor.rebase(self.rig.time)
        self.adopted = {}  # any peak will do for a new reference
        return "rebase"

    def restart(self):
        self.rig.restart()
        return "restart"

    def change(self):
        """One change, or two at once. A change of the spectrum may come in mid-interval."""
        physical = [self.turn_the_gain] * 3 + [self.swap_a_source] * 2
        physical += [self.move_the_offset, self.bring_a_source, self.take_a_source]
        others = [self.let_a_source_decay, self.change_the_channels, self.change_the_unit]
        others += [self.name_a_line, self.drop_a_line, self.name_the_sources, self.restart]
        changes = physical + others + [self.rebase] * 3
        chosen = sorted(self.random.choice(len(changes), 1 + (self.random.random() < 0.3)))
        if chosen[-1] < len(physical):
            share = self.random.uniform(0.01, 0.99)
            before = self.rig.acquire(share * INTERVAL_S)
            done = [changes[index]() for index in chosen]
            self.rig.step(before.followed_by(self.rig.acquire((1 - share) * INTERVAL_S)))
        else:
            done = [changes[index]() for index in chosen]
        self.log.append(" + ".join(done))

    # The verdicts.

    def settle(self):
        self.result = self.rig.run(SETTLING)
        self.log.append(f"  -> {self.rig.monitor.condition} {sorted(self.rig.active)}")

    def wrong_lines(self):
        monitor = self.rig.monitor
        self.adopted = {k: v for k, v in self.adopted.items() if k in monitor.line_names}
        for name in monitor.current_lines:
            peak = self.rig.readings[name].peak
            kev, per_channel = self.true_kev(peak.position)
            meant = self.energies.get(name) or self.adopted.setdefault(name, kev)
            if (
                abs(kev - meant)
                > self.true_fwhm_kev(meant) / 2 + 3 * per_channel * peak.position_err
            ):
                yield f"line {name} of {meant:.1f} keV is read at {kev:.1f} keV"

    def wrong_energies(self):
        for peak in self.rig.peaks if self.result.calibration else ():
            kev, _ = self.true_kev(peak.position)
            published = self.result.calibration.energy_kev(peak.position)
            if abs(published - kev) > self.true_fwhm_kev(kev) / 2:
                yield f"{kev:.1f} keV is published as {published:.1f} keV"

    def faults(self):
        """What is wrong, if the detector shows as ok."""
        wrong = [*self.wrong_lines(), *self.wrong_energies()]
        return wrong if self.rig.monitor.condition == "watching" and not self.rig.active else []

    def named_in_range(self):
        return [name for name in self.config["lines"] if self.truth(self.energies[name])]

    def has_recovered(self):
        monitor, names = self.rig.monitor, self.named_in_range()
        calibrates = any("energy_kev" in self.config["lines"][name] for name in names)
        return (
            monitor.condition == "watching"
            and set(names) <= set(monitor.current_lines)
            and (self.result.calibration is not None or not calibrates)
            and not [*self.wrong_lines(), *self.wrong_energies()]
        )


def sequence(seed):
    """Its tallies, and the story if anything went wrong."""
    lab, seen = Lab(seed), Counter()
    for step in range(lab.random.integers(3, 8) + 1):
        if step:
            lab.change()
        lab.settle()
        seen["settled states"] += 1
        seen["ok"] += lab.rig.monitor.condition == "watching" and not lab.rig.active
        seen["blind with no alarm"] += lab.rig.monitor.condition == "blind" and not lab.rig.active
        if faults := lab.faults():
            seen["ok and wrong"] += 1
            lab.log.append(f"  WRONG: {faults[:3]}")
        elif faults := [*lab.wrong_lines(), *lab.wrong_energies()]:
            seen["wrong beside an alarm"] += 1
            lab.log.append(f"  wrong: {faults[:3]}")
    if lab.named_in_range():
        seen["end with a named line in range"] += 1
        if not lab.has_recovered():
            lab.log.append(lab.rebase())
            lab.settle()
            seen["ok and wrong"] += bool(lab.faults())
        seen["recovered"] += lab.has_recovered()
        if not lab.has_recovered():
            messages = [alarm.message for alarm in lab.rig.monitor.alarms]
            wrong = [*lab.wrong_lines(), *lab.wrong_energies()]
            lab.log.append(
                f"  NOT RECOVERED{' WRONG' * bool(lab.faults())}: {messages} {wrong[:3]}"
            )
    return seen, "\n".join([f"seed {seed}", *lab.log])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0, help="that of the first sequence")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    warm_up()
    total = Counter()
    with ProcessPoolExecutor() as pool:
        for seen, story in pool.map(sequence, range(given.seed, given.seed + given.sequences)):
            total += seen
            if "wrong" in story.lower() or "NOT RECOVERED" in story:
                print(story, end="\n\n", file=sys.stderr, flush=True)
    states, ended = total["settled states"], total["end with a named line in range"]
    most = {"ok and wrong": 0, "wrong beside an alarm": states / 100, "blind with no alarm": 0}
    recovered = total["recovered"] / ended
    verdict(
        {f"of {states:,} settled states, {total['ok']:,} show as ok": total["ok"] > states / 3}
        | {f"{name}: {total[name]}": total[name] <= limit for name, limit in most.items()}
        | {f"{recovered:.1%} of {ended} with a named line in range recover": recovered >= RECOVERED}
    )


if __name__ == "__main__":
    main()

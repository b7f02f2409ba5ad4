"""Lines, limits and calibration by command: they act at once, last, and yield to the file."""

import gc
import tomllib
import weakref
from contextlib import asynccontextmanager

import pytest

from daq.config import load
from daq.daemon.service import Daemon
from daq.errors import InputError
from daq.station.station import Station
from daq.store.reader import StoreReader
from tests.lab import simulated, until, write_config

CS, CO = 661.657, 1332.492
MIXED = "calibrated = false\nsources = { Cs-137 = 3000, Co-60 = 1500 }"


class Bench:
    def __init__(self, station):
        self.station = station

    @property
    def now(self):
        return self.station.detectors["nai"].snapshot

    @property
    def simulator(self):
        driver = self.station.detectors["nai"].driver
        driver.advance()
        return driver.simulator

    def channel(self, kev):
        return min(self.simulator.lines(), key=lambda line: abs(line.energy_kev - kev)).position

    def miss_kev(self, kev):
        return abs(self.now.result.calibration.energy_kev(self.channel(kev)) - kev)

    async def send(self, verb, **arguments):
        return await self.station.commands.execute(verb, arguments)

    async def settled(self, origin=...):
        """A whole window later, watching and with no alarm."""
        seq = self.now.result.seq if self.now.result else 0

        def is_settled():
            now = self.now
            return (
                now.result
                and now.result.seq > seq + 12
                and (now.condition, now.alarms, [*now.current]) == ("watching", (), [*now.lines])
                and origin in (..., now.result.calibrated_from)
            )

        await until(is_settled, 30)


@asynccontextmanager
async def running(folder, more="", device=MIXED, tables=""):
    station = Station(load(write_config(folder, 1, simulated(more=more, device=device) + tables)))
    try:
        await station.start()
        await (bench := Bench(station)).settled()
        yield bench
    finally:
        await station.stop()
        await station.close()


async def test_settings_outlast_a_restart_and_each_yields_to_an_edit_of_its_own_key(tmp_path):
    async with running(tmp_path, "alarms.dead_warn_percent = 20") as bench:
        await bench.send("follow", line="cs", channel=226, nuclide="cs137", warn_percent=0.5)
        await bench.send("limits", dead_warn_percent=40, rate_low_alarm_cps=5)
        await bench.settled("lines")
    async with running(tmp_path, "alarms.dead_warn_percent = 20") as bench:
        assert (bench.now.lines, bench.now.readings["cs"].warn_percent) == (("cs",), 0.5)
        assert bench.miss_kev(CS) < 1
        shown = (await bench.send("status"))["detectors"]["nai"]["settings"]
        assert {"value": 40, "in_file": 20}.items() <= shown["alarms.dead_warn_percent"].items()
    for percent in (25, 20):
        async with running(tmp_path, f"alarms.dead_warn_percent = {percent}") as bench:
            limits = bench.now.config.alarms
            assert (limits.dead_warn_percent, limits.rate_low_alarm_cps) == (percent, 5)


async def test_a_limit_acts_without_a_break_in_the_watch_or_the_window(tmp_path):
    async with running(tmp_path, "lines.cs.channel = 226") as bench:
        before = bench.now
        await bench.send("limits", detector="*", alarm_percent=0.9, rate_high_alarm_cps=100)
        assert (bench.now.condition, [*bench.now.current]) == ("watching", ["cs"])
        await until(lambda: [alarm.kind for alarm in bench.now.alarms] == ["rate"])
        reading = bench.now.readings["cs"]
        assert (reading.alarm_percent, bench.now.reconnections) == (0.9, 0)
        assert reading.reference == pytest.approx(before.readings["cs"].reference, abs=0.1)
        await bench.send("limits", rate_high_alarm_cps="", alarm_percent=None)
        await bench.settled()
        assert not bench.now.settings


async def test_the_copied_toml_gives_the_same_detector_and_ends_the_settings(tmp_path):
    async with running(tmp_path) as bench:
        await bench.send("calibrate", points="226:661.657,455:1332.492")
        await bench.send("follow", line="co", energy_kev=CO)
        await bench.send("limits", warn_percent=1)
        text, config = bench.now.as_status()["settings_toml"], bench.now.config
    own, _, tables = text.partition("\n\n")
    assert tomllib.loads(text)["detectors"]["nai"]["alarms"] == {"warn_percent": 1}
    async with running(tmp_path, own, tables=tables) as bench:
        assert (bench.now.config, bench.now.settings) == (config, ())


@pytest.mark.parametrize(
    ("request_", "origin"),
    [({"sources": "cs137,Co-60"}, "sources"), ({"points": [[228, CS], [450, CO]]}, "points")],
)
async def test_a_calibration_is_previewed_applied_and_follows_the_gain(tmp_path, request_, origin):
    async with running(tmp_path) as bench:
        preview = await bench.send("calibrate", **request_, preview=True)
        assert max(abs(each["residual_kev"]) for each in preview["residuals"][:4]) < 4
        assert (preview["applied"], bench.now.settings) == (False, ())
        await bench.send("calibrate", **request_)
        await bench.settled(origin)
        bench.simulator.gain_factor = 1.3
        await until(lambda: bench.now.alarms)
        await bench.send("rebase", changed="gain")
        await bench.settled(origin)
        assert max(bench.miss_kev(CS), bench.miss_kev(CO)) < 4


@pytest.mark.parametrize("first", ["points", "sources", "line"])
@pytest.mark.parametrize("source", ["Co-60", "Am-241"])
async def test_another_source_keeps_the_energies_and_drops_the_old_line(tmp_path, first, source):
    alone = "calibrated = false\nsources = { Cs-137 = 3000 }\nbackground_cps = 0"
    async with running(tmp_path, device=alone) as bench:
        await bench.send(
            "follow", line="cs", channel=226, energy_kev=CS if first == "line" else None
        )
        if first != "line":
            await bench.send(
                "calibrate", **{first: [[226, CS]] if first == "points" else ["Cs-137"]}
            )
        await until(lambda: bench.now.result.calibration)
        await bench.settled()
        bench.simulator.set_source("Cs-137", 0)
        bench.simulator.set_source(source, 3000)
        await until(lambda: bench.now.alarms, 30)
        await bench.send("rebase", changed="source")
        await bench.settled("points")
        assert "cs" not in bench.now.lines
        assert bench.miss_kev(CO if source == "Co-60" else 59.541) < 5


async def test_energies_are_withheld_if_the_gain_jumped_and_the_source_is_blamed(tmp_path):
    async with running(tmp_path) as bench:
        await bench.send("calibrate", points=[[226, CS]])
        await bench.settled("points")
        bench.simulator.gain_factor = 1.3
        await until(lambda: bench.now.alarms)
        await bench.send("rebase", changed="source")
        await bench.settled(None)


async def test_one_adopted_line_is_dropped_and_the_others_keep_their_references(tmp_path):
    async with running(tmp_path, device="sources = { Bi-207 = 3000 }") as bench:
        (gone, *kept), before = bench.now.lines, bench.now.readings
        await bench.send("unfollow", line=gone)
        bench.simulator.gain_factor = 1.002
        await bench.settled()
        assert sorted(bench.now.lines) == sorted(kept)
        for name in kept:
            assert bench.now.readings[name].reference == pytest.approx(
                before[name].reference, abs=0.3
            )


async def test_a_bad_request_changes_nothing(tmp_path):
    scan = '[scans.s]\ndetector = "nai"\nline = "cs"\nstage.driver = "sim"\npositions = [1, 2]'
    line = f"lines.cs = {{ channel = 226, energy_kev = {CS} }}"
    async with running(tmp_path, line, tables=scan) as bench:
        for verb, arguments, why in [
            ("follow", {"line": "new"}, "give the channel"),
            ("follow", {"line": "new", "channel": 5000}, "only 1024 channels"),
            ("follow", {"line": "new", "nuclide": "Co-60"}, "several lines"),
            ("follow", {"line": "../x", "channel": 5}, "not a name"),
            ("unfollow", {"line": "c"}, "nearest is 'cs'"),
            ("unfollow", {"line": "cs"}, "scans.s.line"),
            ("limits", {}, "give a limit"),
            ("limits", {"warn_percent": 2, "alarm_percent": 1}, "must not exceed"),
            ("limits", {"dead_warn_percent": -1}, "greater than 0"),
            ("calibrate", {}, "either sources or points"),
            ("calibrate", {"sources": ["Xx-1"]}, "not known"),
            ("calibrate", {"points": [[1000, 2900]]}, "no peak near"),
            ("calibrate", {"points": [[226, CO], [455, CS]]}, "must rise"),
            ("calibrate", {"points": [[226, CS], [400, 800], [455, CO]]}, "check the energies"),
            ("calibrate", {"points": [[455, 1173.2]]}, "the followed line cs"),
            ("note", {"text": " "}, "empty"),
        ]:
            with pytest.raises(InputError, match=why):
                await bench.send(verb, **arguments)
        assert (bench.now.settings, bench.now.lines) == ((), ("cs",))


async def test_reload_is_a_command_and_the_file_wins_a_conflict(tmp_path, mosquitto):
    def write(more):
        return write_config(tmp_path, mosquitto.port, simulated(more=more))

    path = write("")
    async with Daemon(load(path), lambda: load(path)) as daemon:
        bench = Bench(daemon.station)
        await bench.send("limits", warn_percent=2)
        await bench.send("follow", line="cs", channel=226)
        await bench.send("note", text="=HV raised")
        detector = daemon.station.detectors["nai"]
        write("lines.cs.channel = 226")
        await bench.send("reload")
        assert daemon.station.detectors["nai"] is detector
        assert [each.key for each in bench.now.settings] == [("alarms", "warn_percent")]
        write("nonsense = 1")
        with pytest.raises(InputError, match="nonsense"):
            await bench.send("reload")
        write("alarms.alarm_percent = 1")
        await bench.send("reload")
        assert (bench.now.config.alarms.warn_percent, bench.now.config.lines) == (None, {})
    store = StoreReader(tmp_path / "data")
    assert (store.settings("nai"), [note.text for note in store.notes("nai")]) == (
        (),
        ["=HV raised"],
    )


async def test_a_replaced_detector_is_freed_without_waiting_for_a_full_collection(tmp_path):
    async with running(tmp_path) as bench:
        old = weakref.ref(bench.station.detectors["nai"])
        gc.disable()
        try:
            edited = write_config(tmp_path, 1, simulated(more="timeout_s = 7", device=MIXED))
            async with bench.station.reloading(load(edited)):
                pass
            await until(lambda: old() is None, 30)
        finally:
            gc.enable()

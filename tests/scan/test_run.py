"""Scans through a station, its verbs, the command line and the emulators."""

import asyncio
import contextlib
import json
import signal

import pytest

from daq.config import load
from daq.daemon import running
from daq.errors import InputError, OperationError
from daq.scan import archive, batch_report, report
from daq.scan.register import Register
from daq.web.samples import document
from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from daq_drivers.grbl import stage as grbl
from daq_drivers.grbl.emulator import GrblEmulator
from daq_drivers.sim_stage.sample import Crystal, Face
from tests.lab import PATIENCE_S, Forked, mca_daq, simulated, until, write_config
from tests.needs import MCA_DAQ

CRYSTAL = Crystal(200, tilt_percent=5, bow_percent=0)
ORIGIN = -200


@pytest.fixture
def _undrawn(monkeypatch):
    """Drawing takes most of a test's time, and has tests of its own."""
    monkeypatch.setattr(report, "draw_report", lambda *_: (b"", b""))
    monkeypatch.setattr(batch_report, "draw_summary", lambda *_: (b"", b""))
    monkeypatch.setattr(grbl, "_STATUS_EVERY_S", 0.01)


def sim_config(folder, broker, stage='driver = "sim", top_speed = 1e5', more=""):
    scan = f'[scans.s]\ndetector = "nai"\npositions = [20, 180]\nstage = {{ {stage} }}\n{more}'
    return write_config(folder, broker.port, simulated() + simulated("other") + scan)


class Remote:
    def __init__(self, station):
        self.station = station

    async def send(self, verb, **arguments):
        return await self.station.commands.execute(f"scan-{verb}", {"scan": "s", **arguments})

    @property
    def progress(self):
        return self.station.snapshot().scans["s"]

    async def ended(self):
        await until(lambda: self.progress["state"] in ("done", "failed", "aborted"))
        return self.progress

    async def scan(self, *samples, **arguments):
        await self.send("start", samples=samples, **arguments)
        return await self.ended()

    async def answer(self, text=""):
        prompt = await until(lambda: self.progress["prompt"])
        await self.send("answer", prompt=prompt["id"], text=text)
        await until(lambda: self.progress["prompt"] != prompt)
        return prompt

    def read(self, sample, name="result.json"):
        config = self.station.config
        register = Register(config.scan_folder("s"), config.scans["s"])
        if sample is None:
            return json.loads(archive.latest_summary(register.folder, name).read_bytes())
        return json.loads(document(register, sample, name, None, None).read_bytes())


@contextlib.asynccontextmanager
async def remote_for(path):
    async with running(load(path)) as station:
        yield Remote(station)


class Emulated:
    """A GRBL stage that carries the source along a crystal, which a DP5 looks at."""

    def __init__(self, dp5, server):
        self.dp5, self.server, self.board = dp5, server, server.emulator
        self.dark_at = None
        self.board.moved = self._shine

    def config(self, folder, broker, keys="", origin=ORIGIN):
        tables = f"""
            [detectors.nai]
            driver = "amptek-dp5"
            address = "{self.dp5.address}"
            poll_s = 0.03
            lines.cs137.channel = 226
            [scans.s]
            detector = "nai"
            positions = [20, 60, 100, 140, 180]
            max_dwell_s = 4
            limits.peak_to_peak_percent = 8
            {keys}
            [scans.s.stage]
            driver = "grbl"
            address = "{self.server.address}"
            origin = {origin}
            boot_s = 0
        """
        return write_config(folder, broker.port, tables)

    @property
    def visited(self):
        return [target - ORIGIN for target in self.board.targets_mm]

    def kill_when(self, scan, condition):
        """From within the stage's own report, so that the scan gets no further."""
        moved = self.board.moved

        def move_and_kill(position_mm):
            moved(position_mm)
            if condition():
                scan.process.kill()

        self.board.moved = move_and_kill
        assert scan.process.wait(PATIENCE_S) == -signal.SIGKILL, scan.output
        self.board.moved = moved

    def _shine(self, position_mm):
        with self.dp5.lock:
            self.dp5.emulator.catch_up()
            simulator = self.dp5.emulator.simulator
            simulator.light_yield = CRYSTAL.response(position_mm - ORIGIN)
            simulator.rate_factor = float(position_mm - ORIGIN != self.dark_at)


@pytest.fixture
def emulated():
    settings = {"20": 1, "22": 1, "25": 6e4, "110": 3e5, "120": 2e5}
    with (
        Dp5Emulator.serve("udp", {"seed": 1, "speed": 30, "channels": 1024}) as dp5,
        GrblEmulator.serve(None, settings) as server,
    ):
        yield Emulated(dp5, server)


@pytest.mark.usefixtures("_undrawn")
async def test_a_stage_alarm_ends_the_scan_and_a_lost_peak_does_not_pass(
    tmp_path, mosquitto, emulated
):
    shine = emulated.board.moved

    def trip_the_switch(position_mm):
        shine(position_mm)
        if 140 in emulated.visited and position_mm - ORIGIN > 130:
            emulated.board.moved = shine
            emulated.board.hit_limit()

    emulated.board.moved = trip_the_switch
    async with remote_for(emulated.config(tmp_path, mosquitto)) as remote:
        progress = await remote.scan("A")
        assert progress["state"] == "failed"
        assert "alarm 1: a limit switch was hit" in progress["error"]
        with pytest.raises(InputError, match="no such"):
            remote.read("A")

        emulated.dark_at = 180
        assert (await remote.scan("A"))["resumed"]
        result = remote.read("A")
    assert emulated.visited == [100, 20, 60, 100, 140, 100, 140, 180, 100]
    assert (result["verdict"], result["points"][4]["position"]) == ("marginal", None)
    assert result["slope_percent_per_unit"] == pytest.approx(0.025, abs=0.005)


@pytest.mark.usefixtures("_undrawn")
async def test_a_scan_beyond_the_controllers_travel_is_refused_before_it_moves(
    tmp_path, mosquitto, emulated
):
    async with remote_for(emulated.config(tmp_path, mosquitto, origin=-150)) as remote:
        progress = await remote.scan("A")
    assert progress["refused"] and "controller's travel is -200 to 0" in progress["error"]
    assert emulated.visited == []


def test_a_killed_scan_resumes_where_it_was(tmp_path, mosquitto, emulated):
    command = "scan", emulated.config(tmp_path, mosquitto), "s", "--sample", "../A", "--out", "out"
    with Forked(tmp_path, *command) as scan:
        emulated.kill_when(scan, lambda: 140 in emulated.visited)
    before = len(emulated.visited)
    done = mca_daq(*command, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert emulated.visited[before:] == [100, 140, 180, 100]
    result = json.loads((tmp_path / "out/%2E.%2FA/result.json").read_bytes())
    assert (result["sample"], result["verdict"]) == ("../A", "pass")
    assert result["peak_to_peak_percent"] == pytest.approx(4.0, abs=0.6)
    assert (tmp_path / "out/%2E.%2FA/report.png").read_bytes().startswith(b"\x89PNG")


def test_a_face_is_mapped_on_two_axes_through_a_kill(tmp_path, mosquitto, emulated):
    face, board, stays = Face(200, 5, -3, 0), emulated.board, []
    grid = [[x, y] for y in (20, 90, 160) for x in (20, 100, 180)]

    def shine(x_mm):
        place = [x_mm - ORIGIN, board.y_mm + 190]
        stays.extend([place] * (place in grid))
        with emulated.dp5.lock:
            emulated.dp5.emulator.catch_up()
            emulated.dp5.emulator.simulator.light_yield = face.response(place)

    board.moved = shine
    board.settings |= {111: 3e5}
    path = emulated.config(tmp_path, mosquitto, origin=[ORIGIN, -190])
    text = path.read_text().replace("[20, 60, 100, 140, 180]", str(grid))
    path.write_text(text.replace("peak_to_peak_percent = 8", "slope_percent_per_unit = 0.04"))
    command = "scan", path, "s", "--sample", "F", "--out", "out"
    with Forked(tmp_path, *command) as scan:
        emulated.kill_when(scan, lambda: [180, 90] in stays)
    stays.clear()
    done = mca_daq(*command, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [place for place in stays if place != [100, 90]] == grid[5:]
    result = json.loads((tmp_path / "out/F/result.json").read_bytes())
    assert [point["coordinate"] for point in result["points"]] == grid
    slopes = [result[f"slope{axis}_percent_per_unit"] for axis in ("_x", "_y", "")]
    assert slopes == pytest.approx([0.025, -0.015, 0.029], abs=0.004)
    assert (tmp_path / "out/F/points.csv").read_text().startswith("sample,x,y,in_range")


@pytest.mark.usefixtures("_undrawn")
async def test_a_mended_list_carries_on_and_a_repeated_id_counts_once(tmp_path, mosquitto):
    path = sim_config(tmp_path, mosquitto, 'driver = "manual"', "revisit_every = 0")
    path.write_text(path.read_text().replace("[20, 180]", "[[0, 5], [10, 5]]"))
    async with remote_for(path) as remote:
        await remote.send("start", samples=["A", "b", "Cx", "D"], lot="7")
        prompts = [await remote.answer() for _ in range(6)]
        assert prompts[1]["text"] == "Set the position to x = 0, y = 5 mm"
        await until(lambda: remote.progress["prompt"])
        await remote.send("abort")
        await remote.send("rename", sample="b", to="B")

        details = {"D": {"lot": "8", "comment": "chipped"}}
        mended = {"samples": ["A", "B", "C", "A", "D"], "lot": "7", "details": details}
        assert (await remote.send("start", **mended))["repeated"] == ["A"]
        texts = [(await remote.answer())["text"] for _ in range(6)]
        assert texts[::3] == ["Mount the sample C", "Mount the sample D"]
        assert "after 2 of its scans" in (await remote.ended())["notices"][1]
        summary = remote.read(None, "summary.json")
    assert (summary["passed"], summary["complete"]) == (["A", "B", "C", "D"], True)
    assert {lot: each["scans"] for lot, each in summary["lots"].items()} == {"7": 3, "8": 1}


@pytest.mark.usefixtures("_undrawn")
async def test_a_signal_to_the_command_stops_the_daemons_stage(tmp_path, mosquitto, emulated):
    path = emulated.config(tmp_path, mosquitto, 'mode = "continuous"\nspeed = 2')
    async with remote_for(path) as remote:
        with Forked(tmp_path, "scan", path, "s", "--sample", "A") as scan:
            await until(lambda: len(emulated.visited) == 3 and emulated.board.state == "Jog")
            assert await asyncio.to_thread(scan.stop, signal.SIGTERM) == 1
        assert remote.progress["state"] == "aborted"
    assert emulated.board.state == "Idle"
    assert emulated.board.position_mm < emulated.board.targets_mm[-1]
    assert "Traceback" not in scan.output and "same command" in scan.output


@pytest.mark.usefixtures("_undrawn")
async def test_typed_ids_go_through_the_daemon_and_a_failure_is_exit_3(
    tmp_path, subscriber, mosquitto
):
    stage = 'driver = "sim", top_speed = 1e5, tilt_percent = 0, spread_percent = 10'
    path = sim_config(tmp_path, mosquitto, stage, 'standard = "S"\nlimits.rms_percent = 5')
    async with remote_for(path):
        command = await asyncio.create_subprocess_exec(
            *MCA_DAQ,
            *("scan", path, "s", "--out", tmp_path / "out"),
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
        )
        output, _ = await command.communicate(b"A\r\nB\nB\nC\nA\nA\n")
    assert command.returncode == 3
    await until(lambda: len(subscriber.on("scan/s/result")) == 5)
    results = subscriber.on("scan/s/result")
    assert [result["sample"] for result in results] == ["S", "A", "B", "C", "A"]
    assert results[2] == json.loads((tmp_path / "out/B/result.json").read_bytes())
    assert results[2]["light_yield_percent"] > 0
    assert len(list(tmp_path.glob("out/A/**/result.json"))) == 2
    summary = json.loads(next(tmp_path.glob("out/batch@*/summary.json")).read_bytes())
    failed = [result["sample"] for result in results[2:] if result["verdict"] != "pass"]
    assert 0 < len(failed) < 3 == summary["scans"] == len(failed) + len(summary["passed"])
    assert [row["sample"] for row in summary["not_passed"]] == failed
    assert f"{failed[0]}: fail".encode() in output
    assert subscriber.on("detector/other/peaks")
    drift_alarms = [each for each in subscriber.received if "nai/alarm/gain-drift" in each.topic]
    assert not any(each.body and each.body["severity"] for each in drift_alarms)


@pytest.mark.usefixtures("_undrawn")
async def test_the_operator_is_led_through_a_list_which_outlasts_an_abort(tmp_path, mosquitto):
    path = sim_config(tmp_path, mosquitto, 'driver = "manual", origin = 1', "revisit_every = 0")
    async with remote_for(path) as remote:
        await remote.send("start", samples=["A", "B"])
        with pytest.raises(OperationError, match="busy"):
            await remote.send("start", samples=["C"])
        prompts = [await remote.answer() for _ in range(5)]
        assert [prompt["text"] for prompt in prompts[:4]] == [
            "Mount the sample A",
            "Set the position to 21 mm",
            "Set the position to 181 mm",
            "Mount the sample B",
        ]
        await until(lambda: remote.progress["prompt"])
        assert remote.progress["remaining_s"] > 0
        with pytest.raises(InputError, match="has been answered"):
            await remote.send("answer", prompt=prompts[-1]["id"])
        assert (await remote.send("abort"))["state"] == "aborted"
        assert not remote.read(None, "summary.json")["complete"]

        await remote.send("start", samples=["A", "B"])
        texts = [(await remote.answer())["text"] for _ in range(2)]
        assert texts == ["Mount the sample B", "Set the position to 181 mm"]
        assert (await remote.ended())["verdicts"]["pass"] == 2
        with pytest.raises(InputError, match="unknown document"):
            remote.read("A", "../../../lab.toml")


@pytest.mark.usefixtures("_undrawn")
async def test_an_outside_controller_moves_over_mqtt_and_is_stopped_on_its_error(
    tmp_path, mosquitto, subscriber
):
    requests = []

    def control(client, _, message):
        requests.append(request := json.loads(message.payload))
        reply = {"transaction": request["transaction"], "status": "ok"}
        if len(requests) == 5:
            reply |= {"status": "error", "error": "quench"}
        stale = {"transaction": "an earlier one", "status": "error"}
        for each in (stale, reply):
            client.publish("mca/lab/stage/s/response", json.dumps(each), 1)

    subscriber.client.message_callback_add("mca/lab/stage/s/request", control)
    async with remote_for(path := sim_config(tmp_path, mosquitto, 'driver = "mqtt"')) as remote:
        await until(lambda: remote.station.snapshot().broker_connected)
        assert (await remote.scan("A"))["state"] == "done"
        assert "refused to move: quench" in (await remote.scan("B"))["error"]
    path.write_text(path.read_text().replace("[20, 180]", "[[1, 2], [3, 4]]"))
    async with remote_for(path) as remote:
        await until(lambda: remote.station.snapshot().broker_connected)
        assert (await remote.scan("C"))["state"] == "done"
    assert [each.get("position", each["command"]) for each in requests] == [
        *(180, 20, 180),
        *(180, 20, "stop"),
        *([3, 4], [1, 2], [3, 4]),
    ]


@pytest.mark.usefixtures("_undrawn")
async def test_every_verdict_outlasts_a_broker_outage_and_a_restart(
    tmp_path, mosquitto, subscriber
):
    samples, path = [f"A{n}" for n in range(40)], sim_config(tmp_path, mosquitto)
    path.write_text(
        path.read_text().replace("poll_s = 0.05", "poll_s = 0.01", 1) + "precision_percent = 1"
    )
    mosquitto.stop()
    async with remote_for(path) as remote:
        assert (await remote.scan(*samples))["scans_done"] == 40
    mosquitto.start()
    async with remote_for(path):
        await until(lambda: subscriber.on("scan/s/result", sample=samples[-1]))
    assert [result["sample"] for result in subscriber.on("scan/s/result")] == samples


@pytest.mark.usefixtures("_undrawn")
async def test_a_verdict_comes_before_the_progress_that_counts_it(tmp_path, mosquitto, subscriber):
    async with remote_for(sim_config(tmp_path, mosquitto)) as remote:
        await remote.scan("A")
        await until(lambda: subscriber.on("scan/s/progress", state="done"))
    heard = [each for each in subscriber.received if each.topic.startswith("scan/")]
    verdict = [each.topic for each in heard].index("scan/s/result")
    assert [each.body["scans_done"] for each in heard[:verdict]] == [0] * verdict

import csv
import io
import socket

import aiohttp
import numpy as np
import pytest

from daq import read_spectrum
from daq.analysis import log_invariant
from tests.lab import mca_daq, simulated, wait_for, write_config


def test_health_does_not_depend_on_a_device(lab):
    health = lab.get("/healthz")
    assert (health["status"], health["detectors"]["offline"]) == ("ok", 1)


def test_status_has_the_fields_of_the_command(lab):
    plain, commanded = lab.get("/api/status"), lab.command("status").json["data"]
    assert plain.keys() - {"schema"} == commanded.keys()
    assert plain["detectors"]["nai"].keys() == commanded["detectors"]["nai"].keys()
    assert list(plain["detectors"]) == lab.get("/api/detectors")["detectors"]
    assert plain["dashboard"] == lab.url


def test_the_index_describes_each_command(lab):
    index = lab.get("/api/")
    assert "duration_s" in index["commands"]["hold"]["arguments"]["properties"]
    assert "POST /api/commands/{verb}" in index["paths"]


def test_the_fits_and_the_markov_distribution_belong_to_the_counts_beside_them(lab):
    view = lab.get("/api/detectors/nai/spectrum?fits=true&markov=true")
    strongest = max(view["peaks"], key=lambda peak: peak["area"])
    channel = round(strongest["position"])
    fit = next(f for f in view["fits"] if 0 <= channel - f["first"] < len(f["model"]))
    assert strongest["energy_kev"] == pytest.approx(661.7, abs=3)
    assert fit["model"][channel - fit["first"]] == pytest.approx(view["counts"][channel], rel=0.1)
    np.testing.assert_allclose(view["log_invariant"], log_invariant(view["counts"]), rtol=1e-5)


@pytest.mark.parametrize("suffix", ["spe", "n42", "csv"])
def test_a_download_holds_the_stored_counts_and_an_energy_scale(lab, tmp_path, suffix):
    path = f"/api/detectors/nai/spectrum?until={lab.get('/api/detectors/nai')['time']}"
    path = path.replace("Z", "999Z")
    (file := tmp_path / f"sum.{suffix}").write_bytes(lab.ask(f"{path}&format={suffix}").body)
    saved = read_spectrum(file)
    assert saved.counts.tolist() == lab.get(path)["counts"]
    assert saved.calibration.energy_kev(226) == pytest.approx(662, abs=5)


def test_history_is_merged_to_the_points_asked_for_and_has_its_limits(lab):
    history = wait_for(
        lambda: (
            (h := lab.get("/api/detectors/shifted/history?points=3"))
            and sum(h["lines"]["cs137"]["readings"]) > 3
            and h
        )
    )
    line = history["lines"]["cs137"]
    assert (len(line["time"]) <= 3, line["reference"]) == (True, 238)
    assert line["drift_percent"][-1] == pytest.approx(100 * (225.9 / 238 - 1), abs=0.3)
    rows = list(
        csv.DictReader(io.StringIO(lab.ask("/api/detectors/shifted/history.csv").body.decode()))
    )
    assert len(rows) >= sum(line["readings"])


def test_the_waterfall_is_in_counts_a_second_and_follows_a_zoom(lab):
    whole = lab.get("/api/detectors/nai/waterfall?rows=1")
    zoomed = lab.get("/api/detectors/nai/waterfall?rows=1&first=200&last=249")
    rate_cps = sum(whole["rows"][0]["rate_cps"]) * whole["width"]
    assert rate_cps == pytest.approx(lab.get("/api/detectors/nai")["rate_cps"], rel=0.03)
    assert np.argmax(zoomed["rows"][0]["rate_cps"]) == pytest.approx(26, abs=2)


def test_a_command_acts_and_echoes_its_transaction(lab):
    reply = lab.command("pause", detector="spare", transaction=7)
    assert (reply.status, reply.json["transaction"]) == (200, 7)
    assert lab.get("/api/detectors/spare")["state"] == "paused"
    assert lab.command("count", detector="spare", live_s=1).status == 409
    assert lab.command("resume", detector="spare").status == 200


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("/api/detectors/nia", None, 404, "the nearest is 'nai'"),
        ("/api/detectors/dead/spectrum", None, 409, "no data yet"),
        ("/api/detectors/nai/spectrum?format=pdf", None, 400, "format: should be"),
        ("/api/detectors/nai/history?since=yesterday", None, 400, "since: "),
        ("/api/detectors/nai/history?since=2999-01-01", None, 400, "before until"),
        ("/api/detectors/nai/rates.csv?until=9999-12-31", None, 400, "the year must"),
        ("/api/detectors/nai/history?span_s=nan", None, 400, "span_s: "),
        ("/api/detectors/nai/history?point=5", None, 400, "the nearest is 'points'"),
        ("/api/detectors/nai/history?line=co60", None, 400, "unknown line"),
        ("/api/detectors/nai/waterfall?rows=9999", None, 400, "300"),
        ("/api/detectors/nai/waterfall?first=9&last=1", None, 400, "below first"),
        ("/api/scans/crystal", None, 404, "unknown scan"),
        ("/static/..%2Fserver.py", None, 404, "no such path"),
        ("/api/commands/pause", None, 405, "POST"),
        ("/api/commands/paws", b"{}", 404, "the nearest is 'pause'"),
        ("/api/commands/pause", b"{", 400, "not valid JSON"),
        ("/api/commands/pause", b"{}", 400, "name a detector"),
    ],
)
def test_a_bad_request_is_told_why(lab, path, body, status, words):
    reply = lab.ask(path, body=body)
    assert (reply.status, reply.json["status"]) == (status, "error")
    assert words in reply.json["error"]


async def test_the_live_feed_sends_everything_once_and_then_only_changes(lab):
    async with aiohttp.ClientSession() as client, client.ws_connect(f"{lab.url}api/live") as feed:
        first = await feed.receive_json()
        frames = [await feed.receive_json()]
        while "nai" not in (later := frames[-1])["detectors"]:
            frames.append(await feed.receive_json())
    assert (first["whole"], list(first["detectors"])) == (True, ["nai", "spare", "shifted", "dead"])
    assert (later["whole"], "dead" in later["detectors"]) == (False, False)
    assert later["detectors"]["nai"]["time"] > first["detectors"]["nai"]["time"]


async def test_a_browser_that_takes_nothing_has_no_frames_queued_for_it(lab):
    async with aiohttp.ClientSession() as client:
        slow = await client.ws_connect(f"{lab.url}api/live")
        async with slow, client.ws_connect(f"{lab.url}api/live") as quick:
            times = [(await quick.receive_json())["now"] for _ in range(4)]
            first, second = [(await slow.receive_json())["now"] for _ in range(2)]
    assert first <= times[0] < times[-1] <= second


def test_a_busy_port_gets_one_line(tmp_path, mosquitto):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        tables = f"[web]\nport = {busy.getsockname()[1]}\n{simulated()}"
        run = mca_daq("run", write_config(tmp_path, mosquitto.port, tables))
    assert run.returncode == 1
    assert run.stderr.splitlines()[-1].endswith("uses that port; stop it, or change web.port")
    assert "Traceback" not in run.stderr


def test_a_saved_count_is_listed_opened_and_subtracted(lab):
    done = lab.command("count", detector="spare", live_s=30, note="<b>").json["data"]
    listed = lab.get("/api/detectors/spare/counts")["counts"][0]
    assert (listed["title"], done["file"].endswith(listed["name"])) == ("<b>", True)
    path = f"/api/detectors/spare/spectrum?count={listed['name']}&region=200,250"
    saved = lab.get(f"{path}&peak=226,1000")
    assert saved["region"]["gross_counts"] == sum(saved["counts"][200:251])
    assert saved["region"]["net_rate_cps"] == pytest.approx(
        max(peak["area"] for peak in saved["peaks"]) / saved["live_s"], rel=0.05
    )
    nothing = lab.get(f"{path}&with_count={listed['name']}&subtract=true")
    assert (max(map(abs, nothing["net"])), nothing["other"]["shared_percent"] > 95) == (0, True)


@pytest.mark.parametrize(
    "query",
    [
        "count=../../store.sqlite",
        "count=20200101T000000Z.spe",
        "count=x&stored=true",
        "subtract=true",
        "region=5",
        "region=9,5",
        "peak=5000",
        "peak=nan",
        "with_span_s=-1",
        "with_span_s=60&format=spe",
    ],
)
def test_a_bad_question_about_a_spectrum_is_refused(lab, query):
    assert lab.ask(f"/api/detectors/nai/spectrum?{query}").status == 400

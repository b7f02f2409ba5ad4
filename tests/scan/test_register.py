"""The register: what it lists, and that amending it equals scanning anew and destroys nothing."""

import csv
import io
import json
import tarfile
from dataclasses import replace
from pathlib import Path

import pytest

from daq.errors import InputError
from daq.scan import amend, archive, batch_report, documents, report
from daq.scan.batch import Batch, Order
from daq.scan.register import Register, matching
from daq.scan.result import evaluate
from tests.cli.in_process import command
from tests.lab import mca_daq, write_config
from tests.scan.rig import POSITIONS, SETUP, detector_table, scan_table, scanned

LOOSE = {"standard": "S", "limits": {"peak_to_peak_percent": 8, "light_yield_percent": 80}}
STRICT = {
    "standard": "S",
    "range": [40, 180],
    "relative_to": 100,
    "limits": {"peak_to_peak_percent": 8, "light_yield_percent": 99},
    "regions": {
        "front": {"range": [20, 100], "limits": {"slope_percent_per_unit": 0.01}},
        "rear": {"range": [100, 180], "limits": {"slope_percent_per_unit": 0.02}},
    },
    "temperature": {"percent_per_kelvin": -0.5, "reference_c": 18},
}


@pytest.fixture(scope="module")
def visits():
    drift = {"kind": "ramp", "percent_per_hour": 5}
    return scanned(scan_table(), detector_table(drift=drift))[1]


@pytest.fixture
def _undrawn(monkeypatch):
    monkeypatch.setattr(report, "draw_report", lambda result, _: (result["verdict"].encode(), b""))


def file(register, visits, sample, hour, celsius=20.0, **details):
    """The same counts, as if taken at that hour."""
    later = [
        replace(v, slice=replace(v.slice, end=v.slice.end + 3600 * hour, temperature_c=celsius))
        for v in visits
    ]
    config, standard = register.config, register.standard()
    result = evaluate(
        config, 0, later, sample=sample, setup=SETUP, details=details, standard=standard
    )
    files = documents.sample_files(result, config, 0, later)
    archive.publish(register.folder / archive.folder_name(sample), result["time"], files)
    return result


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def close_to(value):
    if isinstance(value, dict):
        return {key: close_to(each) for key, each in value.items() if key != "amendments"}
    if isinstance(value, list):
        return [*map(close_to, value)]
    return pytest.approx(value, rel=1e-9, abs=1e-9) if isinstance(value, float) else value


@pytest.mark.usefixtures("_undrawn")
def test_judging_again_gives_what_a_new_scan_of_the_same_counts_gives(tmp_path, visits):
    old, new = (
        Register(tmp_path / "old", scan_table(**LOOSE)),
        Register(tmp_path / "new", scan_table(**STRICT)),
    )
    for register in (old, new):
        file(register, visits, "S", 0)
        fresh = file(register, visits, "A", 1, celsius=24.0, lot="7")
    register, before = Register(old.folder, new.config), contents(old.folder)
    assert register.row(register.sample("A"))["outdated"]

    done = amend.rejudge(register, register.samples(), "new specification")
    result = register.sample("A").standing.result()
    (amendment,) = result.pop("amendments")
    assert result == close_to(fresh)
    assert result["light_yield_percent"] == pytest.approx(102, abs=0.05)
    assert [region["verdict"] for region in result["regions"].values()] == ["fail", "pass"]
    assert (amendment["earlier_verdict"], amendment["reason"]) == ("pass", "new specification")
    assert ("A", "pass", "fail") in done.verdicts and before <= contents(old.folder)
    assert not (old.folder / "A/report.pdf").exists()
    assert not register.row(register.sample("A"))["outdated"]
    assert amend.rejudge(register, register.samples()).scans == 0


@pytest.mark.usefixtures("_undrawn")
def test_light_yield_is_withheld_without_the_temperature_or_the_standard(tmp_path, visits):
    register = Register(tmp_path, scan_table(**LOOSE, temperature={"percent_per_kelvin": -1}))
    file(register, visits, "S", 0)
    unknown = file(register, visits, "A", 1, celsius=None)
    assert (unknown["verdict"], "temperature" in unknown["notes"][0]) == ("marginal", True)
    assert file(register, visits, "B", 2)["verdict"] == "pass"
    amend.void(register, "S")
    assert amend.rejudge(register, register.samples()).verdicts == [("B", "pass", "marginal")]


@pytest.mark.usefixtures("_undrawn")
def test_renaming_and_voiding_keep_every_file_and_the_history(tmp_path, visits):
    register = Register(tmp_path, scan_table())
    first, typo, last = (
        file(register, visits, name, hour)["time"]
        for hour, name in enumerate(["A/1", "A-l", "A/1"])
    )
    before = contents(tmp_path)
    sample = amend.rename(register, "A-l", "A/1")
    assert [scan.head["time"] for scan in sample.scans] == [first, typo, last]
    assert amend.void(register, "A/1", reason="loose cable").standing.head["time"] == typo
    assert amend.rename(register, "A/1", "B", last).standing.head["verdict"] == "void"
    assert archive.read(tmp_path / "A%2F1")["time"] == typo
    rows = [register.row(each) for each in register.samples()]
    assert [(r["sample"], r["verdict"], r["scans"]) for r in rows] == [
        ("A/1", "pass", 2),
        ("B", "void", 1),
    ]
    assert (rows[1]["reasons"], rows[1]["peak_to_peak_percent"]) == (["loose cable"], None)
    assert before <= contents(tmp_path)
    assert [len(list(Path(s.place).glob("spectra/*"))) for s in register.sample("A/1").scans] == [
        len(visits)
    ] * 2
    for mistake in (
        lambda: amend.void(register, "B"),
        lambda: amend.void(register, "nobody"),
        lambda: amend.void(register, "A/1", "yesterday"),
        lambda: amend.rename(register, "B", " "),
    ):
        with pytest.raises(InputError):
            mistake()


@pytest.fixture
def released(tmp_path):
    """Scans and an unfinished batch of the first release, and its figures for another range."""
    with tarfile.open(Path(__file__).with_name("format-1.tar.gz")) as files:
        files.extractall(tmp_path, filter="data")
    return tmp_path / "s"


@pytest.mark.parametrize(("name", "mode"), [("STEP", "step"), ("SWEEP", "continuous")])
def test_a_scan_of_the_first_release_is_listed_and_judged_again(released, name, mode):
    def rejudged(**keys):
        register = Register(released, scan_table(mode=mode, **keys))
        amend.rejudge(register, [register.sample(name)])
        return register.sample(name).standing.result()

    first, as_it_was = archive.read(released / name), {"limits": {"peak_to_peak_percent": 8}}
    assert rejudged(**as_it_was) == first
    stricter = rejudged(limits={"peak_to_peak_percent": 1})
    assert (stricter["verdict"], stricter["rms_percent_err"]) == ("fail", first["rms_percent_err"])
    part = rejudged(range=[20, 100])
    for key, value in json.loads((released / "from-20-to-100.json").read_text())[name].items():
        assert part[key] == pytest.approx(value, rel=0.05 if key.endswith("_err") else 1e-3)
    assert {key: value for key, value in rejudged(**as_it_was).items() if key in first} == first


def test_a_batch_of_the_first_release_carries_on(released):
    register = Register(released, scan_table(limits={"peak_to_peak_percent": 8}))
    (released / "SWEEP/result.json").unlink()  # in simulated time, both ended together
    (batch := Batch(register, Order(samples=("STEP", "B", "C")))).open()
    assert [row["sample"] for row in batch.counted] == ["STEP"]


@pytest.mark.parametrize(
    ("verdicts", "complete", "words"),
    [((2, 0, 0), True, "ALL PASS"), ((2, 0, 0), False, "UNFINISHED"), ((2, 3, 1), True, "1 FAIL")],
)
def test_the_badge_is_green_only_if_all_passed(verdicts, complete, words):
    counts = dict(zip(("pass", "marginal", "fail"), verdicts, strict=True))
    text, colour = batch_report.badge({"verdicts": counts, "complete": complete, "outdated": 0})
    assert (text, colour == batch_report.COLOURS["pass"]) == (words, words == "ALL PASS")


def test_the_command_lists_searches_amends_and_summarises(tmp_path, visits, monkeypatch):
    register = Register(tmp_path / "data/scans/s", scan_table(limits={"peak_to_peak_percent": 8}))
    with monkeypatch.context() as patch:
        patch.setattr(report, "draw_report", lambda *_: (b"", b""))
        for hour, (name, lot) in enumerate([("=A", "7"), ("B=1", "7"), ("C", "8")]):
            file(register, visits, name, 30 * hour, lot=lot, comment="Chipped" * (name == "C"))
    assert [each.name for each in matching(register.samples(), "chip")] == ["C"]
    scan = f'detector = "d"\nstage.driver = "sim"\npositions = {POSITIONS}'
    scan += "\nlimits.peak_to_peak_percent = 2"
    config = write_config(tmp_path, 1, f'[detectors.d]\ndriver = "sim"\n[scans.s]\n{scan}')

    def run(*arguments, status=0):
        done = command("samples", config, "s", *arguments, cwd=tmp_path)
        assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
        return done.stdout

    listed = mca_daq("samples", config, "s")
    assert (listed.returncode, "pass*" in listed.stdout) == (0, True), listed.stderr
    lines = run("--rename", "B=1=B", "--void", "C", "--rejudge", "--json").splitlines()
    verdicts = {row["sample"]: row["verdict"] for row in map(json.loads, lines)}
    assert verdicts == {"=A": "fail", "B": "fail", "C": "void"}
    assert (register.folder / "B/report.pdf").read_bytes().startswith(b"%PDF")
    assert "(before: B=1, pass)" in run("B")
    table = list(csv.DictReader(io.StringIO(run("--csv", "--lot", "7", "--summary", "s.json"))))
    assert [(row["sample"], row["lot"]) for row in table] == [("'=A", "7"), ("B", "7")]
    assert json.loads((tmp_path / "s.json").read_text())["lots"]["7"]["yield_percent"] == 0
    run("--void", "nobody", status=2)
    (register.folder / "B/result.json").write_text("{")
    assert "B " not in run(status=1)

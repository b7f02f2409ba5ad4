import json
from dataclasses import replace
from pathlib import Path

import pytest

import daq
from bench.rig import Rig
from daq.config.loading import load
from tests.cli.in_process import command

CONFIGS = Path(__file__).parents[2] / "config"


def trend(*arguments):
    done = command("trend", *arguments)
    return done.returncode, done.stdout, done.stderr


def saved(folder, gains, suffix=".spe", **device):
    rig, paths = Rig(interval_s=60, **device), []
    for number, rig.sim.gain_factor in enumerate(gains):
        paths.append(folder / f"run{number}{suffix}")
        spectrum = replace(rig.acquire().as_spectrum(), calibration=None)
        if suffix == ".txt":
            paths[-1].write_text("\n".join(map(str, spectrum.counts)))
        else:
            daq.write_spectrum(spectrum, paths[-1])
    return paths


def on(topic, out):
    return [each for each in map(json.loads, out.splitlines()) if each["topic"].endswith(topic)]


@pytest.mark.parametrize("suffix", [".spe", ".txt"])
def test_json_has_a_reading_for_each_spectrum_and_the_alarms(tmp_path, suffix):
    files = saved(tmp_path, [1, 0.99, 0.98, 1], suffix)
    status, out, _ = trend(*files, "--line", "cs=230", "--json")
    assert status == 0
    assert [each["seq"] for each in on("/peaks", out)] == [1, 2, 3, 4]
    drifts = [each["drift_percent"] for each in on("/line/cs", out)]
    assert drifts == pytest.approx([0, -1, -2, 0], abs=0.06)
    assert [each["severity"] for each in on("/alarm/gain-drift/cs", out)] == [1, 2, 0]


def test_limits_can_be_tried_in_a_table_and_a_plot(tmp_path):
    files = saved(tmp_path, [1, 1.001, 1.002, 1.003])
    status, out, _ = trend(*files)
    assert status == 0
    assert "run3.spe" in out and "ch226" in out and "No alarms" in out
    assert "straight-line change +0.3" in out or "straight-line change +0.2" in out
    _, out, _ = trend(*files, "--warn-percent", 0.05, "--plot", tmp_path / "trend.png")
    assert "ALARM gain-drift" in out
    assert (tmp_path / "trend.png").read_bytes().startswith(b"\x89PNG")


def test_lines_and_limits_can_come_from_a_configuration(tmp_path):
    _, out, _ = trend(
        *saved(tmp_path, [1, 1.012]), "--config", CONFIGS / "nai-monitor.toml", "--json"
    )
    assert on("mca/nai-monitor/detector/nai/alarm/gain-drift/cs137", out)[0]["severity"] == 2


def test_adopted_lines_may_leave_with_their_samples(tmp_path):
    files = []
    for number, sample in enumerate(["Co-60", "Cs-137", "Eu-152", "Co-60"]):
        spectrum = Rig(number, preset="hpge", sources={sample: 50}).acquire(3600).as_spectrum()
        daq.write_spectrum(spectrum, path := tmp_path / f"sample{number}.spe")
        files.append(path)
    assert "line-lost" in trend(*files)[1]
    out = trend(*files, "--changing-samples", "--json")[1]
    assert [each["condition"] for each in on("/peaks", out)] == ["watching"] * 4
    assert "/alarm/" not in out


def test_a_bad_file_is_named_and_the_others_are_used(tmp_path):
    first, second = saved(tmp_path, [1, 1])
    (other,) = saved(tmp_path, [1], ".txt", channels=512)
    status, out, err = trend(first, tmp_path / "missing.spe", other, second, "--json")
    assert status == 2
    assert "missing.spe" in err and "512 channels" in err
    assert len(on("/peaks", out)) == 2


def test_a_line_that_is_not_there_is_named(tmp_path):
    status, _, err = trend(*saved(tmp_path, [1]), "--line", "x=1000", "--plot", tmp_path / "t.svg")
    assert status == 0
    assert "line x was not found" in err


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--line", "cs137"], "NAME=CHANNEL"),
        (["--line", "a/b=3"], "not a name"),
        (["--line", "a=nan"], "lines.a.channel"),
        (["--line", "a=3", "--line", "a=4"], "twice"),
        (["--warn-percent", "2", "--alarm-percent", "1"], "must not exceed"),
        (["--detector", "nai"], "--config"),
        (["--plot", "trend.doc"], ".png"),
    ],
)
def test_bad_options_are_refused_before_any_work(arguments, complaint):
    status, out, err = trend("any.spe", *arguments)
    assert (status, out) == (2, "")
    assert complaint in err


@pytest.mark.parametrize("kind", ["nai", "hpge"])
def test_the_example_monitors_find_their_lines_and_see_their_drift(kind):
    detector = load(CONFIGS / f"{kind}-monitor.toml").detectors[kind]
    rig = Rig(config=detector, interval_s=detector.interval_s, **detector.device)
    assert rig.until(lambda: 2 in rig.active.values(), 100) <= 100
    rig.run(20)
    assert set(rig.readings) == set(detector.lines)
    assert {alarm.kind for alarm in rig.alarms} == {"gain-drift"}


def test_a_line_too_weak_for_each_spectrum_is_said_to_be_read_less_often(tmp_path):
    _, out, _ = trend(*saved(tmp_path, [1] * 30, sources={"Cs-137": 0.6}, background_cps=0))
    assert "read in only" in out and "of 30 spectra" in out
    _, out, _ = trend(*saved(tmp_path, [1] * 6))
    assert "read in only" not in out

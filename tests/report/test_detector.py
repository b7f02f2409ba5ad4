"""Weeks of saved spectra or of a store, through the commands that users run."""

import json
import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import daq
from daq.acquisition import Gap
from daq.acquisition.accumulator import Command, Interval
from daq.alarms import Alarm
from daq.config import load
from daq.config.store import StoreConfig
from daq.errors import InputError
from daq.report.chart import Chart
from daq.report.events import episodes, uptime_percent
from daq.spectrum import Slice, Spectrum
from daq.station.pipeline import Pipeline
from daq.steps import alone
from daq.store.writer import StoreWriter
from daq_drivers.sim import SimOptions, Simulator
from tests.cli.in_process import command
from tests.lab import mca_daq, write_config
from tests.store.results import DAY, HOUR, MIDNIGHT, thin_fully

TEXT = r"HV to 820 V $\frac{ <b> 温度"


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    """Forty days of an HPGe, off for four. Its Mn-54 source fades as Cr-51 would."""
    folder = tmp_path_factory.mktemp("report")
    lines = 'lines.co.energy_kev = 1332.492\nlines.cr = { nuclide = "Cr-51", energy_kev = 834.848 }'
    path = write_config(folder, 1, f'[detectors.ge]\ndriver = "sim"\n{lines}')
    simulator = Simulator(
        SimOptions(preset="hpge", sources={"Co-60": 50, "Mn-54": 50}, background_cps=0, seed=1)
    )
    truth = {line.energy_kev: line.rate_cps for line in simulator.lines()}
    mean = simulator.expected(1.0)
    channel = round(1040 / simulator.calibration.coefficients[1])
    truth["ratio"] = (
        mean[int(0.42 * len(mean)) :].max() / mean[channel : int(channel * 1096 / 1040)].mean()
    )
    pipeline = Pipeline("ge", load(path).detectors["ge"])
    store = StoreWriter(folder / "data", StoreConfig())
    for step in [*range(80), *range(96, 160)]:
        simulator.set_source("Mn-54", 50 * 0.5 ** ((step + 0.5) / 4 / 27.704))
        drawn, end = simulator.acquire(6 * HOUR), MIDNIGHT + (step + 1) * 6 * HOUR
        new = Slice(drawn.counts, drawn.live_s, drawn.real_s, end)
        gaps = [Gap(end - 4.25 * DAY, end - 6 * HOUR, "unplugged")] * (step == 96)
        notes = [Command("note", end, text=TEXT)] * (step == 20)
        interval = Interval("ge", end, new, new, gaps=gaps, commands=notes)
        store.commit([alone(pipeline.process(interval, True, False))], {})
    thin_fully(store, end)
    store.close()
    return path, truth


def report(path, name, *more):
    done = command("report", path, "ge", "--out", path.parent / name, *more)
    assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
    return (path.parent / name).read_bytes()


def test_the_figures_are_those_of_the_detector(lab):
    path, truth = lab
    data = json.loads(report(path, "r.json"))
    assert data["uptime_percent"] == pytest.approx(90)
    assert (data["notes"][0]["text"], data["gaps"][0]["reason"], data["alarms"]) == (
        TEXT,
        "unplugged",
        [],
    )
    assert data["peak_to_compton"] == pytest.approx(truth["ratio"], rel=0.02)
    for line in data["lines"].values():
        assert line["net_rate_cps"] == pytest.approx(truth[line["energy_kev"]], rel=0.01)
        assert line["fwtm_over_fwhm"] == pytest.approx(1.823, abs=0.01)
        assert abs(line["percent_per_day"]) < 4 * line["percent_per_day_err"] < 1e-3
        assert line["percent_per_kelvin"] is None
    assert len(data["lines"]) == 2
    assert data["concerns"] == []


def test_the_noise_of_a_weak_line_passes_no_limit_but_its_drift_does():
    drift = np.random.default_rng(0).normal(0, 0.5, 100)
    drift[-1] = 3.0
    chart = Chart(np.arange(100.0), drift, np.full(100, 0.5), 0.0, (-0.3, 0.3), (-0.6, 0.6))
    assert chart.severities.tolist() == [0] * 99 + [2]


def test_a_period_after_the_last_counts_is_downtime(lab):
    data = json.loads(report(lab[0], "r.json", "--since", "2026-02-05", "--until", "2026-02-15"))
    assert (data["uptime_percent"], data["notes"]) == (pytest.approx(50), [])
    assert "only 50 %" in data["concerns"][0]


def test_a_new_interpreter_writes_the_report_on_one_page(lab, tmp_path):
    done = mca_daq("report", lab[0], "ge", "--out", tmp_path / "r.pdf")
    assert (done.returncode, "Warning" in done.stderr) == (0, False), done.stderr
    assert b"/Count 1" in (tmp_path / "r.pdf").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "status", "why"),
    [
        (["ge", "--out", "r.doc"], 2, ".pdf, .png or .json"),
        (["go", "--out", "r.pdf"], 2, "nearest is 'ge'"),
        (["ge", "--out", "r.pdf", "--until", "2020-01-01"], 1, "its data runs from"),
    ],
)
def test_a_mistake_is_explained(lab, arguments, status, why):
    done = command("report", lab[0], *arguments, cwd=lab[0].parent)
    assert (done.returncode, why in done.stderr) == (status, True)


def test_a_notebook_reads_the_store_and_analyses_its_sum(lab, tmp_path):
    store = daq.open_store(lab[0].parent / "data")
    assert (store.detectors(), sorted(store.lines("ge"))) == (["ge"], ["co", "cr"])
    week = store.spectrum("ge", datetime(2026, 1, 2, tzinfo=UTC), "2026-01-09")
    assert (week.real_s, len(store.history("ge", "co", until="2026-01-02"))) == (7 * DAY, 4)
    assert (store.notes("ge")[0].text, len(store.gaps("ge")), store.alarms("ge")) == (TEXT, 1, [])
    daq.write_spectrum(Spectrum(week.counts), tmp_path / "bare.csv")
    found = daq.analyze(tmp_path / "bare.csv", sources=["Co-60", "Mn-54"])
    strongest = max(found.peaks, key=lambda peak: peak.area)
    assert found.calibration.energy_kev(strongest.position) == pytest.approx(834.848, abs=0.1)
    assert daq.analyze(week, energies={strongest.position: 100}).calibration.coefficients[1] < 0.1
    found.plot().savefig(tmp_path / "plot.png")
    assert {"analyze", "fit_peak", "open_store", "Spectrum"} <= {*dir(daq)}
    assert all(getattr(daq, name) for name in dir(daq))
    for mistake in (
        lambda: daq.open_store(tmp_path),
        lambda: store.history("ge", "x"),
        lambda: store.rates("x"),
        lambda: daq.analyze(week, sources="Eu-152"),
    ):
        with pytest.raises(InputError):
            mistake()


def test_trend_orders_files_by_date_and_finds_the_coefficient_under_a_drift(tmp_path):
    simulator, start = (
        Simulator(SimOptions(sources={"Cs-137": 500}, seed=2)),
        datetime(2026, 3, 1, tzinfo=UTC),
    )

    def celsius(hours):
        return 22 - hours / 48 + math.sin(math.tau * hours / 24)

    for hour in range(120):
        simulator.gain_factor = 1 - 0.003 * (celsius(hour + 0.5) - 22) - 0.004 * hour / 24
        drawn = simulator.acquire(HOUR)
        spectrum = Spectrum(drawn.counts, drawn.live_s, HOUR, start + timedelta(hours=hour))
        daq.write_spectrum(spectrum, tmp_path / f"{hour}.spe")
    rows = (
        f"{start + timedelta(hours=n / 6):%d/%m/%Y %H:%M};{celsius(n / 6):.2f}" for n in range(721)
    )
    (tmp_path / "log.csv").write_text("\n".join(rows))
    options = "--by-date", "--temperature", "log.csv", "--report", "r.json", "--line", "cs=226"
    done = mca_daq("trend", *sorted(tmp_path.glob("*.spe")), *options, cwd=tmp_path)
    assert (done.returncode, "order of their dates" in done.stderr) == (0, False)
    line = json.loads((tmp_path / "r.json").read_text())["lines"]["cs"]
    assert (line["percent_per_kelvin"], line["percent_per_day"]) == pytest.approx(
        (-0.3, -0.4), abs=0.01
    )


def test_an_alarm_from_before_the_period_counts_at_the_severity_it_then_had():
    changes = [
        Alarm("rate", None, level, False, time, "") for time, level in ((1, 2), (2, 1), (9, 0))
    ]
    assert [(each.severity, each.start, each.end) for each in episodes(changes, 5)] == [(1, 1, 9)]
    assert episodes(changes, 10) == []
    assert uptime_percent(0, 100, 500, [Gap(-5, 20, ""), Gap(10, 30, "")]) == 70

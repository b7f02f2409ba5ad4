import csv

import pytest
from numpy.testing import assert_array_equal

from daq import read_spectrum
from daq.acquisition import Gap
from daq.alarms import Alarm
from tests.cli.in_process import command
from tests.lab import write_config
from tests.store.results import MIDNIGHT, Detector, bare, changed, reading


@pytest.fixture
def export(tmp_path, monkeypatch):
    """Runs the command, and returns its exit status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(words, tables=""):
        config = write_config(tmp_path, 1883, f'[detectors.nai1]\ndriver = "sim"\n{tables}')
        done = command("export", config, *words.split())
        return done.returncode, done.stdout, done.stderr

    return run


@pytest.fixture
def results(store):
    results = Detector().results(24)
    store.commit(results, {})
    return results


def total(results):
    return sum(result.interval.new.counts for result in results)


def rows(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.mark.parametrize("name", ["sum.spe", "sum.N42", "sum.csv"])
@pytest.mark.parametrize("daemon_runs", [True, False])
def test_the_sum_is_everything_stored(store, results, export, name, daemon_runs):
    if not daemon_runs:
        store.close()
    status, out, err = export(f"nai1 --out {name}")
    assert (status, out) == (0, "")
    assert f"{total(results).sum():,} counts" in err
    spectrum = read_spectrum(name)
    assert_array_equal(spectrum.counts, total(results))
    assert (spectrum.live_s, spectrum.real_s) == (90, 120)
    assert spectrum.start.timestamp() == MIDNIGHT
    assert spectrum.calibration.energy_kev(10) == pytest.approx(31)


@pytest.mark.parametrize(
    ("period", "chosen"),
    [
        ("--until 2026-01-01T00:01Z", slice(12)),
        ("--since 2026-01-01T01:01+01:00", slice(12, None)),
        ("--since 2026-01-01 --until 2026-01-01T00:00:30", slice(6)),
        ("--since 90s --until 1min", slice(6, 12)),
    ],
)
def test_a_period_selects_its_counts(results, export, monkeypatch, period, chosen):
    monkeypatch.setattr("time.time", lambda: MIDNIGHT + 120)
    assert export(f"nai1 --out part.spe {period}")[0] == 0
    assert_array_equal(read_spectrum("part.spe").counts, total(results[chosen]))


def test_each_sum_is_calibrated_on_where_its_lines_lie(store, export, reader):
    result = Detector().result()
    store.commit([changed(result, readings=[reading(result.interval.time, 104.0, drift=4.0)])], {})
    line = "lines.cs137 = { channel = 100, energy_kev = 661.657 }"
    export("nai1 --out raw.spe", line)
    export("nai1 --out stable.spe --stabilized", line)
    raw, stable = read_spectrum("raw.spe"), read_spectrum("stable.spe")
    assert raw.calibration.energy_kev(104) == pytest.approx(661.657)
    assert stable.calibration.energy_kev(100) == pytest.approx(661.657)
    assert_array_equal(stable.counts, reader.spectrum("nai1", stabilized=True).spectrum.counts)
    assert (stable.counts != raw.counts).any()


def test_a_new_reference_within_a_stabilized_sum_is_pointed_out(store, export):
    first, second = Detector().results(2)
    store.commit([changed(first, readings=[reading(first.interval.time, 104.0, drift=4.0)])], {})
    assert "reference" not in export("nai1 --out a.spe --stabilized")[2]
    store.commit([changed(second, readings=[reading(second.interval.time, 104.0, drift=0.0)])], {})
    assert "reference changed" in export("nai1 --out a.spe --stabilized")[2]


def test_history_and_rates_are_tables(results, export, tmp_path):
    assert export("nai1 --history --out history.csv")[0] == 0
    history = rows((tmp_path / "history.csv").read_text())
    assert history == rows(export("nai1 --line cs137 --out -")[1])
    assert [float(row["position"]) for row in history] == pytest.approx(
        [result.readings[0].peak.position for result in results], abs=1e-8
    )
    expected = {"time": "2026-01-01T00:00:05.000Z", "line": "cs137", "position_err": "0.2"}
    assert history[0].items() >= (expected | {"high_voltage_v": "800"}).items()
    rate = rows(export("nai1 --rates --out -")[1])[0]
    assert float(rate["rate_cps"]) == pytest.approx(total(results[:1]).sum() / 3.75)
    assert (rate["dead_percent"], rate["temperature_c"]) == ("25", "21.5")


def test_events_are_in_order_and_stay_text(store, results, export):
    alarm = Alarm("offline", None, 2, False, MIDNIGHT + 20, '=SUM(A1), "quoted"')
    gap = Gap(MIDNIGHT + 10, MIDNIGHT + 17, "unplugged")
    store.commit([bare("nai1", MIDNIGHT + 120, alarms=[alarm], gaps=[gap])], {})
    events = rows(export("nai1 --events --out -")[1])
    assert [(row["kind"], row["message"]) for row in events] == [
        ("gap", "unplugged"),
        ("offline", "'" + alarm.message),
    ]
    assert "1 gap of 7.0 s" in export("nai1 --out sum.spe")[2]


def test_the_peaks_of_kept_results_are_a_table(store, export):
    peaks = [reading(0, position).peak for position in (4.5, 9.5)]
    store.commit([changed(Detector(name).result(), peaks=peaks) for name in ("nai1", "nai10")], {})
    assert [row["position"] for row in rows(export("nai1 --peaks --out -")[1])] == ["4.5", "9.5"]
    assert rows(export("nai1 --peaks --since 2026-01-02 --out -")[1]) == []


def test_a_detector_that_left_the_configuration_can_be_exported(store, export):
    old, new = Detector("gone", channels=16), Detector("gone", channels=32)
    store.commit([old.result(), new.result()], {})
    status, _, err = export("gone --out sum.spe")
    assert (status, "--channels" in err) == (2, True)
    assert export("gone --out sum.spe --channels 16")[0] == 0
    assert_array_equal(read_spectrum("sum.spe").counts, old.total)


@pytest.mark.parametrize(
    ("words", "status", "named"),
    [
        ("nai --out a.spe", 2, "nai1"),
        ("nai1 --out a.txt", 2, ".spe"),
        ("nai1 --out a.spe --history", 2, ".csv"),
        ("nai1 --out nowhere/a.spe", 2, "folder"),
        ("nai1 --out a.spe --since yesterday", 2, "--since"),
        ("nai1 --out a.spe --since 1h --until 2h", 2, "not before"),
        ("nai1 --out a.csv --line cs", 2, "cs137"),
        ("nai1 --out a.csv --rates --events", 2, "choose one"),
        ("nai1 --out a.csv --history --stabilized", 2, "for the spectrum"),
        ("nai1 --out a.spe --until 2025-01-01", 1, "2026-01-01T00:02:00"),
    ],
)
def test_a_mistake_gets_a_message_and_no_file(results, export, tmp_path, words, status, named):
    code, _, err = export(words)
    assert (code, named in err) == (status, True), err
    assert not list(tmp_path.glob("a.*"))


def test_without_a_store_the_message_names_where_it_looked(export, data_dir):
    status, _, err = export("nai1 --out a.spe")
    assert (status, str(data_dir) in err) == (1, True)
    assert not data_dir.exists()

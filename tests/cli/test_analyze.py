import csv
import json
import os
import pty
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread

from daq.files import write_spectrum
from daq.report.fitted import Request, analyse_file
from daq.report.fitted_plot import figure
from daq.spectrum import Calibration, Spectrum
from tests import needs
from tests.cli.in_process import command
from tests.lab import mca_daq

COBALT_CHANNELS = (1173.228 / 2, 1332.492 / 2)


def cobalt_counts():
    channels = np.arange(1024)
    lines = sum(np.exp(-0.5 * ((channels - at) / 4) ** 2) for at in COBALT_CHANNELS)
    return np.random.default_rng(4).poisson(30 + 2000 * lines)


@pytest.fixture
def cobalt(tmp_path):
    write_spectrum(Spectrum(cobalt_counts(), 290, 300), tmp_path / "cobalt.spe")
    return tmp_path / "cobalt.spe"


def run(*arguments):
    return command("analyze", *arguments)


def test_json_is_one_line_a_spectrum_and_a_bad_file_stops_nothing(cobalt, tmp_path):
    series = tmp_path / "series.csv"
    rows = (f"{at},3,{count},{count}\n" for at, count in enumerate(cobalt_counts()))
    series.write_text("channel,background,counts 1,counts 2\n" + "".join(rows))
    done = run(cobalt, tmp_path / "absent.spe", series, "--json")
    records = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(record["file"], record["index"]) for record in records] == [
        (str(cobalt), 0),
        (str(series), 0),
        (str(series), 1),
    ]
    first = records[0]
    assert (first["channels"], first["live_s"], first["real_s"]) == (1024, 290, 300)
    assert first["total_counts"] == cobalt_counts().sum()
    assert [peak["position"] for peak in first["peaks"]] == pytest.approx(COBALT_CHANNELS, abs=0.2)
    assert "energy_kev" not in first["peaks"][0]
    assert done.returncode == 2
    assert "absent.spe: No such file" in done.stderr


@pytest.mark.parametrize(
    "options", [["--source", "co60"], ["--energy", "590=1173.228", "--energy", "660=1332.492"]]
)
def test_a_source_or_energies_calibrate(cobalt, options):
    rows = list(csv.DictReader(run(cobalt, "--csv", *options).stdout.splitlines()))
    assert [float(row["energy_kev"]) for row in rows] == pytest.approx([1173.228, 1332.492])
    assert float(rows[0]["fwhm_kev"]) == pytest.approx(2 * 4 * 2.355, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--source", "Cs-137"], "cannot be told for sure"), (["--energy", "100=60"], "no peak near")],
)
def test_a_calibration_that_fails_still_gives_the_peaks(cobalt, options, message):
    done = run(cobalt, "--json", *options)
    assert done.returncode == 1
    assert message in done.stderr
    assert len(json.loads(done.stdout)["peaks"]) == 2
    assert json.loads(done.stdout)["energy_coefficients"] is None


def test_the_table_names_the_lines(cobalt):
    text = run(cobalt, "--source", "Co-60").stdout
    assert "1,024 channels" in text
    assert "live 290 s, real 300 s" in text
    assert [line.split()[-1] for line in text.splitlines() if "±" in line] == ["1173.2", "1332.5"]


@pytest.mark.parametrize(
    "options",
    [
        ["--json", "--csv"],
        ["--source", "Xx-1"],
        ["--energy", "662"],
        ["--fwhm", "0"],
        ["--plot", "a.doc"],
        ["--plot", "absent/a.png"],
    ],
)
def test_bad_options_are_refused(cobalt, options):
    done = run(cobalt, *options)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr


def test_each_spectrum_gets_a_plot_with_no_peaks_too(cobalt, tmp_path):
    empty = tmp_path / "$空_$.spe"
    write_spectrum(Spectrum(np.zeros(3, int), calibration=Calibration((0, 2))), empty)
    assert run(cobalt, empty, "--plot", tmp_path / "fits.png").returncode == 0
    assert all(imread(tmp_path / name).std() > 0 for name in ("fits.png", "fits-2.png"))


def test_the_plot_holds_the_fits_the_residuals_and_u(cobalt):
    (result,) = analyse_file(cobalt, Request((), (), None))
    spectrum, residuals, chain, *_ = figure(result).axes
    fits = [line for line in spectrum.lines if line.get_label() == "fit"]
    assert max(line.get_ydata().max() for line in fits) == pytest.approx(2030, rel=0.05)
    pulls = np.concatenate([line.get_ydata() for line in residuals.lines])
    assert pulls.std() == pytest.approx(1, abs=0.3)
    channels, log_u = chain.lines[0].get_data()
    assert min(abs(channels[log_u.argmax()] - at) for at in COBALT_CHANNELS) < 3


def test_progress_is_logged_over_many_files(cobalt):
    assert run(*[cobalt] * 20, "--json").stderr.splitlines()[-2:] == ["18/20 files", "20/20 files"]


def test_a_terminal_gets_a_bar_and_the_results_stay_clean(cobalt):
    terminal, device = pty.openpty()
    try:
        words = [*needs.MCA_DAQ, "analyze", "--json", cobalt, cobalt]
        done = subprocess.run(words, stdout=subprocess.PIPE, stderr=device, check=True)
        assert b"] 1/2 files" in os.read(terminal, 4096)
    finally:
        os.close(terminal)
        os.close(device)
    assert len(list(map(json.loads, done.stdout.splitlines()))) == 2


def test_a_peak_that_is_asked_for_joins_the_others_or_is_said_to_be_absent(tmp_path):
    faint = 14 * np.exp(-0.5 * ((np.arange(1024) - 300) / 4) ** 2)
    counts = cobalt_counts() + np.round(faint / 2).astype(int)
    counts[780:830] = 30
    write_spectrum(Spectrum(counts, 10.0, 10.0), tmp_path / "a.spe")
    done = mca_daq("analyze", tmp_path / "a.spe", "--json", "--peak=301", "--peak=805")
    positions = [peak["position"] for peak in json.loads(done.stdout)["peaks"]]
    assert positions == pytest.approx([300, *COBALT_CHANNELS], abs=3)
    assert (done.returncode, "noise at channel 805" in done.stderr) == (0, True)

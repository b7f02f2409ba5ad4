import csv
import os
from dataclasses import replace
from datetime import UTC, datetime
from xml.etree import ElementTree

import numpy as np
import pytest

from daq.errors import InputError, OperationError
from daq.files import read_spectrum, spectrum_bytes, write_spectrum
from daq.spectrum import Calibration, Spectrum

SUFFIXES = [".spe", ".n42", ".csv"]


@pytest.fixture
def spectrum(counts):
    counts[10:13] = 2**24 + 1, 2**53 + 1, 2**63 - 1
    start = datetime(2024, 3, 4, 10, 20, 30, tzinfo=UTC)
    calibration = Calibration((-1.5, 2.25, 1e-4))
    return Spectrum(np.array(counts), 31_536_000.125, 4e7, start, calibration, "Prüfung <1> & 2")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_what_is_written_reads_back(tmp_path, spectrum, suffix):
    write_spectrum(spectrum, tmp_path / f"a{suffix.upper()}")
    back = read_spectrum(tmp_path / f"a{suffix.upper()}")
    for name in ("live_s", "real_s", "start", "title"):
        assert getattr(back, name) == getattr(spectrum, name)
    assert back.counts.tolist() == spectrum.counts.tolist()
    assert back.calibration.coefficients == pytest.approx(spectrum.calibration.coefficients)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("bare", [[5], [0, 0], [0] * 64, list(range(64))])
def test_nothing_is_invented_for_bare_counts(read, suffix, bare):
    (back,) = read(spectrum_bytes(Spectrum(np.array(bare)), suffix))
    assert back.counts.tolist() == bare
    assert (back.live_s, back.real_s, back.start, back.calibration) == (None,) * 4


def test_plain_parsers_find_the_exact_counts(spectrum):
    spe, n42, table = (spectrum_bytes(spectrum, suffix).decode() for suffix in SUFFIXES)
    rows = csv.DictReader(line for line in table.splitlines() if not line.startswith("#"))
    channel_data = ".//{http://physics.nist.gov/N42/2011/N42}ChannelData"
    for words in (
        spe.split("$DATA:")[1].split("$")[0].split()[2:],
        ElementTree.fromstring(n42).findtext(channel_data).split(),
        [row["counts"] for row in rows],
    ):
        assert list(map(int, words)) == spectrum.counts.tolist()


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_an_independent_reader_agrees(tmp_path, counts, spectrum, suffix):
    library = pytest.importorskip("SpecUtils")
    # It holds counts in single precision, so they are kept small.
    small = replace(spectrum, counts=np.array(counts).clip(0, 2**24), live_s=290.5, real_s=300)
    write_spectrum(small, tmp_path / f"a{suffix}")
    file = library.SpecFile()
    file.loadFile(str(tmp_path / f"a{suffix}"), library.ParserType.Auto)
    (measurement,) = file.measurements()
    assert list(measurement.gammaCounts()) == small.counts.tolist()
    if suffix != ".csv":
        assert (measurement.liveTime(), measurement.realTime()) == (290.5, 300)
        assert measurement.title() == small.title
    if suffix == ".n42":
        centre_kev = sum(measurement.channelEnergies()[60:62]) / 2
        assert centre_kev == pytest.approx(small.calibration.energy_kev(60), abs=1e-3)


@pytest.mark.parametrize(("live_s", "real_s"), [(None, None), (5, None), (None, 7)])
def test_unknown_times_get_stand_ins_that_other_programs_accept(read, counts, live_s, real_s):
    spectrum = Spectrum(np.array(counts), live_s, real_s)
    spe, n42 = (spectrum_bytes(spectrum, suffix) for suffix in ("spe", "n42"))
    lines = spe.decode().splitlines()
    live, real = map(float, lines[lines.index("$MEAS_TIM:") + 1].split())
    assert 0 < live <= real
    assert lines[lines.index("$DATE_MEA:") + 1] == "01/01/1970 00:00:00"
    assert float(ElementTree.fromstring(n42).findtext(".//{*}RealTimeDuration")[2:-1]) > 0
    for (back,) in map(read, (spe, n42)):
        assert (back.live_s, back.real_s, back.start) == (live_s, real_s, None)


def test_n42_has_no_negative_boundary(spectrum):
    cubic = replace(spectrum, calibration=Calibration((-9.0, 2.0, 1e-4, 1e-7)))
    text = ElementTree.fromstring(spectrum_bytes(cubic, "n42")).findtext(
        ".//{*}EnergyBoundaryValues"
    )
    edges = list(map(float, text.split()))
    assert (min(edges), len(edges), edges) == (0, 129, sorted(edges))
    assert edges[100] == pytest.approx(cubic.calibration.energy_kev(99.5))


def test_a_cut_anywhere_in_our_csv_is_seen(read, spectrum):
    whole = spectrum_bytes(spectrum, "csv")
    for size in [*range(300, len(whole) - 30, 41), *range(len(whole) - 30, len(whole) - 1)]:
        with pytest.raises(InputError):
            read(whole[:size])


def test_a_failed_write_leaves_the_earlier_file(tmp_path, spectrum, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.spe"
    path.write_text("earlier")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OperationError, match="No space left"):
        write_spectrum(spectrum, path)
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("a.chn", {}, r"use \.spe, \.n42, \.csv"),
        ("absent/a.spe", {}, "folder does not exist"),
        ("a.spe", {"counts": np.array([1, -1])}, "negative"),
        ("a.spe", {"counts": np.array([1, 0.5])}, "whole"),
        ("a.spe", {"counts": np.ones((2, 2))}, "one row"),
        ("a.spe", {"live_s": np.nan}, "live time"),
    ],
)
def test_what_cannot_be_written_is_refused(tmp_path, spectrum, name, change, message):
    with pytest.raises(InputError, match=message):
        write_spectrum(replace(spectrum, **change), tmp_path / name)
    assert not list(tmp_path.iterdir())

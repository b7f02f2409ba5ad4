import json
import re
import struct
import subprocess
import sys

import pytest

from daq.errors import InputError
from daq.files import read_spectra, read_spectrum
from tests import needs
from tests.files import makers
from tests.files.makers import START, chn, n42_2006

WITHOUT_LIVE_TIME = ["npes", "atom_spectra", "spectrogram", "cassy"]
FORMATS = [
    *("spe", "chn", "amptek", "iec", "n42_2006", "becqmoni", "lsrm", "quantum", "gammavision"),
    *("mpa", "lynx", "plain_json", "workbook", "gzipped", "archive", *WITHOUT_LIVE_TIME),
]


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_is_told_by_its_content_and_read_in_full(read, counts, name, caplog):
    counts[60], counts[-1] = 2**31 + 1, 0
    spectrum = read(getattr(makers, name)(counts), "spectrum.dat")[0]
    assert spectrum.counts.tolist() == counts
    assert spectrum.live_s == (None if name in WITHOUT_LIVE_TIME else 290)
    assert (spectrum.real_s, spectrum.start) == (300, START)
    assert spectrum.calibration.coefficients == pytest.approx((1, 2))
    assert not caplog.messages


@pytest.mark.parametrize("name", sorted({*FORMATS, "radware"} - {"lsrm", "spectrogram"}))
def test_a_cut_off_file_is_refused(read, counts, name):
    whole = getattr(makers, name)(counts)
    for size in [*range(80, len(whole) - 60, 37), len(whole) - 9]:
        with pytest.raises(InputError, match="cut off"):
            read(whole[:size], "spectrum.dat")


@pytest.mark.parametrize("order", "<>")
def test_radware_is_read_in_either_byte_order(read, counts, order):
    assert read(makers.radware(counts, order), "a.spe")[0].counts.tolist() == counts


def test_spu_has_its_times_at_the_end(read, counts):
    (spectrum,) = read(makers.spu(counts * 2), "a.dat")
    assert spectrum.counts.tolist() == counts * 2
    assert (spectrum.live_s, spectrum.real_s, spectrum.start) == (290, 300, START)


def test_each_adc_and_each_interval_is_a_spectrum(read, counts):
    assert len(read(makers.mpa(counts, adcs=3))) == 3
    starts = [spectrum.start for spectrum in read(makers.spectrogram(counts, intervals=3))]
    assert [(start - START).total_seconds() for start in starts] == [0, 300, 600]


def test_each_line_of_json_can_be_a_spectrum(read, counts):
    lines = [{"lat": 37.6}, {"duration": 5, "counts": counts, "channels": list(range(128))}] * 2
    spectra = read("\n".join(map(json.dumps, lines)))
    assert [(each.real_s, each.counts.tolist()) for each in spectra] == [(5, counts)] * 2


def test_a_header_that_was_commented_out_is_still_read(read, counts):
    text = re.sub(r"(?m)^(?=.*[^0-9\n])", "#", makers.spe(counts).decode())
    (spectrum,) = read(text, "a.txt")
    assert (spectrum.counts.tolist(), spectrum.live_s, spectrum.start) == (counts, 290, START)
    assert spectrum.calibration.coefficients == (1, 2)


@pytest.mark.parametrize("line_feeds", [3, 4])
def test_binary_counts_that_were_taken_for_text_are_restored(read, counts, caplog, line_feeds):
    counts = [count + (10 in count.to_bytes(2)) * 257 for count in counts]
    counts[5 : 5 + line_feeds] = [10] * line_feeds
    head, mark, body = makers.lsrm(counts).partition(b"SPECTR=")
    assert read(head + mark + body.replace(b"\n", b"\r\n"))[0].counts.tolist() == counts
    assert "line ends" in caplog.text


def test_what_else_an_archive_or_workbook_holds_is_named(read, counts, caplog):
    assert len(read(makers.zipped({"a.spe": makers.spe(counts), "read.me": b"Hello"}))) == 1
    assert "left out 'read.me'" in caplog.text
    assert len(read(makers.workbook(counts, [["Notes"], ["the lamp", 5]]))) == 1
    assert "left out sheet 'Sheet1'" in caplog.text


def test_runs_of_zeros_are_unpacked(read):
    text = n42_2006([5, 0, 3, 7, 0, 1, 9]).replace(b"a>5", b'a Compression="CountedZeroes">5')
    assert read(text)[0].counts.tolist() == [5, 0, 0, 0, 7, 0, 9]


def test_times_in_the_first_channels_are_not_counts(read, counts):
    assert read(chn([300, 290, *counts[2:]]))[0].counts.tolist() == [0, 0, *counts[2:]]


@pytest.fixture
def vendor_file(counts):
    pytest.importorskip("SpecUtils")
    return lambda kind: makers.by_specutils(counts * 8, kind)


def test_a_cnf_in_mcs_mode_has_no_energies(read, vendor_file, caplog):
    data = bytearray(vendor_file("Cnf"))
    assert read(bytes(data))[0].calibration
    (parameters,) = struct.unpack_from("<I", data, data.index(b"\x00\x20\x01\x00", 0x70) + 10)
    data[parameters + 0xB0 : parameters + 0xB3] = b"MCS"
    assert read(bytes(data))[0].calibration is None
    assert "MCS mode" in caplog.text


@pytest.mark.parametrize(("kind", "name"), [("Cnf", "a.cnf"), ("SpcBinaryInt", "a.spc")])
def test_vendor_formats_keep_counts_past_single_precision(read, counts, vendor_file, kind, name):
    large = 123_456_789
    data = vendor_file(kind).replace(struct.pack("<I", counts[60]), struct.pack("<I", large))
    (spectrum,) = read(data, name)
    assert spectrum.counts[60] == large
    assert spectrum.counts[2:60].tolist() == counts[2:60]
    assert (spectrum.live_s, spectrum.real_s) == (290, 300)
    with pytest.raises(InputError, match="cut off"):
        read(data[: len(data) // 2], name)


def test_a_missing_vendor_library_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "SpecUtils", None)
    with pytest.raises(InputError, match="needs the SandiaSpecUtils package"):
        read(bytes(1000) + b"x", "a.cnf")


def test_reading_does_not_import_numba():
    code = "import sys, daq.files, daq.analysis.calibration; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=needs.ROOT).returncode == 0


def test_measured_files_agree_with_their_manifests():
    checked = 0
    for manifest in needs.measured_spectra().rglob("manifest.json"):
        for entry in json.loads(manifest.read_text()):
            path = manifest.parent / entry["file"]
            spectra = read_spectra(path) if "spectra" in entry else [read_spectrum(path)]
            assert len(spectra) == entry.get("spectra", 1), path
            assert len(spectra[0].counts) == entry["channels"], path
            times = (entry.get("live_time_s"), entry.get("real_time_s"))
            stored = sum(times) if "hold the counting times" in entry.get("notes", "") else 0
            total = sum(int(spectrum.counts.sum()) for spectrum in spectra)
            assert total == entry["total_counts"] - stored, path
            if times[0]:
                assert (spectra[0].live_s, spectra[0].real_s) == pytest.approx(times, abs=0.02)
            checked += 1
    assert checked > 50

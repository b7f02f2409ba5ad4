import io
import json
import struct
import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pytest

from daq.errors import InputError
from daq.files import read_spectra, read_spectrum, write_spectrum
from daq.spectrum import Spectrum
from tests import needs

START = datetime(2024, 3, 14, 10, 20, 30, tzinfo=UTC)


def joined(counts, between="\n"):
    return between.join(map(str, counts))


def spe(counts):
    return (
        "$SPEC_ID:\nsample\n$DATE_MEA:\n03/14/2024 10:20:30\n$MEAS_TIM:\n290 300\n"
        f"$DATA:\n0 {len(counts) - 1}\n{joined(counts)}\n$MCA_CAL:\n3\n1 2 0 keV\n"
    ).encode()


def chn(counts):
    header = struct.pack("<hhh2sII", -1, 1, 1, b"30", 300 * 50, 290 * 50)
    header += b"14Mar2411020" + struct.pack("<HH", 0, len(counts))
    trailer = struct.pack("<hhfff", -102, 0, 1, 2, 0).ljust(512, b"\0")
    return header + np.array(counts, "<u4").tobytes() + trailer


def amptek(counts):
    return (
        "<<PMCA SPECTRUM>>\nGAIN - 5\nLIVE_TIME - 290.0\nREAL_TIME - 300.0\n"
        "START_TIME - 03/14/2024 10:20:30\n<<CALIBRATION>>\nLABEL - keV\n10 21\n100 201\n"
        f"<<DATA>>\n{joined(counts)}\n<<END>>\n<<DPP STATUS>>\nBoard Temp: 32°C\n"
        "<<DPP STATUS END>>\n"
    ).encode("cp1252")


def iec(counts):
    records = ["", f"  290.00  300.00  {len(counts)}", "14/03/24 10:20:30", " 1.0E+00 2.0E+00"]
    records += [""] * 54
    for first in range(0, len(counts), 5):
        records.append(f"{first:6d}" + "".join(f"{n:10d}" for n in counts[first : first + 5]))
    return "".join(f"A004{record}\r\n" for record in records).encode()


def n42_2006(counts):
    return f"""<?xml version="1.0"?>
<n42:N42InstrumentData><Measurement><Remark>Smith & Sons, < 5 cm</Remark>
<Spectrum><SourceType>Background</SourceType><ChannelData>1 2 3 4 5 6</ChannelData></Spectrum>
<Spectrum><StartTime>2024-03-14T11:20:30+01:00</StartTime>
<RealTime>PT5M</RealTime><LiveTime>PT4M50.0S</LiveTime>
<Calibration Type="Energy"><Equation><Coefficients>0 2</Coefficients></Equation></Calibration>
<ChannelData>{joined(counts, " ")}</ChannelData></Spectrum></Measurement></n42:N42InstrumentData>
""".encode()


def becqmoni(counts):
    points = "".join(f"<DataPoint>{count}</DataPoint>" for count in counts)
    return f"""<ResultDataFile><ResultData><StartTime>2024-03-14T10:20:30</StartTime>
<EnergySpectrum><EnergyCalibration><Coefficients><Coefficient>1</Coefficient>
<Coefficient>2</Coefficient></Coefficients></EnergyCalibration><LiveTime>290</LiveTime>
<MeasurementTime>300</MeasurementTime><Spectrum>{points}</Spectrum></EnergySpectrum>
</ResultData></ResultDataFile>""".encode()


def npes(counts):
    stored = {
        "spectrum": counts,
        "measurementTime": 300,
        "energyCalibration": {"coefficients": [1, 2]},
    }
    result = {"startTime": "2024-03-14T10:20:30Z", "energySpectrum": stored}
    return json.dumps({"data": [{"resultData": result}]}).encode()


FORMATS = [spe, chn, amptek, iec, n42_2006, becqmoni, npes]


@pytest.mark.parametrize("encode", FORMATS)
def test_a_format_is_told_by_its_content_and_read_in_full(read, counts, encode):
    counts[60] = 2**31 + 1
    spectrum = read(encode(counts), "spectrum.dat")[0]
    assert spectrum.counts.tolist() == counts
    assert spectrum.live_s == (None if encode is npes else 290)
    assert (spectrum.real_s, spectrum.start) == (300, START)
    assert spectrum.calibration.coefficients == pytest.approx((1, 2))


@pytest.mark.parametrize("encode", FORMATS)
def test_a_cut_off_file_is_refused(read, counts, encode):
    whole = encode(counts)
    for size in [*range(60, len(whole) - 60, 37), len(whole) - 9]:
        with pytest.raises(InputError, match="cut off"):
            read(whole[:size], "spectrum.dat")


@pytest.mark.parametrize("encode", FORMATS)
def test_a_damaged_file_raises_nothing_but_an_input_error(read, counts, encode):
    random, refused = np.random.default_rng(3), 0
    for _ in range(60):
        damaged = bytearray(encode(counts))
        at = random.integers(len(damaged))
        damaged[at : at + 2] = random.choice([b"", b"-", b"e999", b"\xff", b"<", b"$", b"9" * 30])
        try:
            assert read(bytes(damaged))[0].counts.min() >= 0
        except InputError:
            refused += 1
    assert refused


def test_runs_of_zeros_are_unpacked(read):
    text = n42_2006([5, 0, 3, 7, 0, 1, 9]).replace(b"a>5", b'a Compression="CountedZeroes">5')
    assert read(text)[0].counts.tolist() == [5, 0, 0, 0, 7, 0, 9]


def test_times_in_the_first_channels_are_not_counts(read, counts):
    assert read(chn([300, 290, *counts[2:]]))[0].counts.tolist() == [0, 0, *counts[2:]]


@pytest.fixture
def vendor_file(tmp_path, counts):
    """The bytes of a format that SandiaSpecUtils writes."""
    library = pytest.importorskip("SpecUtils")

    def convert(kind):
        write_spectrum(Spectrum(np.array(counts * 8), 290, 300, START), tmp_path / "a.n42")
        file, stream = library.SpecFile(), io.BytesIO()
        file.loadFile(str(tmp_path / "a.n42"), library.ParserType.Auto)
        kind = getattr(library.SaveSpectrumAsType, kind)
        file.writeToStream(stream, list(file.sampleNumbers()), list(file.detectorNames()), kind)
        return stream.getvalue()

    return convert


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

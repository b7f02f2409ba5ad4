import io
from dataclasses import replace

import numpy as np
import pytest

from daq.files import spectrum_bytes
from daq.files.scales import TabulatedCalibration, energies_kev
from daq.spectrum import Calibration, Spectrum
from tests.files import makers

CHANNELS = np.arange(128.0)
DEVIATIONS = {20: 0, 60: -3, 100: 2, 160: 5, 250: 0}
N42 = """<RadInstrumentData><EnergyCalibration id="e"><CoefficientValues>0 2 0</CoefficientValues>
<EnergyValues>{}</EnergyValues><EnergyDeviationValues>{}</EnergyDeviationValues></EnergyCalibration>
<RadMeasurement id="m"><Spectrum id="s" energyCalibrationReference="e">
<ChannelData>{}</ChannelData></Spectrum></RadMeasurement></RadInstrumentData>"""


def n42_2012(counts):
    lists = DEVIATIONS, DEVIATIONS.values(), counts
    return N42.format(*(makers.joined(each, " ") for each in lists)).encode()


def n42_2006(counts):
    pairs = "".join(f"<x:Deviation>{e} {d}</x:Deviation>" for e, d in DEVIATIONS.items())
    table = f"<x:NonlinearityCorrection>{pairs}</x:NonlinearityCorrection><Calibration"
    return makers.n42_2006(counts).replace(b"<Calibration", table.encode())


def spe(counts):
    pairs = makers.joined(f"{energy} {deviation}" for energy, deviation in DEVIATIONS.items())
    return makers.spe(counts) + f"$NON_LINEAR_DEVIATIONS:\n5\n{pairs}\n".encode()


@pytest.mark.parametrize("make", [n42_2012, n42_2006, spe])
def test_a_table_of_non_linearity_is_applied(read, counts, make):
    scale = read(make(counts))[0].calibration
    for energy, deviation in DEVIATIONS.items():
        assert scale.energy_kev((energy - deviation - 1) / 2) == pytest.approx(energy, abs=0.1)


def test_an_independent_reader_draws_the_same_curve(read, counts):
    library = pytest.importorskip("SpecUtils")
    file, stream = library.SpecFile(), io.BytesIO()
    file.loadFromN42(io.BytesIO(n42_2012(counts)))
    edges = np.array(file.measurements()[0].channelEnergies())
    kind = library.SaveSpectrumAsType.Pcf
    file.writeToStream(stream, list(file.sampleNumbers()), list(file.detectorNames()), kind)
    for content, name in ((n42_2012(counts), "a.n42"), (stream.getvalue(), "a.pcf")):
        scale = read(content, name)[0].calibration
        assert energies_kev(scale, CHANNELS) == pytest.approx(
            (edges[1:] + edges[:-1]) / 2, abs=0.02
        )


@pytest.mark.parametrize("suffix", ["spe", "n42", "csv"])
@pytest.mark.parametrize("offset", [-20.0, 1e-3, 3.0])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 7, 12])
def test_a_polynomial_of_any_degree_survives(read, counts, suffix, offset, degree, caplog):
    terms = (offset, 1.0, *(0.3 / 128 ** (power - 1) / power**2 for power in range(2, degree + 1)))
    written = spectrum_bytes(Spectrum(np.array(counts), calibration=Calibration(terms)), suffix)
    assert read(written)[0].calibration.coefficients == pytest.approx(terms, rel=1e-9, abs=0)
    assert not caplog.messages


@pytest.mark.parametrize("suffix", ["spe", "n42", "csv"])
def test_a_table_survives_writing(read, counts, suffix):
    (spectrum,) = read(n42_2012(counts))
    assert isinstance(spectrum.calibration, TabulatedCalibration)
    (back,) = read(spectrum_bytes(spectrum, suffix))
    expected = energies_kev(spectrum.calibration, CHANNELS)
    assert energies_kev(back.calibration, CHANNELS) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("suffix", ["n42", "csv"])
def test_our_remark_does_not_outlive_another_programs_calibration(read, counts, suffix):
    spectrum = Spectrum(np.array(counts), calibration=Calibration((1.0, 2.0, 1e-4, 1e-7)))
    other = replace(spectrum, calibration=Calibration((1.0, 3.0, 1e-4, 1e-7)))
    mixed = spectrum_bytes(other, suffix).replace(b" 1.0 3.0 0.0001 ", b" 1.0 2.0 0.0001 ")
    assert b" 1.0 2.0 0.0001 " in mixed
    energy = read(mixed)[0].calibration.energy_kev(100)
    assert energy == pytest.approx(other.calibration.energy_kev(100), abs=0.03)


@pytest.mark.parametrize("table", [False, True])
def test_an_spe_gives_its_curve_rather_than_the_chord(read, counts, table):
    curve = Calibration((-5.0, 3.0, 0.004))

    def section(name, channels):
        pairs = (f"{channel:.6f} {curve.energy_kev(channel):.6f}" for channel in channels)
        return f"${name}:\n{len(channels)}\n{makers.joined(pairs)}\n"

    text = makers.spe(counts).decode().partition("$MCA_CAL")[0] + "$ENER_FIT:\n-5.0 3.508\n"
    text += section("ENER_DATA", [0, 127] if table else [0, 63, 127])
    scale = read(text + section("ENER_TABLE", range(128)) * table)[0].calibration
    assert scale.coefficients == pytest.approx(curve.coefficients)


def test_iec_may_give_only_pairs(read, counts):
    data = makers.iec(counts, terms=" 0.0E+00 0.0E+00", pairs=" 2.1E+01 1.0E+01 2.01E+02 1.0E+02")
    assert read(data)[0].calibration.coefficients == pytest.approx((1, 2))


@pytest.mark.parametrize("first", [0, 1])
def test_energies_that_repeat_the_channels_are_no_scale(read, counts, first):
    rows = (f"{at}, {at}, {count}" for at, count in enumerate(counts, first))
    header = "Energy calibration, Offset: 0, Slope: 1\nChannel, Energy (keV), Counts"
    assert read(makers.joined([header, *rows]))[0].calibration is None


def test_an_axis_of_time_is_no_scale(read, counts):
    rows = (f"{at},{at / 2},{count}" for at, count in enumerate(counts))
    assert read(makers.joined(["n,energy(s),counts", *rows]))[0].calibration is None
    for scale in ("calunit=nsec\ncaluse=1", "calunit=keV\ncaluse=0"):
        assert read(makers.mpa(counts, scale=scale))[0].calibration is None


def test_a_column_of_energies_is_kept_where_no_polynomial_has_it(read, counts):
    energies = 3 * CHANNELS + 4 * np.sin(CHANNELS / 6)
    rows = (f"{energy:.3f},{count}" for energy, count in zip(energies, counts, strict=True))
    scale = read(makers.joined(["energy (keV),counts", *rows]))[0].calibration
    assert energies_kev(scale, CHANNELS) == pytest.approx(energies, abs=1e-3)
    assert scale.kev_per_channel(19) == pytest.approx(3 + 4 / 6 * np.cos(19 / 6), abs=0.01)

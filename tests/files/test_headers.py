from datetime import UTC, datetime

import pytest

from tests.files import makers

START = datetime(2024, 3, 4, 10, 20, 30, tzinfo=UTC)


@pytest.fixture
def below(read, counts):
    """The spectrum of a table below a header."""

    def read_table(header, names="channel,counts", row="{0},{1}", first=0):
        rows = (row.format(at, count, 1.5 + 3.25 * at) for at, count in enumerate(counts, first))
        (spectrum,) = read(makers.joined([header, names, *rows, ""]))
        assert spectrum.counts.tolist() == counts
        return spectrum

    return read_table


@pytest.mark.parametrize(
    "header",
    [
        "Start Time, Mon Mar 04 11:20:30 GMT+0100 2024",
        "Start: Mon Mar 4 05:20:30 EST 2024",
        "Start Time:,maart 04, 2024, 10:20:30\nEnd Time:,maart 05, 2024, 01:00:00",
        "Start Time:,4-Mar,2024, 10:20:30,,,",
        "Startzeit: 4. März 2024 10:20:30",
        "Début : 4 mars 2024 10:20:30",
        "Fecha: 4 de marzo de 2024 10:20:30",
        "Начало: 4 марта 2024 10:20:30",
        "開始日時: 2024年3月4日 10時20分30秒",
        "Datum: 04.03.2024\nUhrzeit: 10:20:30",
        "Date: 04.03.2024 10.20.30",
        "Date calibrated: 2011-06-09\nAcquisition Date:  4-Mar-2024 10:20:30",
        "Acquisition start date: 04-Mar-2024\nAcquisition start time: 10:20:30",
        "# date and time: Mon, 2024-03-04 10:20:30",
        "  Started at: 2024/03/04 10:20:30",
        "Start: 3/4/2024 10:20:30 AM",
        "Start: 04/03/2024 10:20:30\nStop: 13/03/2024 08:00:00",
        "Start: 03-04-2024 10:20:30\nStop: 03-13-2024 08:00:00",
        "start_time=2024-03-04T10:20:30Z, gain=4",
        "start: 1709547630",
        "Start time,Live time\n2024-03-04 10:20:30,290",
    ],
)
def test_the_start_is_read_as_programs_spell_it(below, header, caplog):
    assert below(header).start == START
    assert not caplog.messages


def test_a_date_that_nothing_settles_is_named(below, caplog):
    assert below("Start: 03/04/2024 10:20:30").start == START
    assert "is taken to have the month first" in caplog.text


@pytest.mark.parametrize(
    "dates", ["04/03/24 10:20:30", "03/04/24 10:20:30 02/27/24 08:00:00", " 4/ 3/24 10:20:30"]
)
def test_iec_has_the_day_first_unless_the_file_shows_otherwise(read, counts, dates):
    assert read(makers.iec(counts, dates))[0].start == START


def test_a_chn_may_lack_the_seconds_of_its_start(read, counts):
    data = makers.chn(counts).replace(b"30", bytes(2), 1).replace(b"Mar241", b"MAR94 ")
    assert read(data)[0].start == datetime(1994, 3, 14, 10, 20, tzinfo=UTC)


@pytest.mark.parametrize(
    "header",
    [
        "#live:3590,real,3600.0,date:27/03/2024",
        "#Live ,3.59E+03,Real,3.6E+03",
        "RealTime = 1:00:00.000\nLiveTime = 0:59:50.000",
        "Live time: 59 min 50 s\nReal time: 1h 0m 0s",
        "Live time (ms): 3590000\nTotal time: 3600 sec.",
        "Livezeit: 3590,0 s\nMesszeit: 60 Minuten",
        "Temps actif : 3590\nTemps réel : 3600",
        "Живое время: 3590 сек\nReal time: 1 ч",
        "Preset live time: 7200\nLive time,Real time\n3590,3600",
    ],
)
def test_the_times_are_read_as_programs_spell_them(below, header, caplog):
    spectrum = below(header)
    assert (spectrum.live_s, spectrum.real_s) == (3590, 3600)
    assert not caplog.messages


@pytest.mark.parametrize(
    "header",
    [
        "C0 = 1.5; C1 = 3.25; C2 = 0.0; unit = keV",
        "# Energy calibration\n#  A0: 1.5\n#  A1: 3.25\n# Shape calibration\n#  B0 = 6\n#  B1 = 1",
        "# energy calib 0: 1,5\n# energy calib 1: 3,25",
        "Energy calibration,  Offset: 1.5, Slope: 3.25, Quadratic: 0",
        "Conversion Gain: 128   Calibration\nHV: 0   A =  1.5E+000\nGain: 0   B =  3.25E+000",
        "Calibration coefficients: 1.5, 3.25, 0\nFWHM calibration: 4.0, 0.1",
        "Calibration: 0.0015 0.00325 MeV",
        "E (keV) = 3.25 * channel + 1.5",
        "Kalibrierung: E = 1,5 + 3,25*Kanal + 0*Kanal^2",
    ],
)
@pytest.mark.parametrize("first", [0, 1])
def test_a_calibration_in_the_header_counts_channels_as_the_table_does(
    below, header, first, caplog
):
    scale = below(header, first=first).calibration
    assert scale.coefficients == pytest.approx((1.5 + 3.25 * first, 3.25))
    assert not caplog.messages


def test_a_column_without_a_name_shows_where_the_channels_begin(below):
    header = "# energy calib 0: 1.5\n# energy calib 1: 3.25"
    scale = below(header, "# column_1\tcolumn_2", "{2:.6f}\t{1}", first=1).calibration
    assert scale.coefficients == pytest.approx((4.75, 3.25))


@pytest.mark.parametrize(
    ("names", "row"),
    [
        ("#   n    energy(keV)    counts    rate(1/s)\n#" + "-" * 40, "{0}\t{2:.3e}\t{1}\t0.{1}"),
        ("-" * 30 + "\n Energy(KeV)    Counts\n" + "-" * 30, " {2:.1f},    {1}"),
    ],
)
def test_a_header_may_be_spaced_and_underlined(below, names, row):
    assert below("", names, row).calibration.energy_kev(100) == pytest.approx(326.5, abs=0.02)


@pytest.mark.parametrize(
    ("header", "named"),
    [
        ("Start time: the 45th of Smarch 2024, 10:20:30", "its start"),
        ("Live time: 1.2.3.4", "its counting time"),
        ("Live time: 1844674407370.955", "its counting time"),
        ("Calibration (spline): 1.5 at 10.0, then 7.5", "its calibration"),
        ("Calibration: 1.5 -3.25", "its calibration"),
        ("# Energy calibration\n# A0 = 0\n# A1 = 0.001\n# Energy unit: s", "no energy"),
    ],
)
def test_what_a_header_holds_and_cannot_be_read_gets_a_warning(below, header, named, caplog):
    spectrum = below(header)
    assert (spectrum.start, spectrum.live_s, spectrum.calibration) == (None, None, None)
    (message,) = caplog.messages
    assert "spectrum.csv" in message
    assert named in message


@pytest.mark.parametrize("header", ["Start: 0.0V", "Start channel: 2000", "Calibration: none"])
def test_other_notes_pass_in_silence(below, header, caplog):
    assert below(header).start is None
    assert not caplog.messages

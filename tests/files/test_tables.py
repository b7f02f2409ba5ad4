import numpy as np
import pytest

from daq.errors import InputError
from daq.files import read_spectra


def table(counts, row="{channel},{energy:.2f},{count}", header="Channel,Energy (keV),Counts"):
    rows = (
        row.format(channel=channel, later=channel + 1, energy=2.5 * channel - 3, count=count)
        for channel, count in enumerate(counts)
    )
    return "".join(f"{line}\n" for line in (header, *rows) if line)


def continental(text):
    return text.replace(",", ";").replace(".", ",")


SAVED = {
    "BOM": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: f"Prüfung für Raum 12\n\n{text}".encode("cp1252"),
    "Cyrillic code page": lambda text: f"Спектр\n{text}".encode("cp1251"),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", "   "),
    "decimal commas": continental,
    "quotes": lambda text: '"' + text.rstrip().replace(",", '","').replace("\n", '"\n"') + '"',
    "capitals": str.upper,
    "empty rows": lambda text: text.replace("\n5,", "\n\n,,\n5,") + ",,\n\n",
    "footer": lambda text: text + "End of data\n",
    "separator line": lambda text: "sep=;\n" + continental(text),
    "full-width digits": lambda text: text.replace("\n0,", "\n\uff10,"),
    "columns reversed": lambda text: "\n".join(
        ",".join(line.split(",")[::-1]) for line in text.split("\n")
    ),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, counts, way):
    (spectrum,) = read(SAVED[way](table(counts)))
    assert spectrum.counts.tolist() == counts
    assert spectrum.calibration.coefficients == pytest.approx((-3, 2.5))


@pytest.mark.parametrize(
    "title",
    ["", "Background run", "Live time,300", "Start time,2024-03-01", "Energy spectrum", "# run 5"],
)
@pytest.mark.parametrize(
    "row",
    [
        "{count}",
        "{count:.6e}",
        "{later},{count}",
        "{count},{channel}",
        "{energy:.1f} {count:.1f}",
        "{channel};{count},00",
        '{channel},"{count:,}"',
        "{channel}\t{energy:.0f}\t{count}",
    ],
)
def test_the_counts_are_found_with_no_header(read, counts, row, title):
    (spectrum,) = read(table(counts, row, title))
    assert spectrum.counts.tolist() == counts


def test_times_and_start_come_from_the_rows_above(read, counts):
    notes = "Preset live time:,999\nLive time:,1072.91\nReal time (min),20\n"
    (spectrum,) = read(notes + "Start Time:,February 29, 2024, 02:44:25\n" + table(counts))
    assert (spectrum.live_s, spectrum.real_s) == (1072.91, 1200)
    assert spectrum.start.isoformat() == "2024-02-29T02:44:25+00:00"


@pytest.mark.parametrize("label", ["", "2024-03-01T10:00:00,"])
def test_each_row_can_be_a_spectrum(read, counts, label):
    series = np.random.default_rng(2).poisson(counts, (20, len(counts))).tolist()
    text = "".join(label + ",".join(map(str, row)) + "\n" for row in series)
    assert [spectrum.counts.tolist() for spectrum in read(text)] == series
    with pytest.raises(InputError, match="cut off"):
        read(text[:-40])


def test_a_background_column_comes_after_the_measurement(read, counts):
    spectra = read(table(counts, "{channel},7,{count}", "channel,background,counts"))
    assert [spectrum.background for spectrum in spectra] == [False, True]
    assert spectra[0].counts.tolist() == counts


@pytest.mark.parametrize(("name", "times"), [("a.TKA", "290\n300\n"), ("a.asc", "300\n290\n")])
def test_leading_times_leave_their_channels_empty(read, counts, name, times):
    text = times + table(counts[2:], "{count}", "")
    (spectrum,) = read(text, name)
    assert spectrum.counts.tolist() == [0, 0, *counts[2:]]
    assert (spectrum.live_s, spectrum.real_s) == (290, 300)
    with pytest.raises(InputError, match="cut off"):
        read(text[: text.index("\n", 200) - 1], name)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n5,9.50,", "\n5,9.50,-", "line 7: .* is negative"),
        ("\n5,9.50,", "\n5,9.50,0.", "line 7: .* not a whole number"),
        ("\n5,9.50,", "\n5,9.50,n/a ", "line 7: .* not a number"),
        ("\n5,", "\n4,", "channel 4 is there twice"),
        ("\n0,", "\nabout 0,", "line 2: 'about 0'"),
        ("Counts", "cps", "raw counts"),
        ("Channel,", "Channels:,256\nChannel,", "cut off: it declares 256"),
    ],
)
def test_a_faulty_table_is_refused_with_the_cause(read, counts, old, new, message):
    with pytest.raises(InputError, match=message):
        read(table(counts).replace(old, new))


@pytest.mark.parametrize(
    ("row", "header", "message"),
    [
        ("{channel},{count},{count}", "", "columns 2 and 3 could each be the counts"),
        ("{channel}", "channel", "raw counts"),
        ("{channel},", "", "is empty"),
        ("{count}", 'counts\n""', "line 2 has an empty cell"),
        ("{count}", "counts\n#DIV/0!", "line 2"),
    ],
)
def test_counts_are_never_guessed(read, counts, row, header, message):
    with pytest.raises(InputError, match=message):
        read(table(counts, row, header))


@pytest.mark.parametrize("row", ["{channel},{energy:.2f},{count}", "{count:8d}", "{count:.6e}"])
def test_a_last_row_that_is_visibly_short_is_refused(read, counts, row):
    with pytest.raises(InputError, match="cut off"):
        read(table(counts, row, "")[: -5 if "e" in row else -2])


@pytest.mark.parametrize("seconds", [40, 300])
@pytest.mark.parametrize("runs", [1, 3])
def test_columns_of_time_may_end_before_or_after_the_spectrum(read, counts, seconds, runs):
    def row(at):
        spectrum = f"{counts[at]},{at},{at}" if at < len(counts) else ",,"
        return f"{at / 10},{spectrum},701.5\n" if at < seconds else f",{spectrum},\n"

    header = "Time t / s,Events N,Channel n,Energy E / keV,Voltage U / V\n"
    spectra = read((header + "".join(map(row, range(max(seconds, len(counts)))))) * runs)
    assert [(each.counts.tolist(), each.calibration) for each in spectra] == [(counts, None)] * runs


@pytest.mark.parametrize("short", [30, 100])
def test_spectra_side_by_side_may_differ_in_length(read, counts, short):
    rows = (f"{at},{n}," + (f"{at},{n + 1}" if at < short else ",") for at, n in enumerate(counts))
    first, second = read("n#1,N#1,n#2,N#2\n" + "\n".join(rows))
    assert (first.counts.tolist(), (second.counts - 1).tolist()) == (counts, counts[:short])


def test_counts_that_end_before_their_channels_are_refused(read, counts):
    rows = (f"{at},{count if at < 100 else ''}\n" for at, count in enumerate(counts))
    with pytest.raises(InputError, match="line 102"):
        read("channel,counts\n" + "".join(rows))


def test_a_list_in_brackets_does_not_lose_its_ends(read, counts):
    with pytest.raises(InputError, match=f"line 2: .*{counts[0]}' is not a number"):
        read(f"# run 5\ndata = {counts}\n")


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("live,real", "90,120"),
        ("live_time_ms,real_time_ms", "90000,120000"),
        ("live_time_ms,real_time_ms", '"90,000","120,000"'),
        ("live_time_ms,real_time_ms", '90 000,"120,000.0"'),
        ("Live time (min),Real time (s)", "1.5,120"),
    ],
)
def test_the_times_of_a_row_are_in_the_unit_of_their_titles(tmp_path, titles, cells):
    header = ",".join([titles, *(f"ch{channel}" for channel in range(64))])
    (path := tmp_path / "rows.csv").write_text(f"{header}\n" + f"{cells}{',50' * 64}\n" * 3)
    assert [(each.live_s, each.real_s) for each in read_spectra(path)] == [(90, 120)] * 3


@pytest.mark.parametrize("date", ["{} Mar 2026", "March {} 2026", "2026 03 {}", "{}-Mar-26"])
def test_a_spreadsheet_s_row_of_totals_is_no_further_spectrum(tmp_path, date):
    rows = [",".join(["time", *(f"ch{channel}" for channel in range(64))])]
    rows += [f"{date.format(day)} 10:00:00{',50' * 64}" for day in (13, 14, 15)]
    (path := tmp_path / "rows.csv").write_text("\n".join([*rows, "Total" + ",150" * 64]))
    assert [each.start.day for each in read_spectra(path)] == [13, 14, 15]

import gzip
import io
import struct
import tracemalloc
import zipfile

import pytest

from bench import fuzz_files
from daq.errors import InputError
from daq.files import read_spectrum
from daq.spectrum import MAX_CHANNELS
from tests.files import makers

PAST = MAX_CHANNELS + 2000
ZEROS = '<Spectrum><ChannelData compressionCode="CountedZeroes">0 {}</ChannelData></Spectrum>'
LAUGHS = "".join(f'<!ENTITY e{level + 1} "{f"&e{level};" * 10}">' for level in range(9))

REFUSED = {
    "column": ("7\n" * PAST, "131,072"),
    "row": ("7," * PAST, "131,072"),
    "SPE": ("$DATA:\n0 9\n" + "7\n" * PAST, "131,072"),
    "SPE that declares a trillion": ("$DATA:\n0 999999999999\n1\n2\n", "131,072"),
    "MCA": ("<<PMCA SPECTRUM>>\n<<DATA>>\n" + "7\n" * PAST + "<<END>>\n", "131,072"),
    "JSON": ('{"spectrum": [' + "7," * PAST + "7]}", "131,072"),
    "deep JSON": ('{"a":' + "[" * 100_000, "not valid JSON"),
    "run of zeros": (f"<a>{ZEROS.format(10**15)}</a>", "131,072"),
    "entities": (f'<!DOCTYPE a [<!ENTITY e0 "x">{LAUGHS}]><a>&e9;</a>', "entities"),
    "outside entity": ('<!DOCTYPE a [<!ENTITY e SYSTEM "other.txt">]><a>&e;</a>', "entities"),
    "deep XML": ("<a>" * 100_000, "nested"),
    "many tags": ("<a>" + "<b/>" * 1_000_001, "1,000,000"),
    "count": ("counts\n1\n1e999999999\n", "64 bits"),
    "nothing": (" \n", "empty"),
    "archive": ("PK\x03\x04", "archive that is cut off"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_input_past_a_limit_is_refused_in_little_memory(read, case):
    content, message = REFUSED[case]
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read(content)
        peak_bytes = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak_bytes < 100e6


def test_many_runs_of_zeros_cannot_fill_the_memory(read):
    with pytest.raises(InputError, match="33,554,432 channels in all"):
        read(f"<a>{ZEROS.format(MAX_CHANNELS) * 10_000}</a>")


def test_the_last_channel_within_the_limit_is_read(read):
    assert len(read("7\n" * MAX_CHANNELS)[0].counts) == MAX_CHANNELS
    with pytest.raises(InputError, match="131,072"):
        read("7\n" * (MAX_CHANNELS + 1))


def test_a_file_past_64_mb_is_refused(tmp_path):
    path = tmp_path / "large.spe"
    with path.open("wb") as file:
        file.truncate(2**36)
    with pytest.raises(InputError, match=r"large\.spe: .*64 MB"):
        read_spectrum(path)


def with_sheet(data):
    with zipfile.ZipFile(io.BytesIO(makers.workbook([1, 2]))) as book:
        members = {name: book.read(name) for name in book.namelist()}
    namespace = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
    sheet = f'<worksheet xmlns="{namespace}"><sheetData>{data}</sheetData></worksheet>'
    return makers.zipped(members | {"xl/worksheets/sheet2.xml": sheet})


def understated():
    data = makers.zipped({"a.csv": bytes(80 * 2**20)})
    return data.replace(struct.pack("<I", 80 * 2**20), struct.pack("<I", 100))


PACKED = {
    "gzip": (lambda: gzip.compress(bytes(2**20), 1) * 300, "64 MB"),
    "ZIP": (lambda: makers.zipped({f"{n}.csv": bytes(2**20) for n in range(65)}), "64 MB"),
    "ZIP that understates a size": (understated, "damaged"),
    "ZIP of bzip2": (lambda: makers.zipped({"a": b"1"}, zipfile.ZIP_BZIP2), "rare method"),
    "ZIP in a ZIP": (lambda: makers.zipped({"a": makers.archive([1, 2])}), "unpack it first"),
    "runs of zeros": (
        lambda: makers.zipped({f"{n}": f"<a>{ZEROS.format(MAX_CHANNELS)}</a>" for n in range(300)}),
        "channels in all",
    ),
    "far row": (lambda: with_sheet('<row r="999999999"><c><v>1</v></c></row>'), "rows"),
    "far columns": (lambda: with_sheet('<row><c r="XFD1"><v>1</v></c></row>' * 300), "cells"),
}


@pytest.mark.parametrize("case", PACKED)
def test_the_limits_hold_for_what_an_archive_unpacks_to(read, case):
    make, message = PACKED[case]
    with pytest.raises(InputError, match=message):
        read(make())


@pytest.mark.parametrize("name", fuzz_files.SAMPLES)
def test_a_damaged_file_raises_nothing_but_an_input_error(name, tmp_path):
    if name in fuzz_files.BY_SPECUTILS:
        pytest.importorskip("SpecUtils")
    outcome = fuzz_files.fuzz(name, rounds=25, seed=1, folder=tmp_path)
    assert not outcome.crashes
    assert outcome.refused

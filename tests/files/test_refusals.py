import numpy as np
import pytest

from daq.errors import InputError
from tests.files import makers

RANDOM = np.random.default_rng(4)
HEIGHTS = RANDOM.normal(14_000, 2000, 300).astype(int)
TIMES = np.cumsum(RANDOM.integers(1, 10**6, 300))
LINES = np.sort(RANDOM.uniform(10, 3000, 300))


def table(header, row):
    rows = (
        row.format(at=at, height=HEIGHTS[at], time=TIMES[at], kev=LINES[at]) for at in range(300)
    )
    return makers.joined([header, *rows, ""])


SEEMS = {
    "heights alone": (table("", "{height}"), "list of events"),
    "numbered events": (table("ADC_value[0-65535]", "{at}\t{height}\t0"), "list of events"),
    "timed events": (table("# Timestamps in ns,Energies", "{time} {height}"), "list of events"),
    "list mode": (table("BOARD;CHANNEL;TIMETAG;ENERGY", "0;0;{time};{height}"), "list of events"),
    "times alone": (table("", "{time}"), "list of times"),
    "dated log": (table("when,counts", "2024-03-12T09:00:00.{at:03},{height}"), "log against time"),
    "timed log": (table("index,elapsed_s,counts", "{at},{time},{height}"), "log against time"),
    "lines": (table("element,Z,energy_keV", "X{at},{at},{kev:.3f}"), "table of lines"),
    "peaks": (table("energy_keV,counts", "{kev:.3f},{height}"), "table of lines"),
    "model": (table("", "{kev:.3f} 0.{height} 0.0"), "other numbers"),
    "angles": (table("angle,counts", "{at},{height}"), "against 'angle'"),
    "note": ("The lamp was set to\n5\nand left there.\n", "notes"),
    "prose": ("Nothing to see.\n", "no rows of numbers"),
    "firmware": (b"\xff" * 4 + RANDOM.bytes(3000), "binary data in no known format"),
    "picture": (b"\x89PNG\r\n\x1a\n" + RANDOM.bytes(300), "a picture"),
    "other XML": ("<settings><channel>4</channel></settings>", "XML in no known format"),
    "other JSON": ('{"lines": [661.7, 1460.8], "data": {"a": 1}}', "no list of counts"),
    "other archive": (makers.zipped({"a.txt": b"Hello"}), "archive that holds no spectrum"),
    "document": (makers.zipped({"mimetype": b"text"}), "save the sheet as XLSX"),
}


@pytest.mark.parametrize("case", SEEMS)
def test_what_is_no_spectrum_is_refused_with_what_it_seems_to_be(read, case):
    content, seems = SEEMS[case]
    with pytest.raises(InputError, match=seems) as raised:
        read(content)
    assert "cut off" not in str(raised.value)


@pytest.mark.parametrize("suffix", ["spc", "cnf", "chn", "spe"])
def test_an_intact_file_of_another_program_is_not_called_cut_off(read, suffix):
    with pytest.raises(InputError, match=r"^(?!.*cut off)"):
        read(bytes(40) + np.random.default_rng(1).bytes(4000), f"a.{suffix}")


@pytest.mark.parametrize("header", ["counts", "Live time: 5"])
@pytest.mark.parametrize("held", [[4, 9, 2], [0] * 5, HEIGHTS.tolist()])
def test_a_declared_spectrum_reads_however_it_looks(read, header, held):
    assert read(makers.joined([header, *held, ""]))[0].counts.tolist() == held


def test_odd_spectra_are_not_taken_for_events(read, counts):
    flat, pulser = RANDOM.poisson(5000, 1000).tolist(), [0] * 500 + [10**6] + [0] * 499
    missing_codes = [count * (at % 3 > 0) for at, count in enumerate(counts[:120])]
    for held in (flat, pulser, missing_codes, [0] * 1024):
        assert read(makers.joined([*held, ""]))[0].counts.tolist() == held

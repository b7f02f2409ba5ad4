import csv
import json
import os
import re
import subprocess
from urllib.parse import unquote

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import daq
from daq.config import load, parse
from daq.errors import InputError
from daq.scan import archive
from daq.scan.batch import Batch, Order
from daq.scan.documents import batch_files, sample_files
from daq.scan.listing import read_listing
from daq.scan.register import Register
from daq.scan.result import evaluate
from daq.scan.resume import VisitLog
from tests.needs import ROOT, program
from tests.scan.rig import SETUP, detector_table, scan_table, scanned

CONFIG, DETECTOR = scan_table(positions=[20, 60, 100, 140, 180]), detector_table()
NO_LINES = None, None


def ids_in(path):
    return [sample for sample, _ in read_listing(path)]


@pytest.fixture(scope="module")
def visits():
    return scanned(CONFIG, DETECTOR)[1]


@settings(derandomize=True, database=None, deadline=None)
@given(st.sampled_from([".", "..", "../x", "/etc", "batch@1", "я" * 200]) | st.text(min_size=1))
def test_any_id_is_one_plain_folder(sample):
    name = archive.folder_name(sample)
    assert re.fullmatch(r"[\w%~+-][\w%~+.-]{0,254}", name, re.ASCII)
    assert "+" in name or unquote(name) == sample


def test_a_new_scan_moves_the_old_aside_and_filing_twice_changes_nothing(tmp_path):
    def publish(time):
        files = {"result.json": json.dumps({"time": time}).encode(), "spectra/1.spe": time.encode()}
        archive.publish(tmp_path, time, files)

    first, second = "2026-01-01T10:00:00.000Z", "2026-01-01T10:00:00.500Z"
    for time in (first, second, second, first):
        publish(time)
    assert {str(p.relative_to(tmp_path)): p.read_text() for p in tmp_path.rglob("*.spe")} == {
        "spectra/1.spe": second,
        "2026-01-01T100000.000Z/spectra/1.spe": first,
    }
    (tmp_path / "result.json").write_text("spoilt")
    publish("2026-01-02T10:00:00.000Z")
    assert len(list(tmp_path.rglob("*.spe"))) == 3


def test_the_visit_log_resumes_from_the_last_reference_visit_past_a_torn_line(tmp_path, visits):
    visit_log = VisitLog(tmp_path, CONFIG, DETECTOR)
    visit_log.open(fresh=False)
    for visit in visits[:5]:
        visit_log.add(visit, NO_LINES)
    with visit_log.path.open("a") as file:
        file.write('\n{"point":4,"coordi')
    kept, _ = VisitLog(tmp_path, CONFIG, DETECTOR).open(fresh=False)
    assert [visit.point for visit in kept] == [None, 0, 1, None]
    results = [evaluate(CONFIG, 0, each, sample="A", setup=SETUP) for each in (kept, visits[:4])]
    assert results[0] == results[1]


@pytest.mark.parametrize("why", ["fresh", "stale", "changed"])
def test_a_visit_log_that_does_not_apply_is_set_aside(tmp_path, visits, why):
    visit_log = VisitLog(tmp_path, CONFIG, DETECTOR)
    visit_log.open(fresh=False)
    visit_log.add(visits[0], NO_LINES)
    if why == "stale":
        os.utime(visit_log.path, (0, 0))
    config = scan_table() if why == "changed" else CONFIG
    assert VisitLog(tmp_path, config, DETECTOR).open(fresh=why == "fresh")[0] == []
    assert len(list(tmp_path.glob("abandoned-*"))) == 1


def test_an_odd_id_stays_text_in_every_file(tmp_path, visits):
    sample = '=SUM("a",1) $\\bad$ 晶\n'
    result = evaluate(CONFIG, 0, visits, sample=sample, setup=SETUP)
    archive.publish(tmp_path, result["time"], sample_files(result, CONFIG, 0, visits))
    assert json.loads((tmp_path / "result.json").read_bytes()) == result
    with (tmp_path / "points.csv").open(newline="") as file:
        assert [row["sample"] for row in csv.DictReader(file)] == [f"'{sample}"] * 5
    spectra = [daq.read_spectrum(path) for path in sorted((tmp_path / "spectra").iterdir())]
    assert [s.counts.tolist() for s in spectra] == [v.slice.counts.tolist() for v in visits]
    text = subprocess.check_output([program("pdftotext"), tmp_path / "report.pdf", "-"], text=True)
    assert text.count("\f") == 1
    assert "$\\bad$" in text and "PASS" in text


def test_scanning_two_again_leaves_an_interrupted_batch_as_it_was(tmp_path):
    def opened(samples):
        (batch := Batch(Register(tmp_path, CONFIG), Order(samples=list(samples)))).open()
        return batch

    whole = opened("ABCDEFGH")
    whole.folder = whole.folder.rename(tmp_path / "batch@20260101T000000.000Z")
    few = opened("AB")
    assert few.folder != whole.folder
    few.close()
    assert opened("ABCDEFGHIJKLMNOPQRSTUVWXYZ").folder == whole.folder


def test_the_summary_lists_every_sample_however_many_pages_it_takes(tmp_path, visits):
    config = scan_table(positions=CONFIG.positions, limits={"peak_to_peak_percent": 1})
    result = evaluate(config, 0, visits, sample="", setup=SETUP)
    batch, failed = (
        Batch(Register(tmp_path, config), Order()),
        [f"F{number:02}" for number in range(30)],
    )
    for sample in failed:
        batch.add({**result, "sample": sample}, ordered=True)
    batch.add({**result, "sample": "GOOD", "verdict": "pass"}, ordered=True)
    files = batch_files(batch.summary("lab", "s", complete=True), batch.counted, batch.rows)
    text = subprocess.check_output([program("pdftotext"), "-", "-"], input=files["summary.pdf"])
    assert re.findall(r"F\d\d|GOOD", text.decode()) == ["GOOD", *failed]
    assert b"30 FAIL" in text and b"PASS" not in text
    assert text.count(b"\f") == 2
    assert len(files["summary.csv"].splitlines()) == 32


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_is_read_as_a_spreadsheet_saves_it(tmp_path, encoding):
    path = tmp_path / "ids.csv"
    path.write_bytes('Ω-1\r\n\r\n #2 \r\n"3"" dia, cut"'.encode(encoding))
    assert ids_in(path) == ["Ω-1", "#2", '3" dia, cut']


@pytest.mark.parametrize(
    "text",
    [
        "NaI-0001,checked\nNaI-0002\nNaI-0003,crystal",
        "Sample ID\nNaI-0001\nNaI-0002\nNaI-0003",
        "sep=;\nLot 7, March;\n;\nID;Remark\nNaI-0001;a, b\nNaI-0002;\nNaI-0003;\n;",
        "Crystals of lot 7\n\nNaI-0001\n# chipped\nNaI-0002\n#later\nNaI-0003",
        "#\tName\tSample ID\n1\ta\tNaI-0001\n2\tb\tNaI-0002\n3\tc\tNaI-0003",
        'ID,Remark\nNaI-0001,"two\nlines"\nNaI-0002,\nNaI-0003,\nTotal,3',
        "1,NaI-0001\n2,NaI-0002\n3,NaI-0003",
    ],
)
def test_only_the_ids_of_a_list_become_samples(tmp_path, text):
    (tmp_path / "ids.csv").write_text(text)
    assert ids_in(tmp_path / "ids.csv") == ["NaI-0001", "NaI-0002", "NaI-0003"]


@pytest.mark.parametrize("ids", [["standard", "A1", "A2"], ["PWO 1", "PWO 2", "PWO3"], ["1", "2"]])
def test_no_id_is_taken_for_a_title(tmp_path, ids):
    (tmp_path / "ids.txt").write_text("\n".join(ids))
    assert ids_in(tmp_path / "ids.txt") == ids


def test_a_list_gives_operator_lot_and_comment(tmp_path):
    (tmp_path / "ids.csv").write_text("Lot no.;Crystal;Remarks;Operator\n7;A1;chipped;ab\n8;A2\n")
    assert read_listing(tmp_path / "ids.csv") == [
        ("A1", {"lot": "7", "comment": "chipped", "operator": "ab"}),
        ("A2", {"lot": "8", "comment": "", "operator": ""}),
    ]


def test_a_row_without_an_id_is_named(tmp_path):
    (tmp_path / "ids.csv").write_text("ID,lot\nA1,7\n,7\n")
    with pytest.raises(InputError, match="line 3: column 1 holds no sample ID"):
        read_listing(tmp_path / "ids.csv")


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ('stage = { driver = "grbl" }', "stage.address: is required"),
        ('stage = { driver = "grbl", address = "/dev/null", axsi = "X" }', "nearest is 'axis'"),
        ('stage = { driver = "sim", origin = 5, travel = [0, 20] }', "from 15 to 25 mm"),
        ('stage = { driver = "sim", travel = [10, 20] }\nmode = "continuous"', "half a step"),
        ('stage = { driver = "manual" }\nmode = "continuous"', "cannot scan continuously"),
        ('stage = { driver = "sim" }\nlimits = { light_yield_percent = 9 }', "needs a standard"),
        (
            'stage = { driver = "sim" }\nregions.a.range = [0, 12]',
            "regions.a.range .* two positions",
        ),
        ('stage = { driver = "sim" }\nrange = [[0, 30], [0, 30]]', "a range is .lowest"),
        ('stage = { driver = "sim", origin = [1, 2] }', "only for a map"),
        ('stage = { driver = "sim" }\ndrift_line = "pulser"', r"no \[detectors.d.lines.pulser"),
    ],
)
def test_a_scan_that_cannot_work_is_refused_when_it_is_loaded(tmp_path, keys, complaint):
    text = f'[detectors.d]\ndriver = "sim"\n[scans.s]\ndetector = "d"\npositions = [10, 20]\n{keys}'
    with pytest.raises(InputError, match=complaint):
        parse(text, tmp_path / "lab.toml")


@pytest.mark.parametrize("example", ["crystal-scan", "phototriode-test"])
def test_the_examples_pass_their_own_samples(example):
    config = load(ROOT / "config" / f"{example}.toml")
    for scan in config.scans.values():
        detector = config.detectors[scan.detector]
        seeded = {"device": {**detector.device, "seed": 1}}
        result, _, _ = scanned(scan, detector.model_copy(update=seeded), sample="STANDARD")
        assert result["verdict"] == "pass"

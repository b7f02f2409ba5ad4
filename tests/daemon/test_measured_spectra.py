import json
import subprocess

import pytest

from tests.lab import PATIENCE_S, Forked, write_config
from tests.needs import measured_spectra, program


@pytest.mark.parametrize("file", ["nai_cs137.Chn", "hpge_eu152_7cm.Spe"])
def test_a_replayed_spectrum_s_lines_reach_mosquitto_sub(tmp_path, mosquitto, file):
    folder = measured_spectra()
    manifest = json.loads((folder / "manifest.json").read_text())
    entry = next(each for each in manifest if each["file"] == file)
    # Each poll brings a twentieth of the measurement, and the window holds nine tenths.
    table = (
        f'[detectors.d]\ndriver = "replay"\naddress = "{folder / file}"\n'
        "poll_s = 0.1\ninterval_s = 0.2\nwindow_s = 1.8\n"
        f"device = {{ speed = {entry['real_time_s'] / 2}, seed = 1 }}"
    )
    listen = [program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(mosquitto.port)]
    listen += ["-t", "mca/lab/detector/d/peaks", "-C", "12"]
    with Forked(tmp_path, "run", write_config(tmp_path, mosquitto.port, table)):
        heard = subprocess.check_output(listen, timeout=PATIENCE_S)
    peaks = json.loads(heard.splitlines()[-1])["peaks"]
    for line in entry["lines"]:
        nearest = min(peaks, key=lambda peak: abs(peak["position"] - line["channel"]))
        assert nearest["position"] == pytest.approx(line["channel"], abs=line["fwhm_channels"] / 4)
        assert nearest["fwhm"] == pytest.approx(line["fwhm_channels"], rel=0.25)

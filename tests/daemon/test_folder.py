"""The daemon on a folder of saved spectra."""

import signal
from datetime import UTC, datetime, timedelta

from daq.files import read_spectrum, write_spectrum
from daq.spectrum import Spectrum, iso_time
from daq.store.reader import StoreReader
from daq_drivers.sim import SimOptions, Simulator
from tests.lab import Forked, mca_daq, wait_for, write_config

START = datetime(2024, 3, 4, 10, 0, tzinfo=UTC)
TABLE = '[detectors.d]\ndriver = "folder"\naddress = "saved/*.spe"\npoll_s = 0.05\n'
TABLE += "device.settle_s = 0.05"


def test_each_file_is_one_result_through_kills_and_late_arrivals(tmp_path, mosquitto, subscriber):
    simulator, folder = Simulator(SimOptions(seed=1)), tmp_path / "saved"
    folder.mkdir()
    spectra = []
    for number in range(12):
        simulator.gain_factor = 1.0 if number < 8 else 1.03
        drawn, start = simulator.acquire(600), START + timedelta(minutes=10 * number)
        spectra.append(Spectrum(drawn.counts, drawn.live_s, drawn.real_s, start))
    config = write_config(tmp_path, mosquitto.port, TABLE)

    def results():
        return {each["seq"]: each for each in subscriber.on("detector/d/peaks")}

    saved = []
    for numbers in ([2, 0, 1], [3, 4, 6], [7, 8, 9, 10, 11], [5]):
        saved += numbers
        for number in numbers:
            write_spectrum(spectra[number], folder / f"run{20 - number}.spe")
        with Forked(tmp_path, "run", config) as daemon:
            last = len(saved) == len(spectra)
            # A kill comes while a file is still on its way.
            due = len(saved) - (not last)
            wait_for(lambda due=due: len(results()) >= due)
            daemon.stop(signal.SIGTERM if last else signal.SIGKILL)

    ends = [iso_time(START.timestamp() + 600 * (n + 1)) for n in [*range(5), *range(6, 12), 5]]
    assert sorted(each["time"] for each in results().values()) == sorted(ends)
    assert mca_daq("export", config, "d", "--out", tmp_path / "sum.spe").returncode == 0
    total = read_spectrum(tmp_path / "sum.spe")
    assert total.counts.tolist() == sum(each.counts for each in spectra).tolist()
    assert StoreReader(tmp_path / "data").gaps("d") == []
    alarm = next(each.body for each in subscriber.received if "gain-drift" in each.topic)
    assert alarm["time"] == ends[7]
    assert "+3.0" in alarm["message"]

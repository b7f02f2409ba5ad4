import json

import numpy as np
import pytest

from daq.driver import DeviceError, plugins
from daq.files import read_spectra, write_spectrum
from daq.spectrum import Calibration, Spectrum
from daq_drivers.replay import ReplayDriver, ReplayOptions
from tests import needs
from tests.drivers.manual_clock import ManualClock

COUNTS = np.random.default_rng(0).poisson(1000, 512)


@pytest.fixture
async def clock(monkeypatch):
    return ManualClock(monkeypatch)


def save(path, counts=COUNTS, live_s=80.0, real_s=100.0, calibration=None):
    path.parent.mkdir(exist_ok=True)
    write_spectrum(Spectrum(counts, live_s, real_s, calibration=calibration), path)
    return path


async def opened(address, **options):
    driver = ReplayDriver(str(address), ReplayOptions(**{"seed": 1, **options}))
    await driver.open()
    return driver


async def play_out(clock, driver, step_s):
    readouts = []
    while (readout := await clock.read_after(step_s, driver)) is not None:
        readouts.append(readout)
    return readouts


def test_it_is_installed_as_replay():
    assert plugins.load(plugins.DRIVERS, "replay") is ReplayDriver


async def test_counts_come_at_the_recorded_rate_times_the_speed(clock, tmp_path):
    calibration = Calibration((1.0, 2.5))
    driver = await opened(save(tmp_path / "a.spe", calibration=calibration), speed=5)
    for _ in range(9):
        readout = await clock.read_after(2, driver)
        pulls = (readout.counts - 0.1 * COUNTS) / np.sqrt(0.1 * 0.9 * COUNTS)
        assert abs(pulls.mean()) < 4 / np.sqrt(len(COUNTS))
        assert pulls.std() == pytest.approx(1, abs=0.13)
        assert (readout.real_s, readout.live_s) == pytest.approx((10, 8))
        assert not readout.cumulative and not readout.live_estimated
        assert readout.calibration.energy_kev(100) == pytest.approx(251)


@pytest.mark.parametrize("step_s", [0.7, 50, 100, 1e6])
async def test_without_loop_the_readouts_add_up_to_the_files(clock, tmp_path, step_s):
    save(tmp_path / "a.spe")
    save(tmp_path / "b.spe", COUNTS[::-1], 9.0, 10.0)
    driver = await opened(tmp_path / "*.spe", loop=False)
    readouts = await play_out(clock, driver, step_s)
    assert np.array_equal(sum(each.counts for each in readouts), COUNTS + COUNTS[::-1])
    assert sum(each.real_s for each in readouts) == pytest.approx(110)
    assert sum(each.live_s for each in readouts) == pytest.approx(89)
    with pytest.raises(DeviceError, match="has ended"):
        await driver.open()


async def test_it_loops_and_a_high_speed_keeps_every_count(clock, tmp_path):
    driver = await opened(save(tmp_path / "a.spe"), speed=1e6)
    readouts = [await clock.read_after(step_s, driver) for step_s in (2**-15, 1000 - 2**-15)]
    assert np.array_equal(sum(each.counts for each in readouts), 10**7 * COUNTS)
    assert sum(each.live_s for each in readouts) == pytest.approx(8e8)


async def test_files_play_in_the_order_of_their_numbers(clock, tmp_path):
    for number in (10, 1, 2):
        calibration = Calibration((0.0, number / 4))
        save(tmp_path / "day [1]" / f"run{number}.spe", COUNTS * number, calibration=calibration)
    driver = await opened(tmp_path / "day [1]" / "run*.spe")
    for number in (1, 2, 10, 1):
        first, second = [await clock.read_after(50, driver) for _ in range(2)]
        assert np.array_equal(first.counts + second.counts, COUNTS * number)
        assert second.calibration.kev_per_channel(0) == pytest.approx(number / 4)


async def test_reopening_neither_loses_nor_repeats_counts(clock, tmp_path):
    driver = await opened(save(tmp_path / "a[1].spe"))
    first = await clock.read_after(30, driver)
    await driver.close()
    clock.now_s += 30
    await driver.open()
    assert np.array_equal(first.counts + (await clock.read_after(40, driver)).counts, COUNTS)


async def test_only_a_seed_repeats_the_draw(clock, tmp_path):
    path = save(tmp_path / "a.spe")
    drivers = [await opened(path, seed=seed) for seed in (7, 7, 8, None, None)]
    clock.now_s += 10
    draws = [(await driver.read()).counts.tobytes() for driver in drivers]
    assert draws[0] == draws[1]
    assert len(set(draws)) == 4


async def test_a_file_without_times_lasts_untimed_s_and_says_so(clock, tmp_path):
    np.savetxt(tmp_path / "a.txt", COUNTS, fmt="%d")
    readout = await clock.read_after(99, await opened(tmp_path / "a.txt", untimed_s=5, loop=False))
    assert (readout.real_s, readout.live_s, readout.live_estimated) == (5, 5, True)


async def test_short_spectra_are_padded_with_a_warning(clock, tmp_path, caplog):
    save(tmp_path / "a.spe", COUNTS[:500])
    save(tmp_path / "b.spe")
    readout = await clock.read_after(100, await opened(tmp_path / "*"))
    assert readout.counts.tolist() == [*COUNTS[:500], *[0] * 12]
    assert "from 500 to 512 channels" in caplog.text


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent.spe", "absent.spe: No such file"),
        ("absent/*.spe", "no file matches"),
        ("", "it is a folder"),
        ("*.spe", "notes.spe: "),
        ("x" * 300, "too long"),
    ],
)
def test_a_bad_address_is_refused_at_construction(tmp_path, name, message):
    save(tmp_path / "good.spe")
    (tmp_path / "notes.spe").write_text("not a spectrum")
    with pytest.raises(ValueError, match=message):
        ReplayDriver(str(tmp_path / name), ReplayOptions())


async def test_every_measured_file_and_series_plays_exactly(clock):
    folder = needs.measured_spectra()
    addresses = [entry["file"] for entry in json.loads((folder / "manifest.json").read_text())]
    addresses += [f"series/{series.name}/[!m]*" for series in (folder / "series").iterdir()]
    for address in addresses:
        spectra = [each for path in folder.glob(address) for each in read_spectra(path)]
        measured = [each for each in spectra if not each.background]
        step_s = sum(each.real_s or 60 for each in measured) / 3.3
        readouts = await play_out(clock, await opened(folder / address, loop=False), step_s)
        left = sum(each.counts for each in readouts)
        for spectrum in measured:
            left[: len(spectrum.counts)] -= spectrum.counts
        assert len(readouts) == 4 and not left.any(), address

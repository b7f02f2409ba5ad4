import pytest

from daq.driver import DeviceError
from daq.scan.result import evaluate
from tests.scan.rig import SETUP, detector_table, run_virtually, scan_table, simulated_bench

CONFIG = scan_table(mode="continuous", positions=[20, 60, 100, 140, 180])


def visits_with(slowest_speed, known):
    async def scan():
        async with simulated_bench(CONFIG, detector_table()) as bench:
            move = bench.stage.move
            bench.stage.move = lambda to, speed=None: move(to, speed and max(speed, slowest_speed))
            bench.slowest_speed = slowest_speed * known
            return await bench.measure()

    return run_virtually(scan())


def test_a_stage_that_cannot_sweep_slowly_enough_steps(caplog):
    swept, stepped = (
        evaluate(CONFIG, 0.0, visits_with(slowest, known=True), sample="A", setup=SETUP)
        for slowest in (0, 15)
    )
    assert "so it steps" in caplog.text
    errors = [result["points"][2]["response_percent_err"] for result in (stepped, swept)]
    assert errors[0] == pytest.approx(errors[1], rel=0.3)


def test_a_sweep_that_was_faster_than_asked_gives_no_result():
    with pytest.raises(DeviceError, match="moved at 15"):
        visits_with(15, known=False)

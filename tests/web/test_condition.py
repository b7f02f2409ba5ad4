"""Old readings never look current, in any output."""

from daq_drivers.amptek_dp5.emulator import Dp5Emulator
from tests.lab import wait_for
from tests.web.client import daemon_with_web

ONE_SOURCE = {"seed": 1, "speed": 50, "sources": {"Cs-137": 3000}, "background_cps": 0}
TABLE = '[detectors.nai]\ndriver = "amptek-dp5"\npoll_s = 0.1\ninterval_s = 0.2\nwindow_s = 1\n'


def test_a_lost_line_leaves_status_and_metrics_and_the_detector_is_not_ok(tmp_path):
    with (
        Dp5Emulator.serve("udp", ONE_SOURCE) as device,
        daemon_with_web(tmp_path, f'{TABLE}address = "{device.address}"') as lab,
    ):

        def status(condition):
            found = lab.get("/api/status")["detectors"]["nai"]
            return found if found["condition"] == condition else None

        (line,) = wait_for(lambda: (status("watching") or {}).get("lines"))
        device.emulator.simulator.set_source("Cs-137", 0)
        blind = wait_for(lambda: status("blind"))
        assert (blind["lines"], blind["lines_awaited"]) == ({}, [line]) and blind["alarms"]
        assert lab.get("/api/detectors/nai")["lines"][line]["current"] is False
        metrics = lab.ask("/metrics").body.decode()
        assert 'condition="blind"} 1' in metrics and "mca_line_drift_percent{" not in metrics

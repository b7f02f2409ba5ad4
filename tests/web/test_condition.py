"""Old readings never look current, in any output."""

from tests.lab import simulated, wait_for
from tests.web.client import daemon_with_web

SOURCE_LEAVES = 'faults = [{ kind = "no-source", at_s = 150 }]\nbackground_cps = 0'


def test_a_lost_line_leaves_status_and_metrics_and_the_detector_is_not_ok(tmp_path):
    with daemon_with_web(tmp_path, simulated(device=SOURCE_LEAVES)) as lab:

        def status(condition):
            found = lab.get("/api/status")["detectors"]["nai"]
            return found if found["condition"] == condition else None

        (line,) = wait_for(lambda: status("watching"))["lines"]
        blind = wait_for(lambda: status("blind"))
        assert (blind["lines"], blind["lines_awaited"]) == ({}, [line]) and blind["alarms"]
        assert lab.get("/api/detectors/nai")["lines"][line]["current"] is False
        metrics = lab.ask("/metrics").body.decode()
        assert 'condition="blind"} 1' in metrics and "mca_line_drift_percent{" not in metrics

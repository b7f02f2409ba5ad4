import pytest

from tests.lab import simulated, wait_for
from tests.web.client import daemon_with_web


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """Shared, so only `spare` may be commanded. `shifted` is in alarm and `dead` is offline."""
    line = "lines.cs137 = { channel = 226, energy_kev = 661.657 }"
    tables = (
        simulated(more=line)
        + simulated("spare")
        + simulated("shifted", "lines.cs137 = { reference_channel = 238 }")
        + simulated("dead", "alarms.outage_alarm_s = 0", 'faults = [{ kind = "disconnect" }]')
    ).replace("poll_s = 0.05\ninterval_s = 0.1", "poll_s = 0.25\ninterval_s = 0.25")
    with daemon_with_web(tmp_path_factory.mktemp("web"), tables) as client:
        wait_for(lambda: client.get("/api/detectors/nai")["lines"])
        wait_for(lambda: [a["severity"] for a in client.get("/api/alarms")["raised"]] == [2, 2])
        yield client

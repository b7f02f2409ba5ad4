from datetime import UTC, datetime

import numpy as np
import pytest

from daq.spectrum import iso_time


@pytest.mark.parametrize("second", [-86_400, 0, 1_772_323_199, 4_102_444_799])
def test_a_time_is_written_as_datetime_writes_it_even_at_the_edge_of_a_millisecond(second):
    edges = second + np.arange(1, 1001) / 1000
    for time in np.add.outer(edges, np.linspace(-1e-6, 0, 9)).ravel().tolist():
        written = datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")
        assert iso_time(time) == written.replace("+00:00", "Z")

import numpy as np
import pytest

from daq.scan.batch_report import _edges


@pytest.mark.parametrize("values", [[3.0], [3.0, 3.01], [-0.2, 0.1, 0.1, 9.0]])
@pytest.mark.parametrize("limits", [[], [8.0], [8.0, -8.0]])
def test_a_histogram_holds_every_value_in_bars_wide_enough_to_see(values, limits):
    edges = _edges(values, limits)
    assert np.histogram(values, edges)[0].sum() == len(values)
    assert np.diff(edges).min() >= np.ptp([*edges, *limits]) / 50

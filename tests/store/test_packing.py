import numpy as np
import pytest

from daq.store.history import RATE
from daq.store.packing import compress, expand, pack_points, unpack_points


@pytest.mark.parametrize("count", [0, 1, 30])
def test_points_come_back_and_never_grow(count):
    points = np.zeros(count, RATE)
    points["time"], points["counts"] = 1.7e9 + np.arange(count), 6000
    packed = pack_points(points.tobytes(), RATE.itemsize)
    assert unpack_points(packed, RATE.itemsize) == points.tobytes()
    assert len(packed) <= points.nbytes / (2 if count > 1 else 1)


def test_no_flipped_bit_or_lost_end_passes_for_other_content():
    content = bytes(np.random.default_rng(0).poisson(5, 300).tolist())
    packed = compress(content)
    spoilt = [packed[:end] for end in range(len(packed))]
    for bit in range(8 * len(packed)):
        spoilt.append((int.from_bytes(packed) ^ 1 << bit).to_bytes(len(packed)))
    refused = 0
    for each in spoilt:
        try:
            assert expand(each) == content
        except ValueError:
            refused += 1
    assert refused > 0.99 * len(spoilt)

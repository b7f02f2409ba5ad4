"""A short run of the fuzzer in bench/."""

import pytest

from bench.fuzz_devices import TARGETS, fuzz


@pytest.mark.parametrize("name", TARGETS)
def test_no_input_crashes_a_decoder_or_makes_its_buffer_grow(name):
    outcome = fuzz(name, rounds=60, seed=1)
    assert outcome.largest_buffer <= TARGETS[name].buffer_limit
    assert outcome.decoded > 0

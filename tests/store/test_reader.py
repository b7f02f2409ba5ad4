from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from daq.acquisition import Gap
from daq.alarms import Alarm
from daq.errors import InputError
from daq.spectrum import Slice
from daq.store.reader import StoredLine
from tests.store.results import DAY, HOUR, MIDNIGHT, Detector, bare, changed, reading, thin_fully


def test_without_a_store_nothing_is_found_and_nothing_made(reader, data_dir):
    assert reader.spectrum("nai1") is None
    assert reader.detectors() == reader.lines("nai1") == reader.gaps("nai1") == []
    assert len(reader.history("nai1", "cs137", points=10)) == 0
    assert not data_dir.exists()


@pytest.mark.parametrize("age_days", [0, 1, 3])
def test_adjacent_periods_add_up_to_the_whole(store, reader, age_days):
    detector, other = Detector(), Detector("other", channels=16)
    results = detector.results(180, real_s=40)
    for result in results:
        store.commit([other.result(40), result], {})
    thin_fully(store, detector.time + age_days * DAY)

    first_hour = reader.spectrum("nai1", until=MIDNIGHT + HOUR).spectrum
    assert_array_equal(first_hour.counts, sum(each.interval.new.counts for each in results[:90]))
    assert first_hour.calibration.coefficients == (1, 3)
    cut = MIDNIGHT + 1.7 * HOUR + 11
    before, after = reader.spectrum("nai1", until=cut), reader.spectrum("nai1", since=cut)
    assert_array_equal(before.spectrum.counts + after.spectrum.counts, detector.total)
    assert before.end == after.start


def test_the_stabilized_sum_keeps_the_counts_and_their_place(store, reader):
    detector = Detector()
    for _ in range(20):
        store.commit(detector.results(5), {})
    counts = reader.spectrum("nai1", stabilized=True).spectrum.counts
    assert counts.sum() == detector.total.sum()
    assert abs(np.cumsum(counts - detector.stabilized)).max() < 20
    assert abs(np.cumsum(counts - detector.total)).max() > 5000


def test_a_stabilized_sum_has_no_negative_channel(store, reader):
    part = Slice(np.array([0, 0, 90, 0, 0]), 1, 1, MIDNIGHT)
    store.commit([bare("nai1", MIDNIGHT, new=part, stabilized=np.array([0, -5.0, 50, 50, -5]))], {})
    assert reader.spectrum("nai1", stabilized=True).spectrum.counts.tolist() == [0, 0, 45, 45, 0]


def test_a_backlog_is_in_the_sums_but_not_in_the_rates(store, reader):
    result = Detector().result()
    backlog = Slice(np.full(64, 2**40), 500, 600, MIDNIGHT)
    store.commit([changed(result, backlog=[backlog], stabilized=None)], {})
    for stabilized in (False, True):
        total = reader.spectrum("nai1", stabilized=stabilized).spectrum
        assert_array_equal(total.counts, result.interval.new.counts + 2**40)
    assert reader.rates("nai1")["real_s"].tolist() == [5]


def test_different_channel_counts_are_never_added(store, reader):
    coarse, fine = Detector(channels=16), Detector(channels=32)
    store.commit([coarse.result(1), fine.result(2)], {})
    thin_fully(store, MIDNIGHT + 500 * DAY)
    with pytest.raises(InputError, match=r"16 until .*, 32 until"):
        reader.spectrum("nai1")
    assert_array_equal(reader.spectrum("nai1", channels=16).spectrum.counts, coarse.total)
    assert [len(row.spectrum.counts) for row in reader.spectra("nai1", 0, fine.time)] == [32]


def test_fewer_points_keep_means_errors_and_extremes(store, reader):
    results = Detector().results(400)
    spike = reading(results[7].interval.time, 104.0, drift=4.0, severity=2)
    results[7] = changed(results[7], readings=[spike], new=None, window=None, stabilized=None)
    store.commit(results, {})
    every, few = (reader.history("nai1", "cs137", points=limit) for limit in (None, 4))

    assert np.isnan(every["temperature_c"][7])
    assert few["readings"].tolist() == [100] * 4
    assert_allclose(few["position"], every["position"].reshape(4, 100).mean(axis=1))
    assert_allclose(few["position_err"], 0.2 / 10, rtol=1e-6)
    assert few["drift_max_percent"].tolist() == [4, 0, 0, 0]
    assert few["severity"].tolist() == [2, 0, 0, 0]
    assert (few["temperature_c"].tolist(), few["high_voltage_v"][0]) == ([21.5] * 4, 800)
    assert len(reader.history("nai1", "cs137", MIDNIGHT + 50, MIDNIGHT + 100)) == 10


def test_a_reading_of_counts_that_were_stored_before_has_their_temperature(store, reader):
    (result,) = Detector().results(1)
    store.commit([changed(result, new=None, stabilized=None)], {})
    assert reader.history("nai1", "cs137")["temperature_c"].tolist() == [21.5]


def test_a_line_has_its_latest_limits(store, reader):
    first, second = Detector().results(2)
    store.commit([first], {})
    store.commit([changed(second, readings=[replace(second.readings[0], reference=103.0)])], {})
    assert reader.lines("nai1") == [StoredLine("cs137", 661.657, 103, 7, 0.5, 1)]


def test_alarms_and_gaps_come_back_by_detector_and_time(store, reader):
    raised, cleared = (Alarm("rate", None, 2 - n, False, 10.0 + n, "';--") for n in (0, 2))
    disk, gap = Alarm("disk", None, 2, True, 11.0, "full"), Gap(5.0, 9.0, "unplugged")
    store.commit([bare("nai1", 12, alarms=[raised, cleared], gaps=[gap])], {})
    store.commit([bare("", 12, alarms=[disk], gaps=[Gap(1, 2, "bad byte \udcff")])], {})
    assert reader.alarms("nai1") == [("nai1", raised), ("nai1", cleared)]
    assert reader.alarms("nai1", limit=1) == reader.alarms(since=11) == [("nai1", cleared)]
    assert reader.alarms("") == [("", disk)]
    assert (reader.gaps("nai1", 6, 7), reader.gaps("nai1", 9)) == ([gap], [])

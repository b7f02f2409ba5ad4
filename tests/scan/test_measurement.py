"""The scan's counting and arithmetic against the simulator's truth, on simulated time."""

from dataclasses import replace

import numpy as np
import pytest

from daq.errors import InputError, OperationError
from daq.scan.result import Standard, evaluate
from daq.scan.uniformity import Figure
from tests.scan.rig import POSITIONS, SETUP, detector_table, scan_table, scanned

RAMP = {"kind": "ramp", "percent_per_hour": 60}
FLAT = {"tilt_percent": 0, "bow_percent": 0}


def column(result, name):
    return np.array([point[name] for point in result["points"]], float)


def pulls(result, truth):
    return (column(result, "response_percent") - truth) / column(result, "response_percent_err")


def source_off_during(*numbers):
    def after_visit(bench, visits):
        bench.driver.advance()
        bench.driver.simulator.set_source("Cs-137", 0 if len(visits) in numbers else 250)

    return after_visit


@pytest.mark.parametrize("mode", ["step", "continuous"])
def test_drift_is_taken_out_by_default(mode):
    result, _, truth = scanned(scan_table(mode=mode), detector_table(drift=RAMP))
    assert result["drift"][-1]["drift_percent"] > 1.5
    assert np.abs(pulls(result, truth)).max() < 3.5
    assert column(result, "coordinate") == pytest.approx(POSITIONS, abs=2.5)
    assert result["verdict"] == "pass"


def test_without_revisits_drift_passes_for_a_slope_and_the_result_says_so():
    result, _, _ = scanned(scan_table(FLAT, revisit_every=0), detector_table(drift=RAMP))
    assert result["slope_percent_per_unit"] > 5 * result["slope_percent_per_unit_err"]
    assert "drift was not corrected" in result["notes"]


def test_a_pulser_stands_in_for_revisits_while_the_led_line_moves_far():
    stage = {"loss_percent": 70, "top_speed": 1}
    config = scan_table(stage, positions=[0, 0.3, 0.6, 1.5], relative_to=0, drift_line="pulser")
    detector = detector_table(
        512,
        {"pulser": {"channel": 800}},
        preset="phototriode",
        sources={"LED": 200},
        pulser_cps=40,
        drift={"kind": "ramp", "percent_per_hour": 300},
    )
    result, visits, truth = scanned(config, detector)
    assert [visit.point for visit in visits] == [0, 1, 2, 3]
    assert result["drift"][-1]["drift_percent"] > 1
    assert column(result, "response_percent") == pytest.approx(100 * truth / truth[0], abs=0.4)


def test_a_gain_jump_widens_the_errors_and_fails_no_good_crystal():
    jump = {"kind": "step", "percent": 3, "at_s": 55}
    config = scan_table(FLAT, limits={"peak_to_peak_percent": 2})
    result, _, truth = scanned(config, detector_table(drift=jump))
    assert np.abs(pulls(result, truth)).max() < 3.5
    assert result["verdict"] == "marginal"
    assert any("sudden gain change" in note for note in result["notes"])


def test_the_lines_of_cobalt_are_not_confused_when_one_moves_onto_the_other():
    config = scan_table({"tilt_percent": 32, "bow_percent": 0}, positions=[20, 100, 180])
    result, _, truth = scanned(config, detector_table(455, sources={"Co-60": 1000}))
    assert result["points"][1]["position"] == pytest.approx(455, abs=3)
    assert column(result, "response_percent") == pytest.approx(truth, abs=0.5)


def test_no_count_is_taken_in_motion():
    # A move takes far longer than a point, so any of its counts would pull the line inward.
    config = scan_table({"tilt_percent": 20, "top_speed": 2}, positions=[20, 100, 180])
    detector = detector_table(poll_s=5, sources={"Cs-137": 3000})
    result, _, truth = scanned(config, detector)
    assert np.abs(pulls(result, truth)).max() < 3.5
    assert column(result, "real_s") == pytest.approx(5)


def test_counting_ends_at_the_precision_or_at_the_longest_dwell():
    result, _, _ = scanned(scan_table(positions=[20, 180]), detector_table())
    precision = 100 * column(result, "position_err") / column(result, "position")
    assert precision.min() > 0.085 and precision.max() <= 0.1
    hurried = scan_table(positions=[20, 180], precision_percent=0.01, max_dwell_s=6)
    result, _, _ = scanned(hurried, detector_table())
    assert column(result, "real_s") == pytest.approx(6)
    assert "too few counts" in result["notes"][0]


@pytest.mark.parametrize("pulser_cps", [0, 100])
def test_a_lost_line_never_passes_and_no_other_peak_is_taken_for_it(pulser_cps):
    config = scan_table(positions=[20, 100, 180], max_dwell_s=30)
    detector = detector_table(pulser_cps=pulser_cps, pulser_channel=300)
    result, _, _ = scanned(config, detector, source_off_during(1))
    assert result["verdict"] == "marginal"
    assert result["reasons"] == ["at 20 mm: the line was not found"]
    assert [point["reliable"] for point in result["points"]] == [False, True, True]


def test_a_lost_reference_is_bridged_but_the_last_one_is_needed():
    config = scan_table(positions=[20, 60, 100, 140, 180], max_dwell_s=15)
    assert scanned(config, detector_table(), source_off_during(3))[0]["verdict"] == "pass"
    result, _, _ = scanned(config, detector_table(), source_off_during(6))
    assert result["verdict"] == "marginal"
    assert result["reasons"][0].startswith("at 140, 180 mm: the drift is unknown")


def test_a_short_outage_is_waited_out_and_a_long_one_ends_the_scan():
    config, fault = scan_table(positions=[20, 180]), {"kind": "disconnect", "at_s": 12}
    assert scanned(config, detector_table(faults=fault | {"duration_s": 8}))[0]["verdict"] == "pass"
    with pytest.raises(OperationError, match="has sent nothing"):
        scanned(config, detector_table(faults=fault))


class TestJudging:
    @pytest.fixture(scope="class")
    @staticmethod
    def measured():
        return scanned(scan_table(), detector_table())

    @staticmethod
    def judged(visits, zero_channel=0, standard=None, **keys):
        config = scan_table(standard="S", **keys)
        return evaluate(config, zero_channel, visits, sample="A", setup=SETUP, standard=standard)

    @pytest.mark.parametrize(
        "name",
        ["peak_to_peak_percent", "rms_percent", "slope_percent_per_unit", "resolution_percent"],
    )
    def test_a_limit_within_the_error_is_marginal(self, measured, name):
        result, visits, _ = measured
        limits = (result[name] + n * result[f"{name}_err"] for n in (-1.1, -0.9, 0.9, 1.1))
        verdicts = [self.judged(visits, limits={name: limit})["verdict"] for limit in limits]
        assert verdicts == ["fail", "marginal", "marginal", "pass"]

    def test_light_yield_needs_a_standard_and_has_a_lower_limit(self, measured):
        result, visits, _ = measured
        standard = Standard(0.0, Figure(result["pulse_height"] / 0.9, 0.1), change=0.02)
        judged = self.judged(visits, standard=standard, limits={"light_yield_percent": 95})
        assert judged["light_yield_percent"] == pytest.approx(90)
        assert judged["light_yield_percent_err"] == pytest.approx(1.8, abs=0.02)
        assert judged["verdict"] == "fail"
        assert self.judged(visits, limits={"light_yield_percent": 5})["verdict"] == "marginal"

    def test_the_figures_keep_to_the_range(self, measured):
        _, visits, truth = measured
        judged = self.judged(visits, range=[60, 140])
        assert judged["peak_to_peak_percent"] == pytest.approx(np.ptp(truth[2:7]), abs=0.45)
        assert column(judged, "response_percent")[2:7].mean() == pytest.approx(100)

    def test_changes_are_taken_from_the_zero_channel(self, measured):
        result, visits, _ = measured
        halved = self.judged(visits, zero_channel=result["pulse_height"] / 2)
        assert halved["rms_percent"] == pytest.approx(2 * result["rms_percent"], rel=0.01)

    def test_an_untrusted_fit_never_passes(self, measured):
        visits = list(measured[1])
        visits[1] = replace(visits[1], problem="the fit cannot be trusted")
        assert self.judged(visits)["verdict"] == "marginal"


def test_noise_alone_gives_no_rms_and_fails_nothing():
    config = scan_table(FLAT, limits={"peak_to_peak_percent": 0.01})
    result, _, _ = scanned(config, detector_table())
    assert result["rms_percent"] < np.std(column(result, "response_percent"))
    assert result["rms_percent"] < 2 * result["rms_percent_err"]
    assert result["noise_floor_percent"] == pytest.approx(0.33, abs=0.04)
    assert result["verdict"] == "marginal"


def test_a_line_with_a_neighbour_keeps_honest_errors_at_few_counts():
    detector = detector_table(400, sources={"Co-60": 500}, seed=3)
    result, _, truth = scanned(scan_table({"tilt_percent": 12}), detector)
    assert np.abs(pulls(result, truth)).max() < 3.5


def test_a_weak_line_in_the_sources_place_does_not_pass():
    config = scan_table(positions=[20, 180], max_dwell_s=2, limits={"peak_to_peak_percent": 8})
    result, _, _ = scanned(config, detector_table(sources={"Cs-137": 50}, background_cps=20))
    assert result["verdict"] == "marginal"
    assert "too weak to be trusted" in result["reasons"][0]


def test_a_line_that_is_plainly_elsewhere_stops_the_scan_at_its_first_point():
    detector = detector_table(662, sources={"Cs-137": 3000})
    with pytest.raises(InputError, match=r"strongest peak is at channel 2\d\d; 662 looks like keV"):
        scanned(scan_table(), detector, lambda bench, visits: pytest.fail("a point was kept"))


def test_a_line_is_not_measured_on_a_peak_of_another_energy():
    line = {"line": {"channel": 400, "energy_kev": 661.657}}
    detector = detector_table(lines=line, sources={"Co-60": 3000}, calibrated=False)
    with pytest.raises(InputError, match="line line has not been found"):
        scanned(scan_table(max_dwell_s=10), detector)

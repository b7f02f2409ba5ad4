"""Each tuned kernel against a plain float64 version of itself."""

import dataclasses
import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import optimize, special

from daq.analysis import LineShape, fit_curves, fit_line
from daq.analysis.kernels.lanes import LANES, load, store
from daq.analysis.kernels.markov import PAD, jump_odds, screen
from daq.analysis.kernels.model import MAX_PARAMETERS, WORKSPACE
from daq.analysis.kernels.solver import solve, variance_of
from daq.analysis.kernels.special import NORMAL_PEAK, exp, log, mills_ratio
from daq_drivers.sim import SimOptions, Simulator
from tests.analysis.synthetic import core, low_step, low_tail
from tests.needs import ROOT


@numba.njit
def special_functions(x):
    return exp(x), log(abs(x)), mills_ratio(abs(x))


@numba.njit
def chain_of(level, scratch, odds, scores):
    jump_odds(level, len(level) - 2 * PAD, scratch, odds)
    screen(level, len(level) - 2 * PAD, scores)


@numba.njit
def in_lanes(x, values):
    for first in range(0, len(x), LANES):
        for row, value in enumerate(special_functions(load(x, first))):
            store(values[row], first, value)


@numba.njit
def solved(works, size):
    solve(works[0], size)
    return [variance_of(works[0], a) for a in range(size)]


@pytest.mark.parametrize("size", [3, 7, 8, 19, MAX_PARAMETERS])
def test_the_solver_holds_a_parameter_at_its_bound_and_fits_the_others(size):
    random = np.random.default_rng(size)
    design = random.normal(size=(200, size)) * np.geomspace(1e-4, 1e4, size)
    measured, held = random.normal(size=200), size // 2
    bound = np.linalg.lstsq(design, measured)[0][held] / 2
    works = np.zeros(1, WORKSPACE)
    works["hessian"][0, :size, :size] = np.tril(design.T @ design)
    works["gradient"][0, :size] = design.T @ measured
    works["lowest"], works["highest"] = -np.inf, np.inf
    works["highest" if bound > 0 else "lowest"][0, held] = bound
    variances = solved(works, size)

    free = np.delete(design, held, axis=1)
    best = np.linalg.lstsq(free, measured - bound * design[:, held])[0]
    assert works["update"][0, :size] == pytest.approx(np.insert(best, held, bound), rel=1e-5)
    assert np.delete(variances, held) == pytest.approx(np.linalg.inv(free.T @ free).diagonal())


def test_polynomial_functions_match_the_library():
    x = np.random.default_rng(0).normal(0, 1, 2000) * np.geomspace(1e-6, 30, 2000)
    exps, logs, ratios = np.array([special_functions(each) for each in x]).T
    in_lanes(x, values := np.empty((3, len(x))))
    assert values == pytest.approx(np.array([exps, logs, ratios]), rel=1e-12)
    assert exps == pytest.approx(np.exp(x), rel=1e-8, abs=0)
    assert logs == pytest.approx(np.log(abs(x)), rel=1e-10)
    beyond = ratios * NORMAL_PEAK * np.exp(-x * x / 2)
    assert beyond == pytest.approx(special.ndtr(-abs(x)), abs=1e-7)


@pytest.mark.parametrize("level", [0.3, 30, 3000])
def test_the_chain_in_float32_matches_equation_2(level):
    mean = level * (np.linspace(2, 1, 300) + core(300, 140, 3))
    n = np.random.default_rng(1).poisson(mean).astype(float)
    rows = np.zeros((6, len(n)), np.float32)
    chain_of(n.astype(np.float32), rows[:4], rows[4], rows[5])

    net, i = n - np.convolve(n, np.ones(11) / 11, "same"), np.arange(PAD, len(n) - PAD)

    def weight(k):
        return np.exp((net[i + k] - net[i]) / np.sqrt(n[i + k] + n[i] + 0.5))

    odds = sum(map(weight, (1, 2, 3))) / sum(map(weight, (-1, -2, -3)))
    assert rows[4, i] == pytest.approx(odds, rel=1e-3)

    left, right = (sum(n[i + side * k] for k in range(3, 7)) + 0.5 for side in (-1, 1))
    centre, expected = n[i - 1] + n[i] + n[i + 1] + 0.375, 0.75 * np.sqrt(left * right)
    scores = 2 * (np.sqrt(centre) - np.sqrt(expected)) / np.sqrt(1.375)
    assert rows[5, i] == pytest.approx(scores, abs=1e-3)


@pytest.mark.parametrize("fwhm", [1.8, 4.0, 9.0])
def test_the_fit_and_its_errors_match_a_general_minimiser(fwhm):
    shape = LineShape(below=30, above=30, tail=0.1, tail_length=0.7, shelf=0.004)
    x = np.linspace(-1, 1, 50)

    def mean(position, width, area, level, slope):
        peak = 0.9 * core(50, position, width) + 0.1 * low_tail(50, position, width, 0.7)
        return area * (peak + 0.004 * low_step(50, position, width)) + np.exp(level + slope * x)

    truth = [24.3, fwhm, 20_000, 4, -0.5]
    counts = np.random.default_rng(2).poisson(mean(*truth))

    def deviations(parameters):
        expected = mean(*parameters)
        return np.sign(counts - expected) * np.sqrt(2 * special.kl_div(counts, expected))

    best = optimize.least_squares(deviations, truth, x_scale="jac")
    errors = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())[:3]
    peak = fit_line(np.pad(counts, 1), 25, fwhm, shape)
    found = np.array([peak.position - 1, peak.fwhm, peak.area])
    assert (found - best.x[:3]) / errors == pytest.approx([0, 0, 0], abs=0.1)
    assert [peak.position_err, peak.fwhm_err, peak.area_err] == pytest.approx(errors, rel=0.03)


def test_the_interpreter_gives_what_the_compiler_does(tmp_path):
    counts = Simulator(SimOptions(seed=3, channels=512, missing_every=32)).acquire(20).counts
    np.save(tmp_path / "counts.npy", counts)
    script = (
        "import dataclasses, json, sys, numpy as np, daq.analysis as a\n"
        "counts = np.load(sys.argv[1])\n"
        "peaks = [peak for curve in a.fit_curves(counts) for peak in curve.peaks]\n"
        "peaks.append(a.fit_line(counts, 113, 8))\n"
        "print(json.dumps([dataclasses.astuple(peak) for peak in peaks]))"
    )
    command = [sys.executable, "-W", "error", "-c", script, tmp_path / "counts.npy"]
    printed = subprocess.check_output(command, env={**os.environ, "NUMBA_DISABLE_JIT": "1"})
    peaks = [peak for curve in fit_curves(counts) for peak in curve.peaks]
    compiled = [dataclasses.astuple(peak) for peak in (*peaks, fit_line(counts, 113, 8))]
    assert len(compiled) > 2
    assert np.array(json.loads(printed)) == pytest.approx(np.array(compiled), rel=1e-3)


@pytest.fixture
def run_kernel(tmp_path):
    """Runs a kernel that calls one in another file, in a fresh process."""
    (tmp_path / "caller.py").write_text(
        "from daq.analysis.jit import kernel\nfrom callee import value\n"
        "@kernel\ndef call():\n    return value()\nprint(call())\n"
    )

    def run(value, **environment):
        (tmp_path / "callee.py").write_text(
            f"from daq.analysis.jit import inner\n@inner\ndef value():\n    return {value}\n"
        )
        environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
        command = [sys.executable, "-B", tmp_path / "caller.py"]
        return int(subprocess.check_output(command, env=environment))

    return run


def test_a_changed_callee_is_not_served_from_the_cache(run_kernel, tmp_path):
    cache = tmp_path / "cache"
    assert run_kernel(1, NUMBA_CACHE_DIR=str(cache)) == 1
    assert list(cache.rglob("*.nbc"))
    assert run_kernel(2, NUMBA_CACHE_DIR=str(cache)) == 2


def test_kernels_run_where_no_cache_can_be_written(run_kernel, tmp_path):
    blocked = tmp_path / "__pycache__"
    blocked.touch()
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked))
    assert run_kernel(3, **places) == 3

import math

import numpy as np
import pytest

from daq.analysis import log_invariant, quick_fit


def transition_matrix(counts, weights):
    """Eq. 1 and 2, term by term."""
    n = len(counts)
    matrix = np.zeros((n, n))
    for i in range(n):
        for direction in (-1, 1):
            for k, weight in enumerate(weights, start=1):
                j = i + direction * k
                if 0 <= j < n:
                    both = counts[i] + counts[j]
                    exponent = (counts[j] - counts[i]) / math.sqrt(both) if both else 0
                    matrix[i, i + direction] += math.exp(weight * exponent)
    return matrix / matrix.sum(axis=1, keepdims=True)


def gaussian(channels, position, sigma, amplitude):
    return amplitude * np.exp(-0.5 * ((np.arange(channels) - position) / sigma) ** 2)


@pytest.mark.parametrize("weights", [[1], [1, 1, 1], [1, 0.5, 0.25, 2, -1]])
@pytest.mark.parametrize("background", [0.2, 20])
def test_u_is_the_left_eigenvector_of_p(weights, background):
    counts = np.random.default_rng(1).poisson(background + gaussian(40, 22, 3, 15))
    values, vectors = np.linalg.eig(transition_matrix(counts, weights).T)
    expected = vectors[:, np.argmax(values.real)].real
    u = np.exp(log_invariant(counts, len(weights), weights))
    assert u == pytest.approx(expected / expected.sum(), abs=1e-9)


def test_u_is_where_the_jumping_ball_spends_its_time():
    random = np.random.default_rng(2)
    counts = random.poisson(6 + gaussian(24, 11, 2.5, 10))
    upward = np.append(transition_matrix(counts, [1, 1, 1]).diagonal(1), 0)
    balls, visits = random.integers(0, 24, 4000), np.zeros(24)
    for jump in range(3000):
        balls += np.where(random.random(len(balls)) < upward[balls], 1, -1)
        if jump >= 2000:
            visits += np.bincount(balls, minlength=24)
    assert visits / visits.sum() == pytest.approx(np.exp(log_invariant(counts)), abs=0.005)


def test_u_sums_to_one_where_the_product_would_overflow():
    log_u = log_invariant(100 + gaussian(200, 90, 8, 1e9))
    assert np.ptp(log_u) > 4000
    assert np.exp(log_u).sum() == pytest.approx(1)
    assert np.argmax(log_u) == 90


@pytest.mark.parametrize(
    ("counts", "u"), [([], []), ([7], [1]), ([0, 9], [0.5, 0.5]), ([0, 0, 0], [0.25, 0.5, 0.25])]
)
def test_u_of_the_smallest_spectra(counts, u):
    assert np.exp(log_invariant(counts)) == pytest.approx(u)


@pytest.mark.parametrize(
    "options", [{"m": 0}, {"m": 1.5}, {"weights": [1, 1]}, {"weights": [1, 1, math.nan]}]
)
def test_bad_constants_are_refused(options):
    with pytest.raises(ValueError, match="must be"):
        log_invariant([1, 2, 3], **options)


def test_quick_fit_is_exact_on_a_gaussian():
    fit = quick_fit(gaussian(100, 48.3, 4.2, 900), 38, 57)
    assert (fit.position, fit.sigma, fit.amplitude) == pytest.approx((48.3, 4.2, 900))


def test_quick_fit_follows_equations_5_to_9():
    n = np.random.default_rng(3).poisson(gaussian(60, 30.4, 4, 800)).astype(float)
    first, last, m = 21, 39, 12
    i = np.arange(first + 1, last - m + 1)
    s = np.log(n[i] / n[i + m]) - np.log(n[i - 1] / n[i + m - 1])
    weight = 1 / (1 / n[i] + 1 / n[i + m] + 1 / n[i - 1] + 1 / n[i + m - 1])
    sigma = math.sqrt(m / np.average(s, weights=weight))
    sigma_err = sigma**3 / (2 * m) / math.sqrt(weight.sum())
    p = np.log(n[i] / n[i + m])
    variance = 4 * sigma_err**2 * p**2 + sigma**2 * (1 / n[i] + 1 / n[i + m])
    position = np.average(i - sigma**2 / m * p + m / 2, weights=1 / variance)
    i = np.arange(first, last + 1)
    z = (i - position) / sigma
    variance = 1 / n[i] + (sigma_err / sigma) ** 2 * z**4
    amplitude = math.exp(np.average(np.log(n[i]) + z**2 / 2, weights=1 / variance))

    fit = quick_fit(n, first, last)
    assert (fit.position, fit.sigma, fit.sigma_err, fit.amplitude) == pytest.approx(
        (position, sigma, sigma_err, amplitude)
    )


def test_quick_fit_leaves_out_an_empty_channel():
    counts = gaussian(100, 50, 5, 900)
    counts[42] = 0
    assert quick_fit(counts, 40, 60).sigma == pytest.approx(5)


def test_quick_fit_of_a_valley_is_nan():
    assert math.isnan(quick_fit([9, 4, 2, 1, 2, 4, 9], 0, 6).sigma)


@pytest.mark.parametrize(("first", "last"), [(-1, 5), (3, 4), (5, 2), (2, 10), (1.5, 8)])
def test_quick_fit_refuses_a_bad_range(first, last):
    with pytest.raises(ValueError, match="not"):
        quick_fit(np.ones(10), first, last)

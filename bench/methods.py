"""Other peak searches, for comparison. Each takes counts and a FWHM, and returns places and scores.

The first five are those that the introduction of Silagadze's paper reviews.
"""

import numpy as np
from scipy import ndimage, signal
from silx.math.fit import peak_search

from tests.analysis.synthetic import FWHM_PER_SIGMA


def _offsets(fwhm):
    """Three widths each side, in sigmas."""
    reach = round(3 * fwhm)
    return np.arange(-reach, reach + 1) * FWHM_PER_SIGMA / fwhm


def _filtered(counts, weights):
    """In standard deviations."""
    variance = ndimage.correlate1d(counts + 1, weights**2, mode="nearest")
    return ndimage.correlate1d(counts, weights, mode="nearest") / np.sqrt(variance)


def _maxima(scores, fwhm):
    places = signal.find_peaks(scores, height=1, distance=max(fwhm, 1))[0]
    return places, scores[places]


def second_difference(counts, fwhm):
    """Mariscotti's: summed five times over 0.6 FWHM."""
    weights, box = np.array([-1.0, 2, -1]), np.ones(2 * round(0.3 * fwhm - 0.5) + 1)
    for _ in range(5):
        weights = np.convolve(weights, box)
    return _maxima(_filtered(counts, weights), fwhm)


def gaussian_second_derivative(counts, fwhm):
    z = _offsets(fwhm) / 1.6  # a filter wider than the peak is more sensitive
    weights = (1 - z * z) * np.exp(-z * z / 2)
    return _maxima(_filtered(counts, weights - weights.mean()), fwhm)


def first_derivative(counts, fwhm):
    """A change of sign, scored by how far the slope swings."""
    z, reach = _offsets(fwhm), round(0.6 * fwhm)
    slope = _filtered(counts, z * np.exp(-z * z / 2))
    places = np.flatnonzero((slope[:-1] > 0) & (slope[1:] <= 0))
    swing = slope.take(places - reach, mode="clip") - slope.take(places + 1 + reach, mode="clip")
    return places + 0.5, swing


def five_point_smoothing(counts, fwhm):
    """Two rises and two falls, in bins of a third of a FWHM, scored by the height of the top."""
    size = max(round(fwhm / 3), 1)
    binned = counts[: len(counts) // size * size].reshape(-1, size).sum(axis=1)
    smooth = np.convolve(binned, np.array([1, 2, 3, 2, 1]) / 9, "same")
    rises, i = np.diff(smooth) > 0, np.arange(7, len(smooth) - 7)
    i = i[rises[i - 2] & rises[i - 1] & ~rises[i] & ~rises[i + 1]]
    heights = smooth[i] - (smooth[i - 4] + smooth[i + 4]) / 2
    return (i + 0.5) * size - 0.5, heights / np.sqrt(smooth[i] + 1)


def sliding_gaussian_fit(counts, fwhm):
    """The amplitude of a Gaussian on a constant, by least squares."""
    gaussian = np.exp(-(_offsets(fwhm) ** 2) / 2)
    return _maxima(_filtered(counts, gaussian - gaussian.mean()), fwhm)


def scipy_find_peaks(counts, fwhm):
    """Prominence, after smoothing and with the noise made uniform."""
    smooth = 2 * np.sqrt(ndimage.gaussian_filter1d(counts, fwhm / FWHM_PER_SIGMA) * fwhm)
    places, found = signal.find_peaks(smooth, prominence=0.5, wlen=4 * fwhm)
    return places, found["prominences"]


def silx_peak_search(counts, fwhm):
    found = np.reshape(peak_search(counts, fwhm, sensitivity=2.5, relevance_info=True), (-1, 2))
    return found[:, 0], found[:, 1]


METHODS = {
    "Mariscotti's second difference": second_difference,
    "Gaussian second derivative": gaussian_second_derivative,
    "smoothed first derivative": first_derivative,
    "five-point smoothing": five_point_smoothing,
    "sliding Gaussian fit": sliding_gaussian_fit,
    "scipy `find_peaks`": scipy_find_peaks,
    "silx `peak_search`": silx_peak_search,
}

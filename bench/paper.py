"""Redraws the situations of the three figures in Silagadze's paper, for docs/algorithm.md."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from daq.analysis import log_invariant

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "images" / "invariant.png"
CHANNELS, POSITION, SIGMA = np.arange(100), 55, 4.0


def main():
    random, peak = np.random.default_rng(0), np.exp(-0.5 * ((CHANNELS - POSITION) / SIGMA) ** 2)
    background = np.exp(-CHANNELS / 150)
    situations = {
        "1. A lone peak": 500 * peak,
        "2. A peak on background": 300 * peak + 400 * background,
        "3. Low statistics": 12 * peak + 4 * background,
    }
    figure, found = Figure(figsize=(10, 4.8), layout="constrained"), True
    columns = figure.subplots(2, 3, sharex=True).T
    for (title, mean), (upper, lower) in zip(situations.items(), columns, strict=True):
        counts = random.poisson(mean)
        u = np.exp(log_invariant(counts))
        found &= abs(u @ CHANNELS - POSITION) < SIGMA / 2
        upper.step(CHANNELS, counts, where="mid", color="0.25", linewidth=1)
        upper.set(title=title, ylim=(0, None))
        lower.step(CHANNELS, u, where="mid", linewidth=1)
        lower.set(xlabel="channel", yscale="linear" if mean.min() < 1e-3 else "log")
    columns[0][0].set_ylabel("counts")
    columns[0][1].set_ylabel("u, with m = 3")
    figure.savefig(PICTURE, dpi=90)
    print(PICTURE)
    return int(not found)


if __name__ == "__main__":
    sys.exit(main())

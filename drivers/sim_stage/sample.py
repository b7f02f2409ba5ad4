"""The truth about a simulated crystal or phototriode."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from daq.driver import StageOptions


class SimStageOptions(StageOptions):
    """The detector's preset decides whether the sample is a crystal or a phototriode."""

    top_speed: float = Field(default=200.0, gt=0, le=1e9)
    """In units a second."""
    length: float = Field(default=200.0, gt=0, le=1e9)
    """Of the crystal, which starts at coordinate 0."""
    tilt_percent: float = Field(default=4.0, ge=-50, le=50)
    """How much more light the crystal's far end gives than its near end."""
    bow_percent: float = Field(default=1.0, ge=-50, le=50)
    """How much more its middle gives than the mean of its ends."""
    tilt_y_percent: float = Field(default=-2.0, ge=-50, le=50)
    """On a map, the same along y, over the same length."""
    loss_percent: float = Field(default=15.0, ge=0, le=90)
    """The share of its gain that the phototriode loses in a very strong field."""
    half_loss_at: float = Field(default=0.5, gt=0, le=1e9)
    """The field at which it has lost half of that."""
    spread_percent: float = Field(default=0.0, ge=0, le=10)
    """The standard deviation of tilt, loss and light yield from sample to sample."""
    seed: int = Field(default=0, ge=0)
    """With a sample's ID, it fixes that sample."""


@dataclass(frozen=True, slots=True)
class Crystal:
    length: float
    tilt_percent: float
    bow_percent: float
    light_yield: float = 1.0

    def response(self, coordinate: float) -> float:
        along = min(max(coordinate / self.length, 0.0), 1.0) - 0.5
        change_percent = self.tilt_percent * along - self.bow_percent * 4 * along**2
        return self.light_yield * math.exp(change_percent / 100)


@dataclass(frozen=True, slots=True)
class Phototriode:
    loss_percent: float
    half_loss_at: float
    light_yield: float = 1.0

    def response(self, coordinate: float) -> float:
        saturation = coordinate**2 / (coordinate**2 + self.half_loss_at**2)
        return self.light_yield * (1 - self.loss_percent / 100 * saturation)


@dataclass(frozen=True, slots=True)
class Face:
    """A crystal's face or a photocathode, for a map."""

    length: float
    tilt_percent: float
    tilt_y_percent: float
    bow_percent: float
    light_yield: float = 1.0

    def response(self, coordinate: tuple[float, float]) -> float:
        u, v = (min(max(at / self.length, -1.0), 1.0) - 0.5 for at in coordinate)
        tilts = self.tilt_percent * u + self.tilt_y_percent * v
        return self.light_yield * math.exp((tilts - self.bow_percent * 4 * (u**2 + v**2)) / 100)


def draw(options: SimStageOptions, sample: str, phototriode: bool, is_map: bool = False) -> Any:
    """The same sample whenever its ID is the same."""
    identity = int.from_bytes(hashlib.sha256(sample.encode()).digest()[:8])
    random = np.random.default_rng([options.seed, identity])
    shape, bow, light = random.normal(0, options.spread_percent, 3).tolist()
    light_yield = math.exp(light / 100)
    tilt_percent, bow_percent = options.tilt_percent + shape, options.bow_percent + bow / 4
    if is_map:
        tilt_y_percent = options.tilt_y_percent + random.normal(0, options.spread_percent)
        return Face(options.length, tilt_percent, tilt_y_percent, bow_percent, light_yield)
    if phototriode:
        loss_percent = min(max(options.loss_percent + shape, 0.0), 95.0)
        return Phototriode(loss_percent, options.half_loss_at, light_yield)
    return Crystal(options.length, tilt_percent, bow_percent, light_yield)

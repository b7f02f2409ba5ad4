"""The kinds of detector, with figures typical of each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

from daq.spectrum import Doubles

from .sources import LED, LED_KEV

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))

Energy = TypeVar("Energy", float, Doubles)


@dataclass(frozen=True, slots=True, kw_only=True)
class Detector:
    """All that shapes a spectrum before the electronics. Equal detectors share their tables."""

    resolution_percent: float
    reference_kev: float = 661.657
    variance_shares: tuple[float, float, float]
    """Of noise, counting statistics and non-uniformity, at the reference energy."""
    half_absorbed_kev: float
    """The energy at which half of the detected photons end in the photopeak."""
    window_kev: float
    """Below this energy the housing stops most photons."""
    tail_percent: float = 0.0
    high_tail_percent: float = 0.0
    shield_x_ray_percent: float = 0.0
    photoelectrons: float | None = None
    sees_gammas: bool = True
    """If not, the background is dark noise and the channels have no energy calibration."""
    cells_per_sigma: int = 32
    """How finely lines are tabulated. 32 cells widen one by 0.004 %."""

    def sigma_kev(self, energy_kev: Energy) -> Energy:
        noise, statistics, non_uniformity = self.variance_shares
        ratio = energy_kev / self.reference_kev
        at_reference = self.resolution_percent / 100 * self.reference_kev / FWHM_PER_SIGMA
        sigma: Energy = (
            at_reference * (noise + statistics * ratio + non_uniformity * ratio**2) ** 0.5
        )
        return sigma

    def efficiency(self, energy_kev: float) -> float:
        """The chance that a photon interacts at all."""
        transmitted = math.exp(-((self.window_kev / energy_kev) ** 3))
        return transmitted * (0.55 + 0.45 / (1 + (energy_kev / 500) ** 2))

    def photofraction(self, energy_kev: float) -> float:
        return 1 / (1 + math.pow(energy_kev / self.half_absorbed_kev, 1.2))


@dataclass(frozen=True, slots=True, kw_only=True)
class Preset:
    model: str
    detector: Detector
    threshold_kev: float
    channels: int
    sources: Mapping[str, float]
    background_cps: float
    dead_time_us: float


PRESETS = {
    "nai": Preset(
        model="Simulated NaI(Tl)",
        detector=Detector(
            resolution_percent=7.0,
            variance_shares=(0.002, 0.85, 0.148),
            half_absorbed_kev=700.0,
            window_kev=20.0,
        ),
        threshold_kev=15.0,
        channels=1024,
        sources={"Cs-137": 3000.0},
        background_cps=100.0,
        dead_time_us=5.0,
    ),
    "hpge": Preset(
        model="Simulated HPGe",
        detector=Detector(
            resolution_percent=0.21,
            variance_shares=(0.37, 0.58, 0.05),
            half_absorbed_kev=300.0,
            window_kev=45.0,
        ),
        threshold_kev=15.0,
        channels=8192,
        sources={"Ba-133": 700.0, "Cs-137": 600.0, "Co-60": 1700.0},
        background_cps=30.0,
        dead_time_us=15.0,
    ),
    "phototriode": Preset(
        model="Simulated phototriode",
        detector=Detector(
            resolution_percent=6.0,
            reference_kev=LED_KEV,
            variance_shares=(0.5, 0.45, 0.05),
            half_absorbed_kev=700.0,
            window_kev=20.0,
            sees_gammas=False,
        ),
        threshold_kev=100.0,
        channels=1024,
        sources={LED: 1000.0},
        background_cps=200.0,
        dead_time_us=10.0,
    ),
}

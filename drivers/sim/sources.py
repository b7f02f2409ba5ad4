"""What each source emits: the main lines of the evaluated decay data (DDEP, ENSDF), rounded."""

from difflib import get_close_matches

LED = "LED"
LED_KEV = 1500.0
"""The energy that would give as much light as one flash."""
ANNIHILATION_KEV = 510.999

Emissions = tuple[tuple[float, float], ...]
"""Pairs of energy in keV and photons per 100 decays."""

# fmt: off
NUCLIDES: dict[str, Emissions] = {
    "Am-241": ((26.345, 2.3), (59.541, 35.9)),
    "Ba-133": (
        (30.85, 96.0), (35.1, 22.6), (53.162, 2.1), (79.614, 2.6), (80.998, 33.3),
        (276.399, 7.1), (302.851, 18.3), (356.013, 62.1), (383.849, 8.9),
    ),
    "Bi-207": ((72.805, 21.7), (74.969, 36.5), (569.698, 97.8), (1063.656, 74.6), (1770.228, 6.9)),
    "Cd-109": ((22.1, 84.0), (25.0, 17.8), (88.034, 3.7)),
    "Co-57": ((122.061, 85.5), (136.474, 10.7)),
    "Co-60": ((1173.228, 99.9), (1332.492, 100.0)),
    "Cs-134": (
        (563.246, 8.3), (569.33, 15.4), (604.72, 97.6), (795.86, 85.5), (801.95, 8.7),
        (1365.19, 3.0),
    ),
    "Cs-137": ((32.06, 5.5), (36.5, 1.3), (661.657, 85.0)),
    "Eu-152": (
        (39.9, 58.5), (45.6, 14.8), (121.782, 28.4), (244.697, 7.6), (344.279, 26.6),
        (411.117, 2.2), (443.965, 3.1), (778.905, 13.0), (867.38, 4.2), (964.079, 14.5),
        (1085.837, 10.1), (1089.737, 1.7), (1112.076, 13.4), (1212.948, 1.4), (1299.142, 1.6),
        (1408.013, 20.9),
    ),
    "I-131": ((80.185, 2.6), (284.305, 6.1), (364.489, 81.2), (636.989, 7.1), (722.911, 1.8)),
    "K-40": ((1460.822, 10.6),),
    "Mn-54": ((834.848, 100.0),),
    "Na-22": ((ANNIHILATION_KEV, 180.7), (1274.537, 99.9)),
    # These two stand for their whole chains, in equilibrium.
    "Ra-226": (
        (186.211, 3.6), (241.997, 7.3), (295.224, 18.4), (351.932, 35.6), (609.312, 45.5),
        (768.356, 4.9), (934.061, 3.1), (1120.287, 14.9), (1238.111, 5.8), (1377.669, 4.0),
        (1764.494, 15.3), (2204.21, 4.9),
    ),
    "Th-232": (
        (238.632, 43.6), (338.32, 11.4), (583.187, 30.5), (727.33, 6.7), (860.53, 4.5),
        (911.196, 26.2), (968.96, 15.9), (2614.511, 35.8),
    ),
    "Y-88": ((898.042, 93.7), (1836.07, 99.3)),
    "Zn-65": ((ANNIHILATION_KEV, 2.8), (1115.539, 50.2)),
}
# fmt: on

LEAD_K_EDGE_KEV = 88.005
LEAD_X_RAYS: Emissions = ((72.805, 0.29), (74.969, 0.49), (84.8, 0.17), (87.3, 0.05))

NATURAL_ACTIVITIES = {"K-40": 14.0, "Ra-226": 1.0, "Th-232": 1.0}
"""Relative activities in ordinary concrete."""


def _letters_and_digits(name: str) -> str:
    return name.replace("-", "").lower()


_NAMES = {_letters_and_digits(name): name for name in (*NUCLIDES, LED)}


def source_name(name: str) -> str:
    """The usual spelling of a source: "Cs-137" for "cs137"."""
    key = _letters_and_digits(name)
    if key in _NAMES:
        return _NAMES[key]
    nearest = get_close_matches(key, _NAMES, n=1)
    hint = f"did you mean {_NAMES[nearest[0]]!r}? " if nearest else ""
    raise ValueError(f"no source {name!r}; {hint}known: {', '.join(_NAMES.values())}")

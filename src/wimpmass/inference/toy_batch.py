"""Where a compiled batch's toys come from, and what it keeps of each fit."""

from __future__ import annotations

import math
from typing import NamedTuple

from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.draws import Spectra, draw_events

# A failed fit is NaN throughout. An empty interval has NaN ends, and an open end is 0 or infinity.
FIELDS = ("mass", "lower", "upper", "lower_2sigma", "upper_2sigma", "chi2", "true_deviate")
MASS, CHI2, TRUE_DEVIATE = 0, 5, 6  # the ends at n σ are fields 2n − 1 and 2n


@inline_kernel
def clear(record: Floats) -> None:
    for field in range(len(record)):
        record[field] = math.nan


class Toys(NamedTuple):
    """Toys from number `first` on. The fit's detector d draws from spectrum `sources[d]`."""

    spectra: Spectra
    sources: Integers
    seed: int
    first: int
    true_mass: float


@kernel
def draw_toy(toys: Toys, index: int, ordered: bool, energies: Floats, starts: Integers) -> None:
    """Draw every detector's events into `energies`, detector d's from `starts[d]`."""
    for detector, source in enumerate(toys.sources):
        start = starts[detector]
        count = draw_events(toys.spectra, source, toys.seed, toys.first + index, energies[start:])
        starts[detector + 1] = start + count
        if ordered:
            energies[start : start + count].sort()

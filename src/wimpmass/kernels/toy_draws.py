"""Where a batch's toys come from."""

from __future__ import annotations

from typing import NamedTuple

from wimpmass.kernels.jit import Floats, Integers, kernel
from wimpmass.kernels.random import Spectra, draw_events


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

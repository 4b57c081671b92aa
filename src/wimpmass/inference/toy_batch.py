"""Where a compiled batch's toys come from, and what it keeps of each fit."""

from __future__ import annotations

from typing import Any, NamedTuple

from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._jit.roots import Objective
from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.draws import Draws, draw_events, vary_spectra
from wimpmass.inference.inversion import Axis, Scan, coordinates_at, outer_ends


class Outcome(NamedTuple):
    """A toy's record. An empty interval has NaN ends, and an open end is 0 or infinity."""

    mass: float
    lower: float
    upper: float
    lower_2sigma: float
    upper_2sigma: float
    chi2: float
    true_deviate: float


FIELDS = (*Outcome._fields, "significance")
MASS, SIGNIFICANCE = FIELDS.index("mass"), FIELDS.index("significance")


@inline_kernel
def record_fit(
    record: Floats,
    deviate: Objective,
    problem: Any,
    axis: Axis,
    scan: Scan,
    mass: float,
    chi2: float,
    true_mass: float,
) -> None:
    """Invert a fitted toy's scan, test the true mass, and write the `Outcome` to its row."""
    lower, upper = outer_ends(deviate, problem, axis, scan, 1.0)
    lower_2sigma, upper_2sigma = outer_ends(deviate, problem, axis, scan, 2.0)
    true_deviate = deviate(problem, coordinates_at(axis, true_mass))
    outcome = Outcome(mass, lower, upper, lower_2sigma, upper_2sigma, chi2, true_deviate)
    for field, value in enumerate(outcome):
        record[field] = value


class Toys(NamedTuple):
    """The fit's detector d draws from spectrum `sources[d]`."""

    draws: Draws
    sources: Integers
    true_mass: float


@kernel
def draw_toy(toys: Toys, index: int, ordered: bool, energies: Floats, starts: Integers) -> None:
    """Draw every detector's events into `energies`, detector d's from `starts[d]`."""
    spectra, components, conditions, seed, first, _ = toys.draws
    if len(components.points):
        vary_spectra(components, conditions, index, spectra)
    for detector, source in enumerate(toys.sources):
        start = starts[detector]
        count = draw_events(spectra, source, seed, first + index, energies[start:])
        starts[detector + 1] = start + count
        if ordered:
            energies[start : start + count].sort()

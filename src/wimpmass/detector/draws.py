"""Drawing a toy's events from tabulated spectra, in compiled code."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import search_sorted
from wimpmass._jit.options import hot_kernel, inline_kernel, kernel
from wimpmass._jit.random import substream, uniform
from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.nuisances import Conditions

# The columns of a triangle: half of one trapezoid of a piecewise linear spectrum.
KEEP, ALIAS, TIP, SPAN = range(4)


class Spectra(NamedTuple):
    """For each detector: its alias table of triangles, and its Poisson distribution function."""

    triangles: Floats
    count_cdf: Floats
    least_count: Integers


class Components(NamedTuple):
    """What the detectors' spectra are made of, for toys in which their conditions vary.

    Attributes:
        energies, points: each detector's measured energies, and how many of its row are in use.
        unscaled: a wider grid of measured energies, at the nominal energy scale.
        signal, by_shift: on that grid, for each element that has its own ε_measured, the events
            per keV before that efficiency; and their change for a shift of 1σ in ε_true.
        accepted: those elements' ε_measured at `energies`.
        shapes, owners: each background's density at `energies`, and its detector.
    """

    energies: Floats
    points: Integers
    unscaled: Floats
    signal: Floats
    by_shift: Floats
    accepted: Floats
    shapes: Floats
    owners: Integers


class Draws(NamedTuple):
    """The toys of these `numbers`. If there are `components`, each toy refills the spectra."""

    spectra: Spectra
    components: Components
    conditions: Conditions
    seed: int
    numbers: Integers
    most_events: int


@kernel
def vary_spectra(
    components: Components, conditions: Conditions, toy: int, spectra: Spectra
) -> None:
    """Set the spectra to one toy's. Each array of `conditions` has a row for each toy."""
    for d, points in enumerate(components.points):
        energies, grid, rates = (
            components.energies[d, :points],
            components.unscaled[d],
            np.zeros(points),
        )
        scale, shift, cell = (
            conditions.energy_scales[toy, d],
            conditions.efficiency_shifts[toy, d],
            0,
        )
        for i in range(points):
            unscaled = energies[i] / scale
            while cell < len(grid) - 2 and grid[cell + 1] < unscaled:
                cell += 1
            if grid[cell] <= unscaled <= grid[cell + 1] and grid[cell] < grid[cell + 1]:
                share = (unscaled - grid[cell]) / (grid[cell + 1] - grid[cell])
                for part in range(components.signal.shape[1]):
                    signal, by_shift = components.signal[d, part], components.by_shift[d, part]
                    left = signal[cell] + shift * by_shift[cell]
                    right = signal[cell + 1] + shift * by_shift[cell + 1]
                    rates[i] += (
                        max(left + share * (right - left), 0.0) * components.accepted[d, part, i]
                    )
                rates[i] *= conditions.rates[toy, d] / scale
        for row, owner in enumerate(components.owners):
            for i in range(points if owner == d else 0):
                rates[i] += conditions.backgrounds[toy, row] * components.shapes[row, i]
        fill_spectrum(spectra, d, energies, rates)


@inline_kernel
def count_reach(mean: float) -> int:
    """Ten standard deviations leave out less than a double-precision uniform can reach."""
    return math.ceil(10 * math.sqrt(mean) + 20)


@kernel
def fill_spectrum(spectra: Spectra, detector: int, energies: Floats, rates: Floats) -> None:
    """Enter a spectrum that is linear between its points."""
    triangles, cells, mean = spectra.triangles[detector], len(energies) - 1, 0.0
    areas = np.zeros(len(triangles))
    for i in range(cells):
        width = energies[i + 1] - energies[i]
        triangles[i, TIP], triangles[i, SPAN], areas[i] = energies[i], width, width * rates[i + 1]
        triangles[cells + i, TIP], triangles[cells + i, SPAN] = energies[i + 1], -width
        areas[cells + i] = width * rates[i]
        mean += (areas[i] + areas[cells + i]) / 2
    least = spectra.least_count[detector] = max(int(mean) - count_reach(mean), 0)
    cdf, total = spectra.count_cdf[detector], 0.0
    for i in range(len(cdf)):
        count = least + i
        total += (
            math.exp(count * math.log(mean) - mean - math.lgamma(count + 1)) if mean > 0 else i == 0
        )
        cdf[i] = total
    for i in range(len(cdf)):
        cdf[i] /= total
    if mean > 0:
        for i in range(len(areas)):
            areas[i] /= 2 * mean
        fill_alias_table(areas, triangles)


@kernel
def fill_alias_table(shares: Floats, triangles: Floats) -> None:
    """Vose's alias method: afterwards one uniform number picks a triangle by its share."""
    size = len(shares)
    order = np.empty(size, np.int64)  # light entries grow from the front, heavy from the back
    light, heavy = 0, size
    for i in range(size):
        triangles[i, KEEP], triangles[i, ALIAS] = shares[i] * size, i
        if triangles[i, KEEP] < 1:
            order[light] = i
            light += 1
        else:
            heavy -= 1
            order[heavy] = i
    for position in range(size):
        if position >= heavy or heavy == size:
            break
        receiver, donor = order[position], order[heavy]
        triangles[receiver, ALIAS] = donor
        triangles[donor, KEEP] -= 1 - triangles[receiver, KEEP]
        if triangles[donor, KEEP] < 1:
            heavy += 1


@hot_kernel
def draw_events(spectra: Spectra, detector: int, seed: int, toy: int, energies: Floats) -> int:
    """Write one toy's energies for one detector to the front of `energies`; return how many."""
    stream = substream(substream(seed, toy), detector)
    cdf, chance = spectra.count_cdf[detector], uniform(stream, 0)
    count = spectra.least_count[detector] + min(search_sorted(cdf, chance, False), len(cdf) - 1)
    triangles = spectra.triangles[detector]
    for event in range(count):
        place = uniform(stream, 2 * event + 1) * len(triangles)
        first = np.uint64(place)
        alias = np.uint64(triangles[first, ALIAS])
        chosen = first if place - first < triangles[first, KEEP] else alias
        depth = np.sqrt(uniform(stream, 2 * event + 2))
        energies[event] = triangles[chosen, TIP] + triangles[chosen, SPAN] * depth
    return int(count)

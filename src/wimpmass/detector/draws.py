"""Drawing a toy's events from tabulated spectra, in compiled code."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import search_sorted
from wimpmass._jit.options import allocating_driver, hot_kernel, inline_kernel, inner_kernel, kernel
from wimpmass._jit.random import substream, uniform
from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.nuisances import Conditions
from wimpmass.detector.spectra import flux_factor
from wimpmass.detector.variations import bend

# The columns of a triangle: half of one trapezoid of a piecewise linear spectrum.
KEEP, ALIAS, TIP, SPAN = range(4)
# The columns of `Components.changed`.
DETECTOR, SOURCE, VARIATION, IS_RESOLUTION = range(4)


class Spectra(NamedTuple):
    """For each detector: its alias table of triangles, and its Poisson distribution function."""

    triangles: Floats
    count_cdf: Floats
    least_count: Integers


class Components(NamedTuple):
    """What the detectors' spectra are made of, for toys in which their conditions vary.

    Attributes:
        energies, points: each detector's measured energies, and how many of its row are in use.
        unscaled, rates, by_shift: in rows, the `UnscaledSpectrum` of the signal and of each
            background of nuclear recoils, for the declared exposure.
        accepted: each row's measured efficiency at its detector's `energies`.
        detectors, sources: each row's detector, and its background or else −1 for the signal.
        shapes: each background's probability density at `energies`; zero if it has rows above.
        owners, expected: each background's detector, and its declared count.
        changes, changed: for each variation of the signal or of one background event, that spectrum
            at `energies` with its odd and even change; and what it changes. Those of one source
            are neighbours.
    """

    energies: Floats
    points: Integers
    unscaled: Floats
    rates: Floats
    by_shift: Floats
    accepted: Floats
    detectors: Integers
    sources: Integers
    shapes: Floats
    owners: Integers
    expected: Floats
    changes: Floats
    changed: Integers


class Draws(NamedTuple):
    """The toys of these `numbers`. If there are `components`, each toy refills the spectra."""

    spectra: Spectra
    components: Components
    conditions: Conditions
    seed: int
    numbers: Integers
    most_events: int


@inner_kernel
def _add_rescaled(
    components: Components,
    row: int,
    energies: Floats,
    scale: float,
    shift: float,
    amount: float,
    rates: Floats,
) -> None:
    """Add a multiple of one row's `rescaled_densities` to the rates."""
    grid, plain, by_shift = (
        components.unscaled[row],
        components.rates[row],
        components.by_shift[row],
    )
    cell = 0
    for i in range(len(energies)):
        unscaled = energies[i] / scale
        if unscaled > grid[-1]:
            return
        while grid[cell + 1] < unscaled:
            cell += 1
        if grid[cell] <= unscaled and grid[cell] < grid[cell + 1]:
            share = (unscaled - grid[cell]) / (grid[cell + 1] - grid[cell])
            left = plain[cell] + shift * by_shift[cell]
            right = plain[cell + 1] + shift * by_shift[cell + 1]
            density = max(left + share * (right - left), 0.0)
            rates[i] += density * components.accepted[row, i] * (amount / scale)


@allocating_driver
def _add_changes(
    components: Components, conditions: Conditions, toy: int, detector: int, rates: Floats
) -> None:
    """Add what `Variations.change` gives for each of the detector's spectra."""
    changed, added = components.changed, np.zeros(len(rates))
    for row in range(len(changed)):
        if changed[row, DETECTOR] != detector:
            continue
        source, alpha = changed[row, SOURCE], conditions.variations[toy, changed[row, VARIATION]]
        even = bend(alpha, changed[row, IS_RESOLUTION] > 0)
        for i in range(len(rates)):
            added[i] += alpha * components.changes[row, 1, i] + even * components.changes[row, 2, i]
        if source < 0 or row + 1 == len(changed) or changed[row + 1, SOURCE] != source:
            amount = conditions.rates[toy, detector]
            if source >= 0:
                amount = conditions.backgrounds[toy, source]
            for i in range(len(rates)):
                change = amount * max(added[i], -components.changes[row, 0, i])
                rates[i], added[i] = max(rates[i] + change, 0.0), 0.0


@kernel
def vary_spectra(
    components: Components, conditions: Conditions, toy: int, spectra: Spectra
) -> None:
    """Set the spectra to one toy's. Each array of `conditions` has a row for each toy."""
    for d, points in enumerate(components.points):
        energies, rates = components.energies[d, :points], np.zeros(points)
        scale, shift = conditions.energy_scales[toy, d], conditions.efficiency_shifts[toy, d]
        for row, source in enumerate(components.sources):
            if components.detectors[row] == d:
                amount = conditions.rates[toy, d]
                if source >= 0:
                    count = conditions.backgrounds[toy, source]
                    amount *= flux_factor(count, components.expected[source])
                _add_rescaled(components, row, energies, scale, shift, amount, rates)
        for row, owner in enumerate(components.owners):
            for i in range(points if owner == d else 0):
                rates[i] += conditions.backgrounds[toy, row] * components.shapes[row, i]
        if len(components.changed):
            _add_changes(components, conditions, toy, d, rates)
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
    for i in range(size):  # each is written to both ends, since a branch could not be foreseen
        triangles[i, KEEP], triangles[i, ALIAS] = shares[i] * size, i
        order[light] = order[heavy - 1] = i
        is_light = shares[i] * size < 1
        light, heavy = light + is_light, heavy - 1 + is_light
    position = 0
    while position < heavy < size:
        donor = order[heavy]
        left = triangles[donor, KEEP]
        while position < heavy and not left < 1:
            triangles[order[position], ALIAS] = donor
            left -= 1 - triangles[order[position], KEEP]
            position += 1
        triangles[donor, KEEP] = left
        heavy += left < 1


@hot_kernel
def draw_events(spectra: Spectra, detector: int, seed: int, toy: int, energies: Floats) -> int:
    """Write one toy's energies for one detector to the front of `energies`; return how many."""
    stream = substream(substream(seed, toy), detector)
    cdf, chance = spectra.count_cdf[detector], uniform(stream, 0)
    count = spectra.least_count[detector] + min(search_sorted(cdf, chance, False), len(cdf) - 1)
    triangles = spectra.triangles[detector]
    for event in range(count):
        index = uniform(stream, 2 * event + 1) * len(triangles)
        first = np.uint64(index)
        alias = np.uint64(triangles[first, ALIAS])
        chosen = first if index - first < triangles[first, KEEP] else alias
        depth = np.sqrt(uniform(stream, 2 * event + 2))
        energies[event] = triangles[chosen, TIP] + triangles[chosen, SPAN] * depth
    return int(count)

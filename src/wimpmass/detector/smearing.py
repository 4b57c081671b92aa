"""Quadrature from true to measured energy. In a quenched detector the true one is the visible."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.resolution import Resolution, resolution_values
from wimpmass.detector.response_matrix import MatrixSmearing
from wimpmass.physics.quadrature import gauss_rule

REACH = 8.0  # in σ; the Gaussian has fallen to 1e-14 there
_PLAUSIBLE = 3.0  # in σ
_PIECE_WIDTH = 2.0  # in σ
# Measured energies at a time, with and without a resolution. That bounds the memory.
_BLOCK, _SHARP_BLOCK = 2048, 65_536
_MATRIX_ENTRIES = 2**22  # at a time


class Smearing(NamedTuple):
    """A sparse matrix: measured[row] = Σ weight · true(recoils[node]), over its entries.

    `block` says which of the measured energies the rows, counted from zero, stand for.
    `elements` has the element of each of the `recoils`, if each has nodes of its own.
    """

    block: slice
    recoils: Floats
    row: Integers
    node: Integers
    weight: Floats
    elements: np.ndarray | None = None

    def apply(self, true_spectrum: Floats) -> Floats:
        terms = self.weight * true_spectrum[self.node]
        return np.asarray(np.bincount(self.row, terms, self.block.stop - self.block.start), float)


def smear(
    resolution: Resolution, energies: Floats, edges: Floats, *, energy_scale: float = 1.0
) -> Iterator[Smearing]:
    """The densities at increasing measured energies E = scale · (Q + Gaussian noise of σ(Q)).

    The true spectrum must be smooth between the `edges`, and zero outside them.
    """
    if isinstance(resolution, MatrixSmearing):
        yield from _through_matrices(resolution, energies / energy_scale, edges, energy_scale)
        return
    if resolution is None:
        for start in range(0, len(energies), _SHARP_BLOCK):
            recoils = energies[start : start + _SHARP_BLOCK] / energy_scale
            each, weights = np.arange(len(recoils)), np.full(len(recoils), 1 / energy_scale)
            yield Smearing(slice(start, start + len(recoils)), recoils, each, each, weights)
        return
    for start in range(0, len(energies), _BLOCK):
        points = energies[start : start + _BLOCK] / energy_scale
        recoils, weights = _nodes_near(points, resolution, edges)
        widths = gaussian_widths(resolution, recoils)
        first = np.searchsorted(points, recoils - REACH * widths)
        counts = np.searchsorted(points, recoils + REACH * widths) - first
        node = np.repeat(np.arange(len(recoils)), counts)
        row = np.repeat(first + counts - np.cumsum(counts), counts)
        row += np.arange(len(row))
        # In place, since fresh memory for so many entries costs more than the arithmetic.
        entries = points[row]
        entries -= np.repeat(recoils, counts)
        entries *= entries
        entries *= np.repeat(-0.5 / widths**2, counts)
        np.exp(entries, out=entries)
        entries *= np.repeat(weights / (math.sqrt(2 * math.pi) * widths * energy_scale), counts)
        yield Smearing(slice(start, start + len(points)), recoils, row, node, entries)


def _through_matrices(
    matrices: MatrixSmearing, points: Floats, edges: Floats, energy_scale: float
) -> Iterator[Smearing]:
    rules = {
        element: gauss_rule(np.unique(np.clip(np.append(edges, own), own[0], top)), 4)
        for element, own in matrices.true_edges.items()
        for top in [np.clip(edges[-1], own[0], own[-1])]
    }
    recoils, weights = map(np.concatenate, zip(*rules.values(), strict=True))
    elements = np.repeat(list(rules), [len(nodes) for nodes, _ in rules.values()])
    size = 1 + _MATRIX_ENTRIES // (1 + len(recoils))
    for start in range(0, len(points), size):
        some = points[start : start + size]
        densities = np.hstack([matrices.densities(e, some, rule[0]) for e, rule in rules.items()])
        row, node = map(np.ascontiguousarray, np.nonzero(densities))
        weight = densities[row, node] * weights[node] / energy_scale
        yield Smearing(slice(start, start + len(some)), recoils, row, node, weight, elements)


def gaussian_widths(resolution: Resolution, recoils: Floats) -> Floats:
    """σ in keV, with a floor that changes no spectrum and spares σ = 0 a path of its own."""
    return np.maximum(resolution_values(resolution, recoils), 1e-8 * recoils + 1e-12)


def _nodes_near(points: Floats, resolution: Resolution, edges: Floats) -> tuple[Floats, Floats]:
    """A Gauss rule that resolves σ, but only within reach of the points: so σ may be tiny."""
    low, high = edges[:-1], edges[1:]
    starts, lengths = [np.empty(0)], [np.empty(0)]
    while len(low):
        middle = (low + high) / 2
        widths = gaussian_widths(resolution, np.stack([low, middle, high]))
        reach = REACH * widths.max(axis=0)
        near = np.searchsorted(points, high + reach) > np.searchsorted(points, low - reach)
        fine = high - low <= _PIECE_WIDTH * widths.min(axis=0)
        starts.append(low[near & fine])
        lengths.append((high - low)[near & fine])
        split = near & ~fine
        low, high = np.append(low[split], middle[split]), np.append(middle[split], high[split])
    unit_nodes, unit_weights = gauss_rule([0.0, 1.0])
    start, length = np.concatenate(starts)[:, None], np.concatenate(lengths)[:, None]
    return (start + length * unit_nodes).ravel(), (length * unit_weights).ravel()


def migration(resolution: Resolution, energies: ArrayLike) -> Floats:
    """How far in keV a recoil may plausibly lie from these measured energies."""
    return _PLAUSIBLE * resolution_values(resolution, energies)


def visible_recoils(resolution: Resolution, low: float, high: float) -> tuple[float, float]:
    """The true energies beyond which nothing is measured between `low` and `high`."""
    if resolution is None:
        return low, high
    if isinstance(resolution, MatrixSmearing):
        return resolution.visible_recoils(low, high)
    hardest = high
    for _ in range(4 if high < math.inf else 0):  # σ grows with the energy
        hardest = high + REACH * float(resolution_values(resolution, hardest))
    return max(low - REACH * float(resolution_values(resolution, low)), 0.0), hardest


def highest_measured(resolution: Resolution, hardest_recoil: float) -> float:
    """The measured energy in keV that no recoil up to the given one exceeds."""
    if isinstance(resolution, MatrixSmearing):
        return resolution.highest_measured(hardest_recoil)
    recoils = np.linspace(0, hardest_recoil, 65)
    return float(np.max(recoils + REACH * gaussian_widths(resolution, recoils)))

"""Quadrature from true to measured energy. In a quenched detector the true one is the visible."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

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
_TILE = 64  # of those, at a time
_MATRIX_ENTRIES = 2**22  # at a time


class SparseSmearing(NamedTuple):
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

    def entries(self) -> tuple[Integers, Integers, Floats]:
        return self.row, self.node, self.weight

    def apply(self, spectra: Sequence[Floats]) -> list[Any]:
        """From true spectra to measured ones."""
        size = self.block.stop - self.block.start
        return [np.bincount(self.row, self.weight * own[self.node], size) for own in spectra]


class GaussianSmearing:
    """The same for a resolution, at the unscaled energies `points`. It stores no entries."""

    elements = None

    def __init__(
        self, block: slice, points: Floats, resolution: Resolution, edges: Floats, scale: float
    ) -> None:
        self.block, self._points = block, points
        self.recoils, weights = _nodes_near(points, resolution, edges)
        widths = gaussian_widths(resolution, self.recoils)
        self._first = np.searchsorted(points, self.recoils - REACH * widths)
        self._ends = np.searchsorted(points, self.recoils + REACH * widths)
        self._per_square = -0.5 / widths**2
        self._peaks = weights / (math.sqrt(2 * math.pi) * widths * scale)

    def entries(self) -> tuple[Integers, Integers, Floats]:
        counts = self._ends - self._first
        node = np.repeat(np.arange(len(counts)), counts)
        row = np.repeat(self._ends - np.cumsum(counts), counts)
        row += np.arange(len(row))
        # In place, since fresh memory for so many entries costs more than the arithmetic.
        entries = self._points[row]
        entries -= np.repeat(self.recoils, counts)
        entries *= entries
        entries *= np.repeat(self._per_square, counts)
        np.exp(entries, out=entries)
        entries *= np.repeat(self._peaks, counts)
        return row, node, entries

    def apply(self, spectra: Sequence[Floats]) -> list[Any]:
        """Where many points see the same nodes, small dense tiles are quicker than entries."""
        if (self._ends - self._first).sum() < _TILE * len(self.recoils):
            return SparseSmearing(self.block, self.recoils, *self.entries()).apply(spectra)
        measured, heights = np.empty((len(spectra), len(self._points))), self._peaks * spectra
        for start in range(0, len(self._points), _TILE):
            near = np.flatnonzero((self._first < start + _TILE) & (self._ends > start))
            tile = self._points[start : start + _TILE, None] - self.recoils[near]
            tile *= tile
            tile *= self._per_square[near]
            beyond = tile < -(REACH**2) / 2
            tile[beyond] = 0.0  # `exp` is slow where it underflows
            np.exp(tile, out=tile)
            tile[beyond] = 0.0
            measured[:, start : start + _TILE] = heights[:, near] @ tile.T
        return list(measured)


Smearing = SparseSmearing | GaussianSmearing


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
            yield SparseSmearing(slice(start, start + len(recoils)), recoils, each, each, weights)
        return
    for start in range(0, len(energies), _BLOCK):
        points = energies[start : start + _BLOCK] / energy_scale
        block = slice(start, start + len(points))
        yield GaussianSmearing(block, points, resolution, edges, energy_scale)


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
        yield SparseSmearing(slice(start, start + len(some)), recoils, row, node, weight, elements)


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

"""A detector's data as terms of ln L: each is a count times the logarithm of a density."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass._util.errors import InputError
from wimpmass.detector.background import UnscaledSpectrum
from wimpmass.detector.corners import efficiency_corners, sharpest_rows
from wimpmass.detector.data import Bins, Events
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.grids import true_corners
from wimpmass.detector.response_matrix import MatrixSmearing
from wimpmass.detector.spectra import (
    Spectrum,
    background_shapes,
    background_shares,
    rescaled_counts,
    rescaled_densities,
)
from wimpmass.methods.likelihood.basis import energy_at, position
from wimpmass.physics.curves import Curve

# Of the cells that stand for a large sample: even in position, even in events, and at corners.
_EVEN_CELLS, _EQUAL_CELLS, _MOST_CORNERS = 192, 48, 256
_MANY = 2000  # events or bins


class Readout(NamedTuple):
    """From a spectrum at increasing measured `energies` to the terms' densities, and its integral.

    Each energy adds `shares` of its density to the term `rows`, or to none if that is −1, and
    `weights` of it to the integral.
    """

    energies: Floats
    rows: Integers
    shares: Floats
    weights: Floats


class Terms:
    """Events with the density at each, or the bins that hold any with the mean density in each.

    Args:
        refinement: if given, a large sample is condensed, in cells this many times finer than
            usual. The model must then be smooth within them.
    """

    def __init__(self, experiment: Experiment, refinement: int | None = None) -> None:
        self.experiment, data = experiment, experiment.data
        if experiment.energy_scale_uncertainty and experiment.response and isinstance(data, Events):
            raise InputError(
                f"{experiment.name}: an uncertain energy scale would move its events across the "
                "edges of the response matrix, where the likelihood jumps. Bin the events, or use "
                'method="score".'
            )
        if refinement and len(data.energies) > _MANY * refinement:
            data = _condensed(data, _cell_edges(experiment, refinement))
        self.edges = data.edges if isinstance(data, Bins) else np.empty(0)
        self._filled = data.counts > 0
        self.energies, self.counts = data.energies[self._filled], data.counts[self._filled]

    @property
    def is_binned(self) -> bool:
        return len(self.edges) > 0

    def background_densities(self) -> Floats:
        """Each background's probability density, in rows."""
        if not self.is_binned:
            return background_shapes(self.experiment, self.energies)
        shares = background_shares(self.experiment, self.edges)
        return np.asarray((shares / np.diff(self.edges))[:, self._filled])

    def densities_of(self, spectrum: Spectrum) -> Floats:
        if not self.is_binned:
            return spectrum.at(self.energies)
        return np.asarray((spectrum.in_bins(self.edges) / np.diff(self.edges))[self._filled])

    def recoil_background(
        self, spectrum: UnscaledSpectrum, scale: float, shift: float
    ) -> tuple[Floats, float]:
        """For one kg day, its density in each term and its events in the window."""
        experiment = self.experiment
        edges = self.edges if self.is_binned else np.array([experiment.q_min, experiment.q_max])
        (counts,) = rescaled_counts(experiment, spectrum, edges, np.array([scale]), shift)
        if self.is_binned:
            return (counts / np.diff(edges))[self._filled], float(counts.sum())
        return rescaled_densities(experiment, spectrum, self.energies, scale, shift), counts[0]

    def readout(self, nodes: Floats, weights: Floats) -> Readout:
        """Given a rule for the window's integral, which must be cut at `edges`."""
        if self.is_binned:
            bins = np.searchsorted(self.edges[1:-1], nodes)
            rows = np.where(self._filled, np.cumsum(self._filled) - 1, -1)[bins]
            return Readout(nodes, rows, weights / np.diff(self.edges)[bins], weights)
        events, points = len(self.energies), np.concatenate([self.energies, nodes])
        order = np.argsort(points, kind="stable")
        rows = np.where(order < events, order, -1)
        return Readout(
            points[order], rows, np.ones(len(rows)), np.append(np.zeros(events), weights)[order]
        )

    def energies_above(self, events: Floats) -> Floats:
        """The energies up to which the data hold these numbers of events."""
        below = np.cumsum(self.counts)
        terms = np.searchsorted(below, events)
        if not self.is_binned:
            return np.asarray(self.energies[terms])
        beyond = (below[terms] - events) / self.counts[terms]
        return np.asarray(self.energies[terms] + (0.5 - beyond) * self.widths[terms])

    @property
    def widths(self) -> Floats:
        """Of each term's bin; 0 for an event."""
        return np.diff(self.edges)[self._filled] if self.is_binned else 0 * self.energies


def _cell_edges(experiment: Experiment, refinement: int) -> Floats:
    energies, elements = experiment.data.energies, experiment.target.elements
    low, high = energies[[0, -1]]
    ranks = np.linspace(0, len(energies) - 1, _EQUAL_CELLS * refinement).astype(np.int64)
    edges = [
        energy_at(np.linspace(position(low), position(high), _EVEN_CELLS * refinement)),
        energies[np.append(ranks, [1, -1])],  # the outer events, which set the steps, stay
    ]
    corners = [
        true_corners(experiment, high, _MOST_CORNERS),
        efficiency_corners(experiment.measured_efficiency, elements, low, high, _MOST_CORNERS),
    ]
    if isinstance(experiment.smearing, MatrixSmearing):
        corners.append(experiment.smearing.measured_edges)
    edges += [some[(some > low) & (some < high)] for some in corners]
    for background in experiment.background:
        if background.scale is None:
            table = background.table(experiment.q_min, experiment.q_max)
            edges.append(sharpest_rows(table, low, high, _MOST_CORNERS))
        for shape in itertools.chain(*(background.variations or {}).values()):
            if isinstance(shape, Curve):
                edges.append(sharpest_rows(shape, low, high, _MOST_CORNERS))
    return np.unique(np.concatenate(edges))


def _condensed(data: Events | Bins, edges: Floats) -> Events | Bins:
    """Each cell's bins joined, or its events as the two weighted ones of Gauss's rule.

    Those keep four moments, and so the sum of any function that is cubic within the cell.
    """
    energies, counts = data.energies, data.counts
    starts = np.unique(np.append(0, np.searchsorted(energies[:-1], edges)))
    totals = np.add.reduceat(counts, starts)
    if isinstance(data, Bins):
        return Bins(np.append(data.edges[starts], data.edges[-1]), totals)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.add.reduceat(counts * values, starts) / totals)

    stops = np.append(starts[1:], len(energies))
    centres = mean(energies)
    offsets = energies - np.repeat(centres, stops - starts)
    variances = mean(offsets * offsets) + 1e-100
    skews = mean(offsets * offsets * offsets) / (2 * variances)
    reaches = np.sqrt(skews**2 + variances)
    sides = np.array([[-1.0], [1.0]])
    pairs = np.clip(centres + skews + sides * reaches, energies[starts], energies[stops - 1])
    weights = totals * (1 - sides * skews / reaches) / 2
    return Events(pairs.T.ravel(), weights.T.ravel())

"""Joining a detector's narrow cells into bins that suit its events."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.options import allocating_driver, hot_kernel, inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers

# The rows of `BinnedModel.recoils`.
SPEED, OF_ETA, OF_H = range(3)
BINS = 32  # for each detector
# The shares of the bins that are even in speed up to the last event, that hold equal counts if
# there are many events, and that span the whole window.
_BY_SPEED, _BY_COUNT, _BY_CELL = 0.55, 0.3, 0.15
_MANY_EVENTS = 200.0


class CellTables(NamedTuple):
    """Sums over cells, up to each edge along the last axis. Short rows repeat their last entry.

    Attributes:
        edges, cells: each detector's edges, and the number of its cells.
        owners: each node's detector.
        signal: by node, the response and then its slope by each of `ParameterEffects.shapes`.
        backgrounds: by detector, the expected events and then their derivative by each linear
            parameter, in the detectors as declared.
        moving, moving_owners: for each background that follows its detector's uncertainties, its
            events and then any change for 1σ in the efficiency's shape, at evenly spaced energy
            scales with 1 in the middle; and its detector. A variation of a background's shape has
            such a row too, with its parameter in place of the scale.
    """

    edges: Floats
    cells: Integers
    owners: Integers
    signal: Floats
    backgrounds: Floats
    moving: Floats
    moving_owners: Integers


class Sample(NamedTuple):
    """One data set in equally many bins a detector, with `CellTables` summed over the same bins.

    `cuts` are the bins' edges among the cells'. Bins run through all detectors in turn, except in
    `signal` and `moving`, where a row has only its own detector's. The linear fit and the score
    need BINS bins.
    """

    counts: Floats
    cuts: Integers
    owners: Integers
    signal: Floats
    backgrounds: Floats
    moving: Floats
    moving_owners: Integers


@hot_kernel
def _choose_cuts(edges: Floats, counts: Floats, cuts: Integers) -> None:
    cells, total, last = len(counts), 0.0, len(counts)
    for cell in range(cells):
        total += counts[cell]
    below = 0.0
    for cell in range(cells):
        below += counts[cell]
        if total > 0 and below > total - 0.5 * min(total, 1.0):
            last = cell + 1
            break
    span = math.sqrt(edges[last]) - math.sqrt(edges[0])
    by_count = _BY_COUNT / (total + _MANY_EVENTS)
    whole = _BY_SPEED + _BY_CELL + by_count * total
    made, below, cuts[0] = 0, 0.0, 0
    for cell in range(1, cells):
        below += counts[cell - 1]
        speed = min((math.sqrt(edges[cell]) - math.sqrt(edges[0])) / span, 1.0)
        share = (_BY_SPEED * speed + _BY_CELL * cell / cells + by_count * below) / whole
        if made + 1 < BINS and (share * BINS >= made + 1 or cells - cell < BINS - made):
            made += 1
            cuts[made] = cell
    for index in range(made + 1, BINS + 1):
        cuts[index] = cells


def widening_edges(low: float, high: float, bins: int) -> Floats:
    """Bins that widen in proportion to their distance from just below the threshold."""
    offset = max(0.1 * low, 1e-3 * high)
    return low + np.geomspace(offset, offset + high - low, bins + 1) - offset


def fixed_cuts(tables: CellTables, bins: int) -> Integers:
    """At most this many bins for each detector, from its description alone. Toys can share them."""
    cuts = np.repeat(tables.cells[:, None], BINS + 1, axis=1)
    for row, edges, cells in zip(cuts, tables.edges, tables.cells, strict=True):
        indices = np.arange(cells + 1)
        if cells > BINS:
            wanted = widening_edges(edges[0], edges[cells], bins)
            indices = np.unique(np.rint(np.interp(wanted, edges[: cells + 1], indices)))
        row[: len(indices)] = indices
    return cuts


@allocating_driver
def bin_sample(tables: CellTables, cell_counts: Floats) -> Sample:
    """The data in bins that suit their events."""
    cuts = np.empty((len(tables.cells), BINS + 1), np.int64)
    for d in range(len(cuts)):
        _choose_cuts(tables.edges[d], cell_counts[d, : tables.cells[d]], cuts[d])
    return sample_in(tables, cell_counts, cuts)


@kernel
def sample_in(tables: CellTables, cell_counts: Floats, cuts: Integers) -> Sample:
    """The data in given bins."""
    detectors, nodes, bins = len(tables.cells), len(tables.owners), cuts.shape[1] - 1
    counts = np.zeros(detectors * bins)
    backgrounds = np.empty((len(tables.backgrounds), detectors * bins))
    signal = np.zeros((len(tables.signal), nodes, bins))
    for d in range(detectors):
        for b in range(bins):
            for cell in range(cuts[d, b], cuts[d, b + 1]):
                counts[d * bins + b] += cell_counts[d, cell]
        for row in range(len(backgrounds)):
            join_cells(tables.backgrounds[row, d], cuts[d], backgrounds[row, d * bins :])
    for node in range(nodes):
        _join_rising(tables.signal[0, node], cuts[tables.owners[node]], signal[0, node])
        for row in range(1, len(signal)):
            join_cells(tables.signal[row, node], cuts[tables.owners[node]], signal[row, node])
    rows, shapes, scales, _ = tables.moving.shape
    moving = np.empty((rows, shapes, scales, bins))
    for row, owner in enumerate(tables.moving_owners):
        for shape in range(shapes):
            for k in range(scales):
                join_cells(tables.moving[row, shape, k], cuts[owner], moving[row, shape, k])
    return Sample(counts, cuts, tables.owners, signal, backgrounds, moving, tables.moving_owners)


@inline_kernel
def join_cells(below: Floats, cuts: Integers, bins: Floats) -> None:
    for b in range(len(cuts) - 1):
        bins[b] = below[cuts[b + 1]] - below[cuts[b]]


@inline_kernel
def _join_rising(below: Floats, cuts: Integers, bins: Floats) -> None:
    """The same into zeros, for sums that never fall. It stops once they reach their total."""
    before, whole = below[cuts[0]], below[-1]
    for b in range(len(bins)):
        after = below[np.uint64(cuts[b + 1])]
        bins[b], before = after - before, after
        if after == whole:
            return


@inline_kernel
def bins_each(sample: Sample) -> int:
    """How many bins each detector has."""
    return int(sample.cuts.shape[1] - 1)

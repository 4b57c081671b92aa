"""How far in energy a detector shows a signal, whatever its spectrum."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.options import kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.model.effects import ParameterEffects
from wimpmass.model.linear_fit import Problem, fit_linear
from wimpmass.model.sample import BINS, CellTables, join_cells, sample_in

# In σ. Of some ten widths at one edge, chance passes this in under 3 of 10,000 data sets.
_EXCESS = 4.0
MEDIAN_BEYOND = math.log(2)  # events expected beyond the last one, in half of all experiments
_MOST_BINS, _STRIDE = 14, 10


class Noise(NamedTuple):
    """A detector's backgrounds.

    Attributes:
        tables, effects: of this detector alone.
        certain: up to each edge, the events with each uncertain amount at its least.
        possible: a sum up to each edge that grows wherever a background could leave an event.
    """

    tables: CellTables
    effects: ParameterEffects
    certain: Floats
    possible: Floats

    @classmethod
    def of(cls, tables: CellTables, effects: ParameterEffects) -> Noise:
        declared, slopes = tables.backgrounds[0, 0], tables.backgrounds[1:, 0]
        possible = declared + slopes.sum(axis=0) + tables.moving[:, 0].sum(axis=(0, 1))
        return cls(tables, effects, declared + effects.floors @ slopes, possible)

    def mirrored(self) -> Noise:
        """With the cells in the order of falling energy."""
        backgrounds, moving = mirrored(self.tables.backgrounds), mirrored(self.tables.moving)
        return self.of(self.tables._replace(backgrounds=backgrounds, moving=moving), self.effects)


def mirrored(sums: Floats) -> Floats:
    """Sums up to each edge along the last axis, as sums from the other end."""
    return np.ascontiguousarray(sums[..., -1:] - sums[..., ::-1])


@kernel
def _is_excess(below: Floats, noise: Noise, edge: int, width: int) -> bool:
    """Whether `width` cells from `edge` hold more than the backgrounds, if all beyond are those.

    The bins are the cells before the edge, which may hold any signal, the tested cells, and
    sidebands that double in width.
    """
    cells, effects = len(below) - 1, noise.effects
    end = min(edge + width, cells)
    tested = below[end] - below[edge] - 0.5  # else the likelihood ratio overrates a few events
    if tested <= max(noise.certain[end] - noise.certain[edge], 0.0):
        return False
    cuts = np.zeros((1, BINS + 1), np.int64)
    cuts[0, 1] = edge
    for b in range(1, BINS):
        cuts[0, b + 1] = min(edge + (width << (min(b, _MOST_BINS - 1) - 1)), cells)
    sample = sample_in(noise.tables, np.zeros((1, cells)), cuts)
    join_cells(below, cuts[0], sample.counts)
    sample.counts[1] = tested
    # One component fills the first bin, and in the second fit another fills the tested one.
    matrix, strengths, nominal = np.zeros((1, 2, BINS)), np.zeros(2), np.zeros(len(effects.widths))
    problem = Problem(sample, effects, matrix, 0, sample.counts, nominal, 0.0)
    matrix[0, 0, 0], strengths[0] = 1.0, sample.counts[0]
    without = fit_linear(problem, strengths, nominal)
    if without.deviance <= _EXCESS**2:  # it cannot fall below zero
        return False
    matrix[0, 1, 1], strengths[1] = 1.0, tested
    return without.deviance - fit_linear(problem, strengths, without.shifts).deviance > _EXCESS**2


@kernel
def _excess_width(below: Floats, noise: Noise, edge: int, likely: int) -> int:
    """The width of a range from this edge that shows a signal, `likely` if it does; or else 0."""
    cells = len(below) - 1
    if edge >= cells or below[cells] - below[edge] < MEDIAN_BEYOND:
        return 0
    if noise.possible[cells] == noise.possible[edge] or _is_excess(below, noise, edge, likely):
        return likely
    width = 1
    while width < 2 * (cells - edge):
        if width != likely and _is_excess(below, noise, edge, width):
            return width
        width *= 2
    return 0


@kernel
def last_signal_cells(below: Floats, noise: Noise) -> Integers:
    """For each row of counts up to each edge: the last cell from which on there is a signal, or −1.

    A coarse walk and then a fine one each stop at the first edge that shows none. To pass a true
    end point, one must err at its first edge beyond it, so the other edges add no chance of error.
    """
    found = np.full(len(below), -1)
    for row in range(len(below)):
        likely = 1
        for stride in (_STRIDE, 1):
            while True:
                width = _excess_width(below[row], noise, found[row] + stride, likely)
                if width == 0:
                    break
                found[row], likely = found[row] + stride, width
    return found

"""How far in energy WIMPs of a bounded speed could leave a signal, and how far one is seen."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.options import allocating_driver, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.response import Response
from wimpmass.detector.uncertainties import total_width
from wimpmass.inference.scanning import Segment
from wimpmass.model.effects import ParameterEffects
from wimpmass.model.linear_fit import Problem, fit_linear
from wimpmass.model.sample import BINS, CellTables, join_cells, sample_in
from wimpmass.physics.interactions.base import Interaction

_SCALE_REACH = 3.5  # in σ of the energy scale
_FAINTEST = 1e-8  # of a recoil's events in the window; a smaller share does not reach a cell
_MASS_STEP = 0.05  # in ln m
# In σ. Of some ten widths at one edge, chance passes this in under 3 of 10,000 data sets.
_EXCESS = 4.0
MEDIAN_BEYOND = math.log(2)  # events expected beyond the last one, in half of all experiments
_MOST_BINS, _STRIDE = 14, 10


class EndPoints(NamedTuple):
    """For each of a detector's cells, the least and the greatest mass that can leave a signal…

    Attributes:
        above: in that cell or a higher one, as two columns. An open end is 0 or infinity, and both
            are infinite if no mass can.
        below: in that cell or a lower one. None if every spectrum starts at zero energy.
    """

    above: Floats
    below: Floats | None


def end_points(
    experiment: Experiment,
    edges: Floats,
    interaction: Interaction,
    max_speed: float,
    mass_range: Segment,
) -> EndPoints:
    """A free parameter of the interaction takes whichever value reaches farthest."""
    count = 2 + round(math.log(mass_range[1] / mass_range[0]) / _MASS_STEP)
    masses = np.geomspace(*mass_range, count)
    softest, hardest = _kinematic_ends(experiment, interaction, max_speed, masses)
    stretch = _SCALE_REACH * total_width(experiment.energy_scale_uncertainty)
    with np.errstate(all="ignore"):
        needed = _recoils_seen(Response(experiment, interaction.at(), 1 + stretch), edges)[0]
        needed = np.fmin.accumulate(needed[:, ::-1], axis=1)[:, ::-1]
        above = _allowed(masses, hardest[:, :, None] / needed)
        if not softest.any():
            return EndPoints(above, None)
        shrunk = Response(experiment, interaction.at(), max(1 - stretch, 0.05))
        needed = np.fmax.accumulate(_recoils_seen(shrunk, edges)[1], axis=1)
        return EndPoints(above, _allowed(masses, needed / softest[:, :, None]))


def _kinematic_ends(
    experiment: Experiment, interaction: Interaction, speed: float, masses: Floats
) -> tuple[Floats, Floats]:
    """The softest and the hardest recoil, by mass and isotope; NaN if there is none."""
    nominal = Response(experiment, interaction.at()).scattering
    free = interaction.free_parameter([experiment.target])
    trials = [nominal.with_parameter(interaction.at(x)) for x in (free.trials if free else ())]
    distinct = {one.speeds(np.ones(1), 1.0).tobytes(): one for one in (nominal, *trials)}
    ends = np.array(
        [[one.energies_at(np.array([speed]), m) for m in masses] for one in distinct.values()]
    )[..., 0]
    return np.fmin.reduce(ends[:, :, 0]), np.fmax.reduce(ends[:, :, 1])


def _recoils_seen(response: Response, edges: Floats) -> tuple[Floats, Floats]:
    """The softest and the hardest recoil that each cell sees, by isotope; NaN if none."""
    binned = response.in_bins(edges)
    matrix, recoils = binned.matrix(), binned.recoils
    entries = matrix.tocoo()
    kept = entries.data > _FAINTEST * matrix.sum(axis=0)[entries.col]
    isotopes, nodes = np.divmod(entries.col[kept], len(recoils))
    # A node of the quadrature stands for the recoils as far as its neighbours.
    ordered, ranks = np.unique(recoils, return_inverse=True)
    ordered = np.maximum(np.pad(ordered, 1, "reflect", reflect_type="odd"), 0.0)
    softest, hardest = np.full((2, len(response.scattering.nuclei), len(edges) - 1), np.nan)
    np.fmin.at(softest, (isotopes, entries.row[kept]), ordered[ranks[nodes]])
    np.fmax.at(hardest, (isotopes, entries.row[kept]), ordered[ranks[nodes] + 2])
    return softest, hardest


def _allowed(masses: Floats, ratios: Floats) -> Floats:
    """For each cell, the outer masses at which some isotope's ratio is at least 1."""
    # Just below zero, so that an end next to a mass without recoils moves out to that mass.
    margins = np.nan_to_num(np.log(np.fmax.reduce(ratios, axis=1)), nan=-1e-30).clip(-99, 99)
    limits = np.full((margins.shape[1], 2), np.inf)
    for limit, margin in zip(limits, margins.T, strict=True):
        if len(inside := np.flatnonzero(margin >= 0)):
            limit[0] = 0.0
            for end, pair in enumerate((inside[0] - [1, 0], inside[-1] + [1, 0])):
                if 0 <= pair[0] < len(masses):
                    limit[end] = math.exp(np.interp(0.0, margin[pair], np.log(masses[pair])))
    return limits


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


@allocating_driver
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


@allocating_driver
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
    found = np.empty(len(below), np.int64)
    for row in range(len(below)):
        found[row], likely = -1, 1
        for stride in (_STRIDE, 1):
            while True:
                width = _excess_width(below[row], noise, found[row] + stride, likely)
                if width == 0:
                    break
                found[row], likely = found[row] + stride, width
    return found

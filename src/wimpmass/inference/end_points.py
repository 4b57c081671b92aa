"""The masses at which WIMPs of a bounded speed can be measured beyond a given energy."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.response import Response
from wimpmass.detector.uncertainties import total_width
from wimpmass.inference.scanning import Segment
from wimpmass.physics.interactions.base import Interaction

_SCALE_REACH = 3.5  # in σ of the energy scale
_FAINTEST = 1e-8  # of a recoil's events in the window; a smaller share does not reach a cell
_MASS_STEP = 0.05  # in ln m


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
    _, matrix, recoils = response.in_bins(edges)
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

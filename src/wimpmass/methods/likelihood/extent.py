"""Over which energies a detector sees a signal, so that the steps are not spent on background."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wimpmass.detector.nuisances import BACKGROUND, Nuisances
from wimpmass.detector.response import Response
from wimpmass.methods.likelihood.basis import (
    POWER,
    Steps,
    default_steps,
    energy_at,
    position,
    speed_range,
)
from wimpmass.methods.likelihood.lattice import LatticeResponse
from wimpmass.methods.likelihood.pooled import PooledTerms
from wimpmass.methods.likelihood.terms import Terms

_SHRINK = 0.75  # of the range of positions, from one candidate to the next
_MOST_CANDIDATES = 12
_TOLERATED_RISE = 4.0  # of −2 ln L, before a narrower range counts as worse
_FEWEST_EVENTS = 5


class Extent(NamedTuple):
    """The lowest and highest measured energy of a detector's signal, and its number of events."""

    low: float
    high: float
    events: float


def signal_extent(response: Response, terms: Terms) -> Extent:
    """The range of the events, less an upper part that the backgrounds explain on their own.

    Each detector is fitted alone here, so the choice favours no mass.
    """
    experiment = response.experiment
    energies, counts, total = terms.energies, terms.counts, float(terms.counts.sum())
    # The first and last event; of expected events, where half of all experiments would have them.
    margin = min(np.log(2), total / 2)
    low, high = terms.energies_above(np.array([margin, total - margin]))
    whole = Extent(float(low), float(high), total)
    if not any(b.expected or b.uncertainty for b in experiment.background) or low == high:
        return whole
    pool = PooledTerms([terms], Nuisances([experiment]).of_kind(BACKGROUND))
    count = default_steps(whole.events, [experiment.target])
    chosen = previous = whole
    least = np.inf
    for candidate in range(_MOST_CANDIDATES):
        top = energy_at(position(low) + (position(high) - position(low)) * _SHRINK**candidate)
        if candidate and counts[energies <= top].sum() < _FEWEST_EVENTS:
            break
        value, events = _fit_alone(response, terms, pool, (low, top), count)
        if not value < least + _TOLERATED_RISE:
            break
        least = min(least, value)
        # The narrowest range that still fits may cut into the signal, so the one before is kept.
        current = Extent(float(low), float(top), events)
        chosen, previous = (previous if candidate else current), current
    return chosen


def _fit_alone(
    response: Response, terms: Terms, pool: PooledTerms, energies: tuple[float, float], count: int
) -> tuple[float, float]:
    """−2 ln L and the signal's events, with steps between two energies."""
    scattering = response.scattering
    # At this mass the lightest and the heaviest nucleus need the same speed for the same energy.
    mass = float(np.sqrt(scattering.nuclear_masses.min() * scattering.nuclear_masses.max()))
    ends = speed_range(scattering, max(energies[0], 1e-9), energies[1], mass)
    low, high = ends.max(axis=0) ** POWER
    steps = Steps.spanning(low, high, count)
    lattice = LatticeResponse(response, terms, steps.reach(response, mass, scattering.interaction))
    densities, totals = lattice.fold(mass, scattering.interaction, steps)
    solution = pool.solve(densities, totals, None)
    return solution.value, float(solution.coefficients @ totals)

"""Over which energies a detector sees a signal, so that the steps are not spent on background."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wimpmass.detector.experiment import Experiment
from wimpmass.methods.likelihood.basis import Steps, default_steps, energy_at, position, stretch
from wimpmass.methods.likelihood.lattice import LatticeResponse
from wimpmass.methods.likelihood.observed import Observed, PooledEvents

_SHRINK = 0.75  # of the range of positions, from one candidate to the next
_MOST_CANDIDATES = 12
_TOLERATED_RISE = 4.0  # of −2 ln L, before a narrower range counts as worse
_FEWEST_EVENTS = 5


class Extent(NamedTuple):
    """The lowest and highest measured energy of a detector's signal, and its number of events."""

    low: float
    high: float
    events: float


def signal_extent(experiment: Experiment, observed: Observed, fn_fp: float) -> Extent:
    """The range of the events, less an upper part that the backgrounds explain on their own.

    Each detector is fitted alone here, so the choice favours no mass.
    """
    energies, counts = observed
    below = np.cumsum(counts)
    # The first and last event; of expected events, where half of all experiments would have them.
    margin = min(np.log(2), below[-1] / 2)
    low, high = energies[np.searchsorted(below, [margin, below[-1] - margin])]
    whole = Extent(float(low), float(high), float(below[-1]))
    if not any(b.expected or b.uncertainty for b in experiment.background) or low == high:
        return whole
    pool = PooledEvents([experiment], [observed])
    count = default_steps(whole.events, [experiment.target])
    chosen = previous = whole
    least = np.inf
    for candidate in range(_MOST_CANDIDATES):
        top = energy_at(position(low) + (position(high) - position(low)) * _SHRINK**candidate)
        if candidate and counts[energies <= top].sum() < _FEWEST_EVENTS:
            break
        value, events = _fit_alone(experiment, observed, pool, fn_fp, (low, top), count)
        if not value < least + _TOLERATED_RISE:
            break
        least = min(least, value)
        # The narrowest range that still fits may cut into the signal, so the one before is kept.
        current = Extent(float(low), float(top), events)
        chosen, previous = (previous if candidate else current), current
    return chosen


def _fit_alone(
    experiment: Experiment,
    observed: Observed,
    pool: PooledEvents,
    fn_fp: float,
    energies: tuple[float, float],
    count: int,
) -> tuple[float, float]:
    """−2 ln L and the signal's events, with steps between two energies."""
    # At this mass the lightest and the heaviest nucleus need the same speed for the same energy.
    nuclear_masses = np.array([nucleus.mass for nucleus in experiment.target.nuclei])
    mass = float(np.sqrt(nuclear_masses.min() * nuclear_masses.max()))
    stretches = stretch(mass, nuclear_masses)
    low, high = stretches.max() * position(np.array(energies))
    steps = Steps.spanning(low, high, count)
    response = LatticeResponse(
        experiment,
        observed.energies,
        finest=steps.width / stretches.max(),
        farthest=steps.end / stretches.min(),
    )
    densities, totals = response.fold(mass, fn_fp, steps)
    solution = pool.solve(densities, totals, None)
    return solution.value, float(solution.coefficients @ totals)

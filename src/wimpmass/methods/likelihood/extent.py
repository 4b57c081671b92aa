"""Over which energies a detector sees a signal, so that the steps are not spent on background."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.nuisances import BACKGROUND, Nuisances
from wimpmass.detector.response import Response
from wimpmass.detector.smearing import migration
from wimpmass.methods.likelihood.basis import POWER, Steps, default_steps, energy_at, position
from wimpmass.methods.likelihood.lattice import LatticeResponse
from wimpmass.methods.likelihood.pooled import PooledTerms
from wimpmass.methods.likelihood.terms import Terms

_SHRINK = 0.75  # of the range of positions, from one candidate to the next
_MOST_CANDIDATES = 12
_TOLERATED_RISE = 4.0  # of −2 ln L, before a narrower range counts as worse
_FEWEST_EVENTS = 5
_RESOLVED = 8 / 3  # times the reach of migration that a signal must span for its own shape to show


class Extent(NamedTuple):
    """The lowest and highest energy of a detector's signal, and its number of events.

    Attributes:
        blur: from 0 if the resolution leaves the signal its shape, to 1 if it sets that shape.
    """

    low: float
    high: float
    events: float
    blur: float = 0.0


def signal_extent(response: Response, terms: Terms, elastic: bool = True) -> Extent:
    """The range of the signal's events, and below it that of recoils which are smeared up."""
    low, high, events, _ = measured = _measured_extent(response, terms, elastic)
    reach = float(migration(response.experiment.smearing, low))
    if events < _FEWEST_EVENTS or high - low >= _RESOLVED * reach:
        return measured
    blur = _RESOLVED * reach / max(high - low, _RESOLVED * reach / 2) - 1
    return Extent(max(low - blur * reach, low / 4), high, events, blur)


def _measured_extent(response: Response, terms: Terms, elastic: bool) -> Extent:
    """The range of the events, less outer parts that the backgrounds explain on their own.

    Each detector is fitted alone here, so the choice favours no mass.
    """
    experiment, total = response.experiment, float(terms.counts.sum())
    # The first and last event; of expected events, where half of all experiments would have them.
    margin = min(np.log(2), total / 2)
    low, high = terms.energies_above(np.array([margin, total - margin])).tolist()
    whole = Extent(low, high, total)
    # A wide last bin, like a background, hides where the signal ends.
    hidden = terms.widths[-1] > (high - low) / 2
    hidden |= any(b.expected or b.uncertainty for b in experiment.background)
    if low == high or not hidden:
        return whole
    pool = PooledTerms([terms], Nuisances([experiment]).of_kind(BACKGROUND))
    shapes = functools.partial(_steps, response) if elastic else _bumps
    count = default_steps(total, [experiment.target])

    def fit_alone(low: float, high: float) -> tuple[float, float]:
        densities, totals = shapes(terms, low, high, count)
        solution = pool.solve(densities, totals, None)
        return solution.value, float(solution.coefficients @ totals)

    extent = _narrowed(whole, "high", terms, fit_alone)
    # With a mass splitting the signal may also begin far above the threshold.
    return extent if elastic else _narrowed(extent, "low", terms, fit_alone)


def _narrowed(
    whole: Extent, end: str, terms: Terms, fit_alone: Callable[[float, float], tuple[float, float]]
) -> Extent:
    """Move one end inward for as long as the fit, which gives −2 ln L and events, is as good."""
    kept, moved = position(np.array(whole[:2] if end == "high" else whole[1::-1]))
    chosen = previous = whole
    least = np.inf
    for candidate in range(_MOST_CANDIDATES):
        trial = whole._replace(**{end: energy_at(kept + (moved - kept) * _SHRINK**candidate)})
        inside = np.abs(np.clip(terms.energies, *trial[:2]) - terms.energies) <= terms.widths / 2
        if candidate and terms.counts[inside].sum() < _FEWEST_EVENTS:
            break
        value, events = fit_alone(trial.low, trial.high)
        if not value < least + _TOLERATED_RISE:
            break
        least = min(least, value)
        # The narrowest range that still fits may cut into the signal, so the one before is kept.
        current = trial._replace(events=events)
        chosen, previous = (previous if candidate else current), current
    return chosen


def _steps(
    response: Response, terms: Terms, low: float, high: float, count: int
) -> tuple[Floats, Floats]:
    """The densities and integrals of steps of η between two energies."""
    scattering = response.scattering
    # At this mass the lightest and the heaviest nucleus need the same speed for the same energy.
    mass = float(np.sqrt(scattering.nuclear_masses.min() * scattering.nuclear_masses.max()))
    slowest, fastest = scattering.speeds(np.array([low, high]), mass).max(axis=0) ** POWER
    steps = Steps.spanning(slowest, fastest, count)
    lattice = LatticeResponse(response, terms, steps.reach(response, mass, scattering.interaction))
    return lattice.fold(mass, scattering.interaction, steps)


def _bumps(terms: Terms, low: float, high: float, count: int) -> tuple[Floats, Floats]:
    """The same of Gaussians in position, for a spectrum whose peak depends on the mass."""
    from scipy.special import ndtr

    centres, width = Steps.spanning(position(low), position(high), 2 * count)
    experiment, halves = terms.experiment, np.maximum(terms.widths, 1e-6 * high) / 2
    lows = np.append(np.maximum(terms.energies - halves, 0.0), experiment.q_min)
    highs = np.append(terms.energies + halves, experiment.q_max)
    above, beyond = (ndtr((centres[:, None] - position(e)) / width) for e in (lows, highs))
    return (above - beyond)[:, :-1] / (highs - lows)[:-1], (above - beyond)[:, -1]

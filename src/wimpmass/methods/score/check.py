"""Whether the score can be trusted for one data set.

The score needs many events, a smooth halo, and information on both sides of the mass. It does not
use that η is positive and never rises, which is all that is known near the end of a spectrum. So it
is checked against the fit of cold streams, which holds for any halo.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from wimpmass._util.tables import format_number
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.inversion import coordinates_at
from wimpmass.inference.stream_fits import StreamFits
from wimpmass.methods.score.model import ScoredData
from wimpmass.model.linear_fit import linear_counts
from wimpmass.model.mixture import FLOOR
from wimpmass.model.sample import BINS
from wimpmass.model.streams import smoothed

_FEWEST_EVENTS = 20
_WORST_ESTIMATE = 12.0  # of Λ at the score's estimate, above the least
_WORST_COUNT = 9.0  # the deviance of a detector's total, in the best fit
_NEARLY_BEST = 2.0  # of Λ, within which masses are tried on the score
_SMOOTHING = 3.0  # of Λ, given up for a halo that does not follow the noise
# In σ. Far above the nuclei's masses the windows may share no speeds at all, and a halo with a
# kink between them then fits. It only moves an upper end that is nearly open anyway.
_LARGEST_BIAS, _LARGEST_HEAVY_BIAS = 0.5, 1.5
_HALVINGS = 2


def objection_to_data(experiments: Sequence[Experiment], events: float) -> str | None:
    """What rules the score out before any fit."""
    for experiment in experiments:
        if experiment.has_unknown_background:
            return f"the score cannot describe the unknown background of {experiment.name}"
    if events < _FEWEST_EVENTS:
        return f"the score needs at least {_FEWEST_EVENTS} events, and there are {events:.3g}"
    return None


def objection_to_fit(data: ScoredData, fits: StreamFits, estimate: float) -> str | None:
    """All that follows, for a toy. A fit that gave no estimate is left as it is."""
    found = objection_from_streams(data, fits)
    return found or (None if math.isnan(estimate) else poor_estimate(fits, estimate))


def objection_from_streams(data: ScoredData, fits: StreamFits) -> str | None:
    return _in_conflict(fits) or _biased_near_best(data, fits)


def _in_conflict(fits: StreamFits) -> str | None:
    """The score lets η fall below zero, and so can miss that a null result forbids an excess."""
    from scipy.special import kl_div

    fit = fits.fit(fits.best, fits.best_rank(fits.best))
    seen, fitted = (n.reshape(-1, BINS).sum(1) for n in (fits.counts, fit.signal + fit.backgrounds))
    deviances = 2 * kl_div(seen, np.maximum(fitted, FLOOR))
    if deviances.max() <= _WORST_COUNT:
        return None
    worst = deviances.argmax()
    return (
        f"the score can miss a conflict, and the best halo gives {fitted[worst]:.3g} events where "
        f"{fits.streams.model.experiments[worst].name} saw {seen[worst]:.3g}"
    )


def _biased_near_best(data: ScoredData, fits: StreamFits) -> str | None:
    """Given the counts that a good fit expects, the score must find that fit's mass."""
    for position in _nearly_best(fits):
        bias, mass = abs(_bias(data, fits, position)), fits.streams.mass_at(position)
        is_heavy_end = position > fits.best and mass > data.model.axis.heaviest
        if bias > (_LARGEST_HEAVY_BIAS if is_heavy_end else _LARGEST_BIAS):
            at = format_number(mass)
            return f"for a halo that fits these data at {at} GeV, the score is off by {bias:.1f}σ"
    return None


def poor_estimate(fits: StreamFits, mass: float) -> str | None:
    """No halo at all may fit at the score's own estimate, if that is a false minimum."""
    position, least = fits.streams.position_of(mass), min(fits.scan.values())
    below = max(point for point in fits.scan if point <= position)
    above = min(point for point in fits.scan if point >= position)
    if max(fits.scan[below], fits.scan[above]) <= least + _NEARLY_BEST:
        return None
    excess = fits.deviance(position) - least
    if excess > _WORST_ESTIMATE:
        return (
            f"at the score's {format_number(mass)} GeV the best halo fits worse than at "
            f"{format_number(fits.streams.mass_at(fits.best))} GeV, by {excess:.0f} in −2 ln L"
        )
    return None


def _nearly_best(fits: StreamFits) -> list[float]:
    """The best position, and the least and the greatest that fit nearly as well."""
    level, found = min(fits.scan.values()) + _NEARLY_BEST, [fits.best]
    positions = sorted(fits.scan)
    for order in (positions, positions[::-1]):
        index = next(i for i, position in enumerate(order) if fits.scan[position] <= level)
        inside, outside = order[index], order[max(index - 1, 0)]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = (
                (middle, outside) if fits.deviance(middle) <= level else (inside, middle)
            )
        found.append(inside)
    return list(dict.fromkeys(found))


def _bias(data: ScoredData, fits: StreamFits, position: float) -> float:
    """The score's z at a mass, for data in its own bins that equal the streams' fit there."""
    streams, model, rank = fits.streams, data.model, fits.best_rank(position)
    fit, mass = fits.fit(position, rank), streams.mass_at(position)
    coordinate = float(coordinates_at(model.axis, mass))
    speeds, own_matrix = streams.streams(position, rank)
    recoils = model.recoils(coordinate, rank, keep=True)[0]
    matrix = streams.basis.matrix(recoils, speeds, data.sample)
    # A pull on a constraint would pass for a bias.
    shifts = np.where(np.isinf(model.effects.widths), fit.shifts, 0.0)
    strengths = smoothed(model.effects, own_matrix, fits.counts, fit, _SMOOTHING)
    expected = data.with_counts(
        linear_counts(data.sample, model.effects, matrix, strengths, shifts)
    )
    return expected.point(coordinate, rank, 0, other_fitted=bool(model.free)).deviate

"""Limits that fit nothing: a Poisson count, and Yellin's methods (arXiv:physics/0203002).

Each gives the number of signal events that is ruled out. `spread` is the relative σ of that number,
over which the p-value is averaged.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.limits.searches import falling_root

# The numbers of events that an interval may hold: all of the first dozen, then in steps of 10%.
ORDERS = np.unique(np.floor(1.1 ** np.arange(220)).astype(np.int64)) - 1
HIGHEST_INTERVAL_CL = 0.99
_TABLE_TOYS, _TABLE_RATIO, _LAST_TABLE = 10_000, 1.1, 65  # the last is for 490 events
_FEWEST_TABULATED = 0.1  # events
_NORMAL_POINTS = np.linspace(-4, 4, 33)


def _gaussian(mean: float, sigma: float) -> tuple[Floats, Floats]:
    """Values, none below zero, and their weights."""
    points = _NORMAL_POINTS if sigma > 0 else np.zeros(1)
    weights = np.exp(-(points**2) / 2)
    return np.maximum(mean + sigma * points, 0.0), weights / weights.sum()


def _limit(p_value: Callable[[float], float], cl: float, spread: float, guess: float) -> float:
    factors, weights = _gaussian(1.0, spread)

    def excess(events: float) -> float:
        return float(weights @ [p_value(events * factor) for factor in factors]) - (1 - cl)

    return falling_root(excess, guess, 1.2)


def poisson_limit(
    count: float, background: float, uncertainty: float, cl: float, spread: float
) -> float:
    """From CLs = P(n ≤ count | s + b) / P(n ≤ count | b), each averaged over the background."""
    from scipy.special import gammaincc, xlogy

    backgrounds, weights = _gaussian(background, uncertainty)
    alone, least = weights @ gammaincc(count + 1, backgrounds), backgrounds[0]

    def cls(events: float) -> float:
        if alone < 1e-250:  # so far below the background, each sum is nearly its last term
            return math.exp(xlogy(count, 1 + events / least) - events)
        return float(weights @ gammaincc(count + 1, backgrounds + events) / alone)

    return _limit(cls, cl, spread, 2.3 + max(count - background, 0.0) + math.sqrt(count))


def widest_intervals(shares: Floats, counts: Floats) -> Floats:
    """For each of ORDERS, the greatest share of the signal in a run of bins with no more events.

    An event at a known energy is a bin without signal. Wider bins can only shorten the intervals,
    so Yellin's limits stay valid for them.
    """
    signal, events = (np.append(0.0, np.cumsum(one)) for one in (shares, counts))
    widest = np.ones(len(ORDERS))
    for index, order in enumerate(ORDERS[events[-1] > ORDERS]):
        ends = np.searchsorted(events, events + order, "right") - 1
        widest[index] = (signal[ends] - signal).max() / signal[-1]
    return widest


def gap_p_value(share: float, events: float) -> float:
    """The chance of a gap with at least this share of so many expected events: 1 − C₀, Eq. (2)."""
    gap = share * events
    if gap <= 0 or events * math.exp(-gap) > 12:  # many such gaps are expected
        return 1.0
    chance, scale = 0.0, math.exp(-gap)
    for k in range(1, int(min(1 / share, 80)) + 1):
        left = max(events - k * gap, 0.0)
        chance += (-left * scale) ** (k - 1) * scale * (left + k) / math.factorial(k)
    return min(chance, 1.0)


def gap_limit(share: float, cl: float, spread: float) -> float:
    """By the maximum gap, which holds this share of the signal."""
    if share < 1e-100:
        return math.inf
    return _limit(
        functools.partial(gap_p_value, share), cl, spread, (2.3 - math.log(share)) / share
    )


@functools.cache
def _interval_table(index: int) -> tuple[np.ndarray, np.ndarray]:
    """From toys of a signal alone: each order's widest interval, and C_max as a rank. Both sorted.

    The seed is fixed, since this is a table of a mathematical function.
    """
    generator = np.random.default_rng([0, abs(index)])
    counts = generator.poisson(_TABLE_RATIO**index, _TABLE_TOYS)
    places = generator.random((_TABLE_TOYS, counts.max() + 2), np.float32)
    places[np.arange(places.shape[1]) > counts[:, None]] = 1.0
    places[:, 0] = 0.0
    places = np.ascontiguousarray(np.sort(places, axis=1).T)
    orders = ORDERS[counts.max() >= ORDERS]
    widest = np.array([(places[n + 1 :] - places[: -n - 1]).max(axis=0) for n in orders])
    ordered = np.sort(widest, axis=1)
    ranks = [np.searchsorted(row, own) for row, own in zip(ordered, widest, strict=True)]
    return ordered, np.sort(np.max(ranks, axis=0))


def _interval_bound(widest: Floats, events: float) -> float:
    """An upper bound on the p-value of the optimum interval, for signals beyond the tables.

    An interval of x expected events with at most n either starts the range, or starts at an event
    and holds just n. Bonferroni's factor pays for the choice of n.
    """
    from scipy.special import gammaincc, gammaln, xlogy

    orders = ORDERS[events >= ORDERS]
    sizes = events * widest[: len(orders)]
    just_so_many = np.exp(xlogy(orders, sizes) - sizes - gammaln(orders + 1))
    chances = gammaincc(orders + 1, sizes) + (events - sizes) * just_so_many
    return float(len(orders) * chances.min())


def interval_limit(widest: Floats, cl: float, spread: float) -> float:
    """By the optimum interval, from `widest_intervals`."""
    from scipy.special import gammainc, ndtr, ndtri

    @functools.cache
    def tabulated(index: int) -> float:
        """The p-value as a z, which is nearly linear between tables."""
        ordered, best_ranks = _interval_table(index)
        own = widest.astype(np.float32)
        rank = max(np.searchsorted(row, one) for row, one in zip(ordered, own, strict=False))
        reached = _TABLE_TOYS - np.searchsorted(best_ranks, rank)
        return float(ndtri((reached + 0.5) / (_TABLE_TOYS + 1)))

    def p_value(events: float) -> float:
        of_gap = gap_p_value(widest[0], events)
        # No interval with an event in it can be rarer than at most one event in all.
        if events < _FEWEST_TABULATED or of_gap < 1 - gammainc(2, events):
            return of_gap
        index, part = divmod(math.log(events, _TABLE_RATIO), 1)
        if index >= _LAST_TABLE:
            return min(_interval_bound(widest, events), float(ndtr(tabulated(_LAST_TABLE))))
        return float(ndtr((1 - part) * tabulated(int(index)) + part * tabulated(int(index) + 1)))

    guess = np.min((ORDERS + 2.3 + 2.5 * np.sqrt(ORDERS)) / np.maximum(widest, 1e-100))
    return _limit(p_value, cl, spread, float(guess))

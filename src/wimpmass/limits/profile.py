"""CLs and discovery from the profile likelihood, after Cowan et al., arXiv:1007.1727.

A signal's strength is its number of events in the detectors as declared.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arrays import Floats
from wimpmass.inference.significance import DISCOVERY
from wimpmass.limits.kernels import log_ratio, toy_statistics
from wimpmass.limits.searches import Searches, falling_root, solve, solve_held
from wimpmass.model.effects import background_counts
from wimpmass.model.linear_fit import PoissonFit, Problem

BAND_SIGMAS = (-2, -1, 0, 1, 2)
# The asymptotic form is used if the signal's estimate has the variance of this many events.
_ENOUGH_EVENTS = 25.0
_TIE = 0.01  # of the statistic; twice the fits' tolerance
_ROOT_STEP = 0.15  # in √events, which is 0.3σ of a Poisson count
_MOST_STEPS = 2**24
_ONE = np.ones(1)


@dataclass
class Calibration:
    """How the statistic's distribution is found, and what became of the toys so far."""

    name: str
    toys: int
    seed: int
    drawn: int = 0
    failed: int = 0


class _Profile:
    """The fits of one data set."""

    def __init__(self, searches: Searches, problem: Problem) -> None:
        self._searches, self.problem = searches, problem
        self.best = solve(problem, np.zeros(1), problem.centres)
        self._fits: dict[float, PoissonFit] = {}

    def held(self, events: float) -> Problem:
        problem = self.problem
        if not problem.effects.is_linear.all():
            return self._searches.holding(problem, _ONE, events)
        # A signal that no parameter moves is one more fixed background, which is faster to fit.
        none = self._searches.holding(problem, _ONE, 0.0)
        backgrounds = none.sample.backgrounds.copy()
        backgrounds[0, : len(problem.counts)] += events * problem.matrix[0, 0]
        return none._replace(sample=none.sample._replace(backgrounds=backgrounds))

    def at(self, events: float) -> PoissonFit:
        if events not in self._fits:
            self._fits[events] = solve_held(self.held(events), events * _ONE, self.best.shifts)
        return self._fits[events]

    def statistic(self, events: float) -> float:
        """q̃, Eq. (16); or for no events q₀, Eq. (12)."""
        if 0 < events < self.best.strengths[0]:
            return 0.0
        return max(self.at(events).deviance - self.best.deviance, 0.0)


class _Toys:
    """The statistic in equally many toys with a signal and without.

    Every toy serves both hypotheses, weighted by its chance under each. That reaches far into the
    tails, and gives a data set without events its exact CLs.
    """

    def __init__(self, statistics: Floats, log_ratios: Floats) -> None:
        from scipy.special import expit

        self.with_signal, self.without = statistics
        order = np.argsort(statistics, axis=None)
        self._sorted = statistics.ravel()[order]
        self.weights = expit(np.outer([1, -1], log_ratios.ravel()[order]))
        self._above = np.pad(np.cumsum(self.weights[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))

    def reaching(self, level: ArrayLike) -> Floats:
        """The weight of the toys that reach a level, with the signal and without."""
        return self._above[:, np.searchsorted(self._sorted, np.subtract(level, _TIE))]

    def share_missed(self, p_value: float) -> float:
        """The chance that the signal gives data whose p under the backgrounds is above this."""
        is_missed = self.reaching(self._sorted)[1] > p_value * self._above[1, 0]
        return float(self.weights[0] @ is_missed / self._above[0, 0])


class ProfileTest:
    """The limits on one signal, which is given as `Searches.signal` gives it.

    Attributes:
        uses_toys: in place of the asymptotic form.
    """

    def __init__(
        self, searches: Searches, signal: Floats, cl: float, calibration: Calibration
    ) -> None:
        self._searches, self._calibration, self._log_level = searches, calibration, math.log1p(-cl)
        self._matrix = np.ascontiguousarray(signal[:, None] / signal[0].sum())
        self._shares = self._matrix[0, 0]
        self._backgrounds = np.empty(len(searches.counts))
        background_counts(searches.sample, searches.effects, searches.nominal, 0, self._backgrounds)
        # Near the median limit, if nothing were uncertain.
        self._scale = 2.3 + 1.6 * math.sqrt(self._variance(2.3))
        self.uses_toys = calibration.name == "toys" or (
            calibration.name == "auto"
            and (searches.effects.is_unknown.any() or self._variance(self._scale) < _ENOUGH_EVENTS)
        )

    def _variance(self, events: float) -> float:
        """Of the signal's estimate. In a single bin it is the expected count."""
        expected = self._backgrounds + events * self._shares
        return float(1 / np.sum(self._shares**2 / np.maximum(expected, 1e-300)))

    def _profile(self, counts: Floats, centres: Floats) -> _Profile:
        return _Profile(self._searches, self._searches.problem(self._matrix, counts, centres))

    def _as_declared(self, events: float) -> _Profile:
        return self._profile(self._backgrounds + events * self._shares, self._searches.nominal)

    def observed(self, counts: Floats, centres: Floats) -> tuple[float, PoissonFit]:
        """The limit from these counts and constraints, and their best fit."""
        from scipy.special import expit, log_ndtr

        data = self._profile(counts, centres)
        none = data.at(0.0)
        asimov = self._profile(np.maximum(none.signal + none.backgrounds, 0.0), none.shifts)

        def asymptotic(events: float) -> float:
            """Eq. (66), for both hypotheses."""
            q, expected = data.statistic(events), max(asimov.statistic(events), 1e-12)
            z = math.sqrt(q) if q <= expected else (q + expected) / (2 * math.sqrt(expected))
            return float(log_ndtr(-z) - log_ndtr(math.sqrt(expected) - z)) - self._log_level

        def by_toys(events: float) -> float:
            fits = data.at(events), none
            expected = np.array([np.maximum(fit.signal + fit.backgrounds, 0.0) for fit in fits])
            shifts = np.array([fit.shifts for fit in fits])
            toys = self._toys(data, events, events, shifts)
            # The data count as a toy, so that there is one however far they lie below the rest.
            own = expit(np.array([1, -1]) * log_ratio(data.problem, expected, shifts))
            return self._excess(toys.reaching(data.statistic(events)) + own)

        limit = falling_root(asymptotic, self._scale + data.best.strengths[0])
        return self._root_by_toys(by_toys, limit) if self.uses_toys else limit, data.best

    def expected(self) -> list[float]:
        """The limit that the declared backgrounds give at each of BAND_SIGMAS."""
        from scipy.special import ndtr, ndtri

        asimov = self._as_declared(0.0)
        toys_at = functools.cache(lambda events: self._declared_toys(asimov, events, events))

        def asymptotic(z: float, events: float) -> float:
            return z - math.sqrt(asimov.statistic(events))

        def by_toys(sigma: int, events: float) -> float:
            toys = toys_at(events)
            level = np.quantile(toys.without, ndtr(-sigma), method="lower")
            return self._excess(toys.reaching(level))

        limits: list[float] = []
        per_z = self._scale / 2
        for sigma in BAND_SIGMAS:
            z = sigma - ndtri(math.exp(self._log_level) * ndtr(sigma))
            limit = falling_root(functools.partial(asymptotic, z), z * per_z, 1.2)
            per_z = limit / z if limit < math.inf else per_z
            if self.uses_toys:
                guess = max([limit, *limits])
                limit = self._root_by_toys(functools.partial(by_toys, sigma), guess)
            limits.append(limit)
        return sorted(limits)  # bands that coincide may differ by the toys' noise

    def discovery(self) -> float:
        """The signal that half of all experiments would see at 3σ or more."""
        from scipy.special import ndtr

        def asymptotic(events: float) -> float:
            return DISCOVERY - math.sqrt(self._as_declared(events).statistic(0.0))

        def by_toys(events: float) -> float:
            toys = self._declared_toys(self._as_declared(events), 0.0, events)
            return math.log(2 * max(toys.share_missed(ndtr(-DISCOVERY)), 1e-9))

        needed = falling_root(asymptotic, 2 * self._scale)
        return self._root_by_toys(by_toys, needed) if self.uses_toys else needed

    def _excess(self, reaching: Floats) -> float:
        """ln CLs, above that of the confidence level."""
        with_signal, without = np.log(np.maximum(reaching, 1e-300))
        return float(with_signal - without) - self._log_level

    def _declared_toys(self, profile: _Profile, tested: float, events: float) -> _Toys:
        return self._toys(profile, tested, events, np.zeros((2, len(self._searches.nominal))))

    def _toys(self, profile: _Profile, tested: float, events: float, shifts: Floats) -> _Toys:
        chosen = self._calibration
        statistics, log_ratios = toy_statistics(
            profile.held(tested),
            profile.problem,
            tested,
            events,
            shifts,
            chosen.seed,
            chosen.toys,
        )
        failed = np.isnan(statistics)
        chosen.drawn, chosen.failed = chosen.drawn + failed.size, chosen.failed + int(failed.sum())
        # A failed toy counts against the result: it weakens a limit, and hides a discovery.
        cautious = np.array([[math.inf], [0.0]] if tested else [[0.0], [math.inf]])
        return _Toys(np.where(failed, cautious, statistics), log_ratios)

    def _root_by_toys(self, function: Callable[[float], float], guess: float) -> float:
        """Where a noisy function falls through zero, between points that are even in √events.

        The points are fixed, so that the bands share their toys.
        """
        if math.isinf(guess):
            return guess
        step = _ROOT_STEP * max(1.0, math.sqrt(self._scale) / 4)

        @functools.cache
        def at(point: int) -> float:
            return function((step * point) ** 2) if point else -self._log_level

        low = high = math.ceil(math.sqrt(guess) / step)
        stride = 1
        while at(low) <= 0:
            low, high, stride = max(low - stride, 0), low, 2 * stride
        while at(high) > 0:
            low, high, stride = high, high + stride, 2 * stride
            if stride > _MOST_STEPS:
                return math.inf
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if at(middle) > 0 else (low, middle)
        share = at(low) / (at(low) - at(high))
        return step**2 * (low**2 + share * (high**2 - low**2))

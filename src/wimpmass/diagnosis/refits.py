"""A fit's cost with all its nuisance parameters named, and its minima with some of them held."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import BACKGROUND
from wimpmass.inference.cost import MassCost
from wimpmass.inference.result import Result
from wimpmass.methods.conditional import ConditionalCost
from wimpmass.methods.likelihood import FixedHaloCost, LikelihoodCost
from wimpmass.methods.score.cost import ScoreCost

_COSTS: dict[str, Callable[..., MassCost]] = {
    "score": functools.partial(ScoreCost, profile_nuisances=False),
    "likelihood": LikelihoodCost,
    "fixed-halo": FixedHaloCost,
    "conditional": ConditionalCost,
}
_SHARED_OPTIONS = (
    "fn_fp",
    "interaction",
    "shape_only",
    "mass_range",
    "halo",
    "refinement",
    "taper",
)
_TOLERANCE = 1e-4  # MIGRAD's, which finds a minimum to about 5e-4 σ
_CONVERGED = 2e-3  # the estimated distance to a minimum, in −2 ln L
_AT_LIMIT = 1e-2  # of a parameter's rough error


def named_cost(
    result: Result, experiments: Sequence[Experiment], options: Mapping[str, Any]
) -> MassCost | None:
    """In `log_mass`. None for a method that has no such cost."""
    if result.method not in _COSTS:
        return None
    shared = {key: options[key] for key in _SHARED_OPTIONS if key in options}
    shared |= {key: result.settings[key] for key in ("steps",) if key in result.settings}
    return _COSTS[result.method](experiments, log=True, **shared)


class Refits:
    """The minimum near a result. Points are arrays of ln(mass) and the nuisance parameters.

    Attributes:
        best, covariance: the point, and HESSE's matrix; None if the minimum is no parabola. The
            row of a parameter at its limit is zero.
    """

    def __init__(self, cost: MassCost, result: Result) -> None:
        self.cost = cost
        starts = cost.nuisance_starts
        if (name := cost.interaction.free_name) in result.parameters:  # it may have other minima
            starts[cost.nuisances.names.index(name)] = result.parameters[name]["value"]
        minuit = cost.minuit(result.mass, starts)
        self.limits, self._steps = np.array(minuit.limits), np.array(minuit.errors)
        if isinstance(cost, ScoreCost):  # its interval lets a background go below zero
            self.limits[1:][cost.nuisances.is_kind(BACKGROUND)] = -math.inf, math.inf
        elif cost.nuisances:
            starts = cost.profile_from(result.mass, starts)[1]
        minuit = self._minuit(np.append(math.log(result.mass), starts))
        minuit.migrad(iterate=1, use_simplex=False)
        distances = np.abs(self.limits.T - np.array(minuit.values)).min(axis=0)
        minuit.fixed = at_limit = distances < _AT_LIMIT * self._steps  # where there is no parabola
        self.best, self._least = np.array(minuit.values), float(minuit.fval)
        self.covariance: Floats | None = None
        if (
            not at_limit[0]
            and minuit.hesse().fmin.edm < _CONVERGED
            and minuit.covariance is not None
        ):
            variances = np.diag(minuit.covariance)
            if (variances[~at_limit] > 0).all():
                self.covariance = np.array(minuit.covariance)
                self._steps = np.where(at_limit, self._steps, np.sqrt(variances))

    def _minuit(self, start: Floats) -> Any:
        minuit = self.cost.minuit(math.exp(start[0]))
        minuit.limits = self.limits.tolist()
        minuit.values, minuit.errors, minuit.tol = start, self._steps, _TOLERANCE
        return minuit

    def _minimum(self, held: Mapping[int, float]) -> tuple[float, Floats]:
        """The cost's rise and the point, with these columns held. NaN if MIGRAD fails."""
        assert self.covariance is not None
        columns, values = list(held), np.array(list(held.values()))
        pull = np.linalg.lstsq(
            self.covariance[np.ix_(columns, columns)], values - self.best[columns]
        )
        inside = self.limits.T + np.outer([0.1, -0.1], self._steps)  # MIGRAD cannot leave a limit
        start = np.clip(self.best + self.covariance[:, columns] @ pull[0], *inside)
        start[columns] = values
        if len(held) == len(start):
            return self.cost(*start) - self._least, start
        minuit = self._minuit(start)
        minuit.fixed[columns] = True
        minuit.strategy = 0
        if not minuit.migrad(iterate=1, use_simplex=False).fmin.edm < _CONVERGED:
            return math.nan, math.nan * start
        return minuit.fval - self._least, np.array(minuit.values)

    def impact(self, name: str, change: float) -> float:
        """The mass's shift in GeV, with a parameter held that far away or else at its limit."""
        column = 1 + self.cost.nuisances.names.index(name)
        point = self._minimum({column: np.clip(self.best[column] + change, *self.limits[column])})[
            1
        ]
        shift = math.exp(point[0]) - math.exp(self.best[0])
        # The cost levels off toward a limit, so MIGRAD stops short of it.
        is_open = point[0] > self.best[0] + 1 and point[0] > self.limits[0, 1] - 1
        return math.inf if is_open else shift

    def error(self, side: int, held: Sequence[str]) -> float:
        """The distance in GeV at which the cost has risen by 1, with these parameters held."""
        from scipy.optimize import brentq

        assert self.covariance is not None
        columns = [1 + self.cost.nuisances.names.index(name) for name in held]

        @functools.cache
        def excess(log_mass: float) -> float:
            rise = self._minimum({0: log_mass} | {c: self.best[c] for c in columns})[0]
            return float(np.sqrt(np.maximum(rise, 0.0))) - 1

        inner, step = self.best[0], min(math.sqrt(self.covariance[0, 0]), 1.0)
        while excess(outer := float(np.clip(inner + side * step, *self.limits[0]))) < 0:
            if outer == inner:
                return math.inf
            inner, step = outer, 2 * step
        try:
            end = brentq(excess, inner, outer, xtol=1e-4 * step)
        except ValueError:  # a refit failed
            return math.nan
        return abs(math.exp(end) - math.exp(self.best[0]))

    def variances(self, function: Callable[[Floats], Floats]) -> Floats:
        """Of a function's values, to first order in all parameters."""
        assert self.covariance is not None
        slopes = []
        for column, step in enumerate(np.diag(0.3 * np.sqrt(np.diag(self.covariance)))):
            up, down = (np.clip(self.best + way * step, *self.limits.T) for way in (1, -1))
            slopes.append((function(up) - function(down)) / ((up - down)[column] or 1.0))
        return np.asarray(np.einsum("ik,ij,jk->k", slopes, self.covariance, slopes))

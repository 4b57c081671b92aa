"""A fit's cost with all its nuisance parameters named, and its minima with some of them held."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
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
        best, covariance: the point, and HESSE's matrix; None if the minimum is no parabola.
    """

    def __init__(self, cost: MassCost, result: Result) -> None:
        self.cost = cost
        starts = cost.nuisance_starts
        if (name := cost.interaction.free_name) in result.parameters:  # it may have other minima
            starts[cost.nuisances.names.index(name)] = result.parameters[name]["value"]
        minuit = cost.minuit(result.mass, cost.profile_from(result.mass, starts)[1])
        minuit.tol = _TOLERANCE
        minuit.migrad(iterate=1, use_simplex=False).hesse()
        self.best, self._least = np.array(minuit.values), float(minuit.fval)
        self.limits = np.array(minuit.limits)
        is_parabola = minuit.fmin.edm < _CONVERGED and minuit.covariance is not None
        self.covariance = np.array(minuit.covariance) if is_parabola else None

    def _minimum(self, held: Mapping[int, float]) -> tuple[float, Floats]:
        """The cost's rise and the point, with these columns held. NaN if MIGRAD fails."""
        assert self.covariance is not None
        columns, values = list(held), np.array(list(held.values()))
        pull = np.linalg.lstsq(
            self.covariance[np.ix_(columns, columns)], values - self.best[columns]
        )
        start = np.clip(self.best + self.covariance[:, columns] @ pull[0], *self.limits.T)
        start[columns] = values
        if len(held) == len(start):
            return self.cost(*start) - self._least, start
        minuit = self.cost.minuit(math.exp(start[0]), start[1:])
        minuit.errors = np.sqrt(np.diag(self.covariance))
        minuit.fixed[columns] = True
        minuit.strategy, minuit.tol = 0, _TOLERANCE
        if not minuit.migrad(iterate=1, use_simplex=False).fmin.edm < _CONVERGED:
            return math.nan, math.nan * start
        return minuit.fval - self._least, np.array(minuit.values)

    def impact(self, name: str, change: float) -> float:
        """The mass's shift in GeV, with a parameter held that far away or else at its limit."""
        column = 1 + self.cost.nuisances.names.index(name)
        point = self._minimum({column: np.clip(self.best[column] + change, *self.limits[column])})[
            1
        ]
        return math.exp(point[0]) - math.exp(self.best[0])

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

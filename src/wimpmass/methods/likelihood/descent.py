"""The minimum over the nuisance parameters, from a gradient and a first estimate of the curvature.

Minuit spends most of its calls on finding the curvature, which a likelihood knows beforehand. What
is profiled inside may be held still for the gradient, since the cost is stationary in it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.nuisances import Nuisances

_RIDGE = 1e-9
_MOST_STEPS, _MOST_HALVINGS = 40, 12
_LEAST_BEND = 0.1  # of the curvature assumed so far
# On the predicted fall of −2 ln L: to stop at once, and to stop after that step.
_TOLERANCE, _LAST_STEP = 1e-7, 1e-3


class Slopes(NamedTuple):
    """The derivatives of the terms' densities and of all expected events; a row a parameter."""

    densities: Floats
    totals: Floats

    def gradient(self, counts: Floats, model: Floats) -> Floats:
        return np.asarray(2 * (self.totals - self.densities @ (counts / model)))

    def curvature(
        self, counts: Floats, model: Floats, inner: Floats, inner_precisions: Floats
    ) -> Floats:
        """Gauss and Newton's estimate, less what the components `inner` can take up."""
        weights = np.sqrt(counts) / model
        outer, taken = self.densities * weights, inner * weights
        information = taken @ taken.T + np.diag(inner_precisions)
        scales = np.sqrt(np.diag(information)) + 1e-100
        correlations = information / np.outer(scales, scales) + _RIDGE * np.eye(len(scales))
        shared = taken @ outer.T / scales[:, None]
        return np.asarray(2 * (outer @ outer.T - shared.T @ np.linalg.solve(correlations, shared)))


def descend(
    value_at: Callable[[Floats], float],
    gradient_at: Callable[[Floats], Floats],
    point: Floats,
    hessian: Floats,
    nuisances: Nuisances,
) -> tuple[float, Floats, bool]:
    """The least value, its place, and whether it was reached: by BFGS, from `point`."""
    lows, highs = np.array([nuisance.limits for nuisance in nuisances]).T
    value, gradient = value_at(point), gradient_at(point)
    for _ in range(_MOST_STEPS):
        step = _newton_step(gradient, hessian, point <= lows, point >= highs)
        fall = -float(step @ gradient) / 2
        if not fall >= _TOLERANCE:
            return value, point, fall >= 0
        for halvings in range(_MOST_HALVINGS):
            trial = np.clip(point + step / 2**halvings, lows, highs)
            if (reached := value_at(trial)) < value + 0.1 * min(gradient @ (trial - point), 0):
                break
        else:
            return value, point, fall < _LAST_STEP
        # What is left goes as the square of the prediction's relative error.
        if fall < _LAST_STEP and (value - reached - fall) ** 2 < _TOLERANCE * fall:
            return reached, trial, True
        moved, turned = trial - point, (following := gradient_at(trial)) - gradient
        hessian = _updated(hessian, moved, turned)
        point, value, gradient = trial, reached, following
    return value, point, False


def _updated(hessian: Floats, moved: Floats, turned: Floats) -> Floats:
    """With Powell's damping: where the cost bends too little or the wrong way, steps lengthen."""
    expected = hessian @ moved
    assumed, found = moved @ expected, moved @ turned
    if found < _LEAST_BEND * assumed:
        turned = expected + (1 - _LEAST_BEND) * assumed / (assumed - found) * (turned - expected)
    gained = np.outer(turned, turned) / (moved @ turned)
    return np.asarray(hessian + gained - np.outer(expected, expected) / assumed)


def _newton_step(
    gradient: Floats, hessian: Floats, at_low: np.ndarray, at_high: np.ndarray
) -> Floats:
    """In all parameters but those that it would push through a limit."""
    free = ~(at_low & (gradient > 0) | at_high & (gradient < 0))
    while True:
        step = np.zeros(len(gradient))
        step[free] = -np.linalg.solve(hessian[free][:, free], gradient[free])
        if not (blocked := at_low & (step < 0) | at_high & (step > 0)).any():
            return step
        free &= ~blocked

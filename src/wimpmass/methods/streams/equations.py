"""The streams method in plain SciPy, for detectors without nuisance parameters.

A `matrix` has a row for each stream, with its counts in each bin for a unit strength.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import kl_div

from wimpmass._util.arrays import Floats
from wimpmass.model.mixture import FLOOR


def deviance(matrix: Floats, backgrounds: Floats, counts: Floats) -> float:
    """Λ = min 2 Σ_i [μ_i − n_i + n_i ln(n_i/μ_i)], over μ = backgrounds + Σ_k a_k row_k, a ≥ 0."""
    seen = matrix[matrix.sum(axis=1) > 1e-200]
    shapes = seen / seen.sum(axis=1, keepdims=True)

    def value_and_gradient(events: Floats) -> tuple[float, Floats]:
        expected = backgrounds + FLOOR + events @ shapes
        return 2 * kl_div(counts, expected).sum(), 2 * (1 - shapes @ (counts / expected))

    events, least = np.full(len(shapes), (counts.sum() + 1) / len(shapes)), np.inf
    options = {"ftol": 1e-12, "gtol": 1e-6, "maxiter": 5000}
    bounds = [(0, None)] * len(shapes)
    while True:  # among nearly equal streams L-BFGS-B can stall, and a fresh start goes on
        found = minimize(value_and_gradient, events, jac=True, bounds=bounds, options=options)
        if found.fun > least - 1e-6:
            return float(min(found.fun, least))
        events, least = found.x + 1e-3 * events.mean(), found.fun


def tension(matrix: Floats, own: Sequence[Floats], backgrounds: Floats, counts: Floats) -> float:
    """G = Λ − Σ_d Λ_d. `own` has each detector's matrix, and their bins follow each other."""
    alone = zip(own, np.split(backgrounds, len(own)), np.split(counts, len(own)), strict=True)
    return deviance(matrix, backgrounds, counts) - sum(deviance(*one) for one in alone)

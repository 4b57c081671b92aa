"""The gradient and curvature of −2 ln L, from how the model follows each parameter.

What is profiled inside may be held still for the gradient, since the cost is stationary in it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats

_RIDGE = 1e-9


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

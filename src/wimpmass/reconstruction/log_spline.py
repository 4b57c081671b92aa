"""The shape given to η(v): its logarithm is a natural cubic spline in v², straight beyond its ends.

With two knots that is the exponential in energy which Drees and Shan (2008, section 2.2) fit to
each bin. More knots join such pieces smoothly.
"""

from __future__ import annotations

import numpy as np

from wimpmass._util.arrays import Floats

# Of the logarithm, from its highest knot. They keep η and its square finite and above zero.
_LARGEST_FALL, _LARGEST_RISE = 200.0, 50.0


class LogSpline:
    def __init__(self, knots: Floats) -> None:
        from scipy.interpolate import CubicSpline

        self.knots, self._x = knots, (knots / knots[-1]) ** 2
        self._spline = CubicSpline(self._x, np.eye(len(knots)), bc_type="natural")

    def basis(self, speeds: Floats) -> Floats:
        """The matrix that takes the values at the knots to those at these speeds."""
        x = (speeds / self.knots[-1]) ** 2
        inside = np.clip(x, self._x[0], self._x[-1])
        matrix, beyond = self._spline(inside), x != inside
        matrix[beyond] += (x - inside)[beyond, None] * self._spline(inside[beyond], 1)
        return np.asarray(matrix)

    def bows(self) -> Floats:
        """The matrix that gives each inner knot's height above the line through the end knots."""
        along = (self._x[1:-1] - self._x[0]) / (self._x[-1] - self._x[0])
        return np.column_stack([along - 1, np.eye(len(along)), -along])


def exponential(basis: Floats, logarithms: Floats) -> Floats:
    """η from its logarithms at the knots, at the speeds of the basis."""
    peak = logarithms.max()
    return np.asarray(
        np.exp(np.clip(basis @ logarithms, peak - _LARGEST_FALL, peak + _LARGEST_RISE))
    )

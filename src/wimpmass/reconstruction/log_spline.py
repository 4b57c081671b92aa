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
        self.knots = knots
        self._x = (knots / knots[-1]) ** 2
        widths, unit = np.diff(self._x), np.eye(len(knots))
        slopes = np.diff(unit, axis=0) / widths[:, None]
        system = np.diag(widths[:-1] + widths[1:]) / 3
        inner = np.arange(len(knots) - 3)
        system[inner, inner + 1] = system[inner + 1, inner] = widths[1:-1] / 6
        bends = np.zeros_like(unit)
        bends[1:-1] = np.linalg.solve(system, np.diff(slopes, axis=0))
        self._bends = bends

    def basis(self, speeds: Floats) -> Floats:
        """The matrix that takes the values at the knots to those at these speeds."""
        x, unit = (speeds / self.knots[-1]) ** 2, np.eye(len(self.knots))
        piece = np.searchsorted(self._x[1:-1], x)
        width = np.diff(self._x)[piece]
        along = (x - self._x[piece]) / width
        matrix = np.zeros((len(x), len(self.knots)))
        for share, knot in ((1 - along, piece), (along, piece + 1)):
            cubic = (np.maximum(share, 0.0) ** 3 - share) * width**2 / 6
            matrix += share[:, None] * unit[knot] + cubic[:, None] * self._bends[knot]
        return matrix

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

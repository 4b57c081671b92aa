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
        self.knots, self._x = knots, (knots / knots[-1]) ** 2
        # Each piece's cubic, as matrices on the knots' values. CubicSpline is slow to construct.
        values, widths = np.eye(len(knots)), np.diff(self._x)[:, None]
        chords, bends = np.diff(values, axis=0) / widths, np.zeros_like(values)
        overlaps = (values[:-1] + values[1:]).T * widths.T @ (values[:-1] + values[1:])
        system = (overlaps + np.diag(np.diag(overlaps)))[1:-1, 1:-1]
        bends[1:-1] = np.linalg.solve(system, 6 * np.diff(chords, axis=0))
        slopes = chords - widths * (2 * bends[:-1] + bends[1:]) / 6
        cubics = [values[:-1], slopes, bends[:-1] / 2, np.diff(bends, axis=0) / (6 * widths)]
        self._pieces = np.zeros((4, len(knots) + 1, len(knots)))
        self._pieces[:, 1:-1] = cubics
        self._pieces[:2, 0] = values[0], slopes[0]
        self._pieces[:2, -1] = values[-1], chords[-1] + widths[-1] * bends[-2] / 6

    def basis(self, speeds: Floats) -> Floats:
        """The matrix that takes the values at the knots to those at these speeds."""
        x = (speeds / self.knots[-1]) ** 2
        piece = np.searchsorted(self._x, x)
        along = (x - self._x[np.maximum(piece - 1, 0)])[:, None]
        constant, linear, square, cube = self._pieces.take(piece, axis=1)
        return np.asarray(constant + along * (linear + along * (square + along * cube)))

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

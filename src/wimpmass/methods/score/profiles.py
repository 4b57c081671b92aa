"""The profiles of the mass and of a free parameter, each with the other fitted, and of both."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wimpmass._jit.options import kernel
from wimpmass._jit.roots import find_crossing
from wimpmass._util.arrays import Floats
from wimpmass.inference.inversion import Axis, coordinates_at, mass_at
from wimpmass.inference.mass_test import MassTest
from wimpmass.inference.scanning import Segment, accepted_segments
from wimpmass.methods.score.kernels.profile import (
    FINEST,
    Profile,
    Trace,
    deviate_scan,
    fill_trace,
    height_at,
    integrate,
    minimum_in,
    profile_deviate,
    settle,
)
from wimpmass.methods.score.kernels.statistic import Point
from wimpmass.methods.score.model import MASS, PARAMETER, ScoredData

_BARRIER = 4.0  # of Λ, beyond which two solutions are compared by their misfits
_MISFIT_NOISE = 8.0  # by chance, the misfits of equally good solutions differ by a few
_TIE = 0.05  # of Λ, within which the solution nearest to the parameter's start is taken
_HOPELESS = 30.0  # a misfit this far above the least is not looked at more closely
_SAME_VALLEY = 4.0  # in ranks, between the best values at neighbouring masses


class ProfileLine:
    """Λ along one coordinate, with its least value 0 at `best`."""

    def __init__(
        self,
        evaluate: Callable[[float], Point],
        places: Floats,
        *,
        anchored: bool,
        ceiling: float = math.inf,
    ) -> None:
        trace = Trace(*np.empty((3, len(places))))
        fill_trace(lambda _, place: evaluate(float(places[place])), None, trace, ceiling)
        self.profile = integrate(places, trace)
        if anchored:
            _anchor(self.profile, trace.misfits[~np.isnan(trace.deviates)])
        self.best = float(settle(self.profile))
        self.scan = deviate_scan(self.profile, self.best)

    def __call__(self, at: float) -> float:
        return max(height_at(self.profile, float(at)), 0.0)

    def deviate(self, at: float) -> float:
        return profile_deviate((self.profile, self.best), float(at))

    def solutions(self, highest: float) -> list[float]:
        """Where Λ has a local minimum below this height."""
        found = {minimum_in(self.profile, cell) for cell in range(len(self.profile.grid) - 1)}
        places, heights = np.array(sorted(found)).T
        padded = np.concatenate([[np.inf], heights, [np.inf]])
        dips = (heights < padded[:-2]) & (heights <= padded[2:]) & (heights < highest)
        return [float(place) for place in places[dips]] or [self.best]

    def accepted(self, sigma: float) -> list[Segment]:
        """The stretches of the coordinate within `sigma`. An open end is infinite."""
        grid = np.union1d(self.scan.grid, self.solutions(sigma**2))
        values = np.array([self.deviate(at) for at in grid])

        def locate(cell: int, target: float) -> float:
            return find_crossing(lambda _, at: self.deviate(at), None, grid, values, cell, target)

        return accepted_segments(values, sigma, locate, (-math.inf, math.inf))


@kernel
def _heights(profile: Profile, places: Floats) -> Floats:
    """Λ at the many places of a joint region."""
    heights = np.empty(len(places))
    for i in range(len(places)):
        heights[i] = max(height_at(profile, places[i]), 0.0)
    return heights


def _anchor(profile: Profile, misfits: Floats) -> None:
    """Set the depths of solutions between which z is too far from zero to be integrated.

    Each stands on its own test, and is raised only by a misfit that is clearly worse.
    """
    from scipy.signal import find_peaks

    heights, last = profile.heights, len(misfits) - 1
    # Where nothing fits, z says little, and its integral may hardly show the barrier.
    barriers = np.union1d(
        find_peaks(heights, prominence=_BARRIER)[0],
        find_peaks(misfits, prominence=_HOPELESS)[0],
    )
    if not len(barriers):
        return
    basins, depths, tests, fits = np.split(np.arange(last + 1), barriers), [], [], []
    for basin in basins:
        node = basin[heights[basin].argmin()]
        bottom = min(
            (minimum_in(profile, c) for c in (node - 1, node) if 0 <= c < last),
            key=lambda m: m.value,
        )
        at_limit = bottom.position in (profile.grid[0], profile.grid[-1])
        depths.append(bottom.value)
        tests.append(profile.deviates[node] ** 2 if at_limit else 0.0)
        fits.append(misfits[node] - (heights[node] - bottom.value))
    worse = np.array(fits) - min(fits)
    raised = (
        np.maximum(worse - _MISFIT_NOISE, 0.0) + np.minimum(worse / _MISFIT_NOISE, 1) * 2 * _TIE
    )
    for basin, depth, height in zip(basins, depths, np.maximum(tests, raised), strict=True):
        heights[basin] += height - depth


class Profiles:
    """`mass` is the mass's profile over its coordinate, and `parameter` a free one's over rank."""

    def __init__(self, data: ScoredData) -> None:
        self.data, self.model = data, data.model
        self._across: dict[float, tuple[ProfileLine, float]] = {}
        self._ceiling = math.inf
        if self.model.free:
            survey = itertools.product(
                self.model.places[::FINEST].tolist(), self.model.ranks[::FINEST].tolist()
            )
            self._ceiling = _HOPELESS + min(data.scores(*point).misfit for point in survey)
        self.mass = ProfileLine(
            self._mass_point,
            self.model.places,
            anchored=bool(self.model.free),
            ceiling=self._ceiling,
        )

    def _mass_point(self, coordinate: float) -> Point:
        rank = self.best_rank(coordinate)
        return self.data.point(coordinate, rank, MASS, other_fitted=bool(self.model.free))

    def across(self, coordinate: float) -> tuple[ProfileLine, float]:
        """The free parameter's profile at one mass, and its best rank there."""
        if coordinate not in self._across:
            evaluate = functools.partial(
                self.data.point, coordinate, along=PARAMETER, other_fitted=False
            )
            line = ProfileLine(evaluate, self.model.ranks, anchored=True, ceiling=self._ceiling)
            self._across[coordinate] = line, self.preferred(line)
        return self._across[coordinate]

    def preferred(self, line: ProfileLine) -> float:
        assert self.model.free is not None
        start = self.model.rank_of(self.model.free.start)
        return min(line.solutions(_TIE), key=lambda rank: abs(rank - start))

    def best_rank(self, coordinate: float) -> float:
        return self.across(coordinate)[1] if self.model.free else 0.0

    @functools.cached_property
    def parameter(self) -> ProfileLine:
        def point(rank: float) -> Point:
            evaluate = functools.partial(self.data.point, rank=rank, along=MASS, other_fitted=False)
            line = ProfileLine(evaluate, self.model.places, anchored=False, ceiling=self._ceiling)
            return self.data.point(line.best, rank, PARAMETER, other_fitted=True)

        return ProfileLine(point, self.model.ranks, anchored=True, ceiling=self._ceiling)

    def joint(self, coordinate: float, rank: float) -> float:
        return float(self.joint_over(coordinate, np.array([rank], float))[0])

    def joint_over(self, coordinate: float, ranks: Floats) -> Floats:
        """Λ of both: the mass's, plus the parameter's at the two nearest masses of the scan.

        Those are slid along the valley of best values, which may be far narrower than the scan.
        """
        grid = self.mass.profile.grid.tolist()
        inside = min(max(coordinate, grid[0]), grid[-1])
        cell = max(bisect.bisect_left(grid, inside) - 1, 0)
        (left, at_left), (right, at_right) = map(self.across, grid[cell : cell + 2])
        to_left = to_right = 0.0
        if abs(at_right - at_left) < _SAME_VALLEY:
            valley = float(self._valley(inside))
            to_left, to_right = at_left - valley, at_right - valley
        share = (inside - grid[cell]) / (grid[cell + 1] - grid[cell])
        share = share * share * (3 - 2 * share)
        heights = _heights(left.profile, ranks + to_left), _heights(right.profile, ranks + to_right)
        return self.mass(coordinate) + (1 - share) * heights[0] + share * heights[1]

    @functools.cached_property
    def _valley(self) -> Any:
        from scipy.interpolate import PchipInterpolator

        grid = self.mass.profile.grid
        return PchipInterpolator(grid, [self.best_rank(float(u)) for u in grid])


class ScoreTest(MassTest):
    def __init__(self, line: ProfileLine, axis: Axis, mass_range: Segment) -> None:
        self._line, self._axis, self.mass_range = line, axis, mass_range
        self.mass = float(np.clip(mass_at(axis, line.best), *mass_range))

    def deviate(self, mass: float) -> float:
        return self._line.deviate(coordinates_at(self._axis, mass))

    def accepted(self, sigma: float) -> list[Segment]:
        def mass(end: float) -> float:
            return max(end, 0.0) if math.isinf(end) else float(mass_at(self._axis, end))

        return [(mass(low), mass(high)) for low, high in self._line.accepted(sigma)]

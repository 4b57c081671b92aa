"""The range of masses searched, grids over it, and the inversion of a test from Python."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wimpmass._jit.roots import Objective, find_crossing
from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.inversion import Axis, Scan, coordinates_at, mass_at, side_of

MASS_RANGE = (0.1, 1e5)  # GeV. A mass accepted at a limit makes that end of the interval open.
WIDEST_RANGE = (1e-3, 1e8)

Segment = tuple[float, float]


def check_mass_range(mass_range: Any) -> Segment:
    if not isinstance(mass_range, Sequence | np.ndarray) or len(mass_range) != 2:
        raise InputError(f"mass_range must be two masses in GeV, not {mass_range!r}.")
    least, most = WIDEST_RANGE
    low = check_number("The lower end of mass_range", mass_range[0], at_least=least)
    return low, check_number("The upper end of mass_range", mass_range[1], above=low, at_most=most)


def mass_axis(experiments: Sequence[Experiment], mass_range: Segment) -> Axis:
    """The scan coordinate of these detectors; see `coordinates_at`."""
    masses: list[float] = []
    for experiment in experiments:
        target = experiment.target
        masses += [n.mass for n in (target.nuclei if target.is_compound else [target.nucleus])]
    # Any two masses give a usable coordinate, so a lone nucleus is paired with half its mass.
    heaviest = max(masses)
    lightest = min(masses) if min(masses) < heaviest else heaviest / 2
    ends = coordinates_at(Axis(lightest, heaviest), np.array(mass_range))
    return Axis(lightest, heaviest, *map(float, ends))


def mass_grid(experiments: Sequence[Experiment], mass_range: Segment, points: int) -> Floats:
    """Masses from one limit to the other, spaced so that the detectors see even steps."""
    axis = mass_axis(experiments, mass_range)
    masses = mass_at(axis, np.linspace(axis.low, axis.high, points))
    masses[[0, -1]] = mass_range
    return np.asarray(masses)


def empty_scan(points: int) -> Scan:
    """Room for a compiled scan of `points` masses and the estimate."""
    return Scan(grid=np.empty(points + 1), values=np.empty(points + 1))


def pair_up(ends: Sequence[float] | Floats) -> list[Segment]:
    return [(float(low), float(high)) for low, high in zip(ends[::2], ends[1::2], strict=True)]


def crossing_mass(
    deviate: Callable[[float], float], masses: Floats, values: Floats, cell: int, target: float
) -> float:
    """The mass at which a signed deviate passes `target`, by a bracketed search in log mass."""
    root = find_crossing(
        lambda _, log_mass: deviate(math.exp(log_mass)), None, np.log(masses), values, cell, target
    )
    return math.exp(root)


def accepted_segments(
    values: Floats,
    sigma: float,
    locate: Callable[[int, float], float],
    open_ends: Segment = (0.0, math.inf),
) -> list[Segment]:
    """The segments with |z| ≤ sigma, from z on a grid. `locate(cell, target)` finds each end."""
    sides = [side_of(value, sigma) for value in values.tolist()]
    ends = [end for end, side in zip(open_ends, (sides[0], sides[-1]), strict=True) if side == 0]
    for cell, (left, right) in enumerate(itertools.pairwise(sides)):
        if left != right:
            ends += [locate(cell, side * sigma) for side in (left, right) if side]
    return pair_up(sorted(ends))


def invert(
    deviate: Callable[[float], float], masses: Floats, values: Floats, sigma: float
) -> list[Segment]:
    """The masses accepted at `sigma`, given the signed deviate and its values at some masses."""
    return accepted_segments(
        values, sigma, lambda cell, target: crossing_mass(deviate, masses, values, cell, target)
    )


def invert_scan(
    deviate: Objective, problem: Any, axis: Axis, scan: Scan, sigma: float
) -> list[Segment]:
    """The same for a kernel's scan, whose grid and `deviate` take the axis's coordinate."""

    def locate(cell: int, target: float) -> float:
        return mass_at(axis, find_crossing(deviate, problem, *scan, cell, target))

    return accepted_segments(scan.values, sigma, locate)

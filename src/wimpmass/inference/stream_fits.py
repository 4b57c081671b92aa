"""Λ(m): the deviance of the best sum of cold streams, which is that of the best halo of all.

The streams method calibrates it with toys, and the score is checked against it. Masses lie on a
grid whose steps are halved where needed, so that all the toys of a study share their matrices.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.inference.inversion import Axis, coordinates_at, mass_at
from wimpmass.inference.mass_model import MassModel
from wimpmass.inference.speed_bound import check_max_speed
from wimpmass.model.linear_fit import PoissonFit, Problem, fit_linear
from wimpmass.model.sample import BINS, OF_H, SPEED, fixed_cuts, sample_in
from wimpmass.model.streams import StreamBasis

_BINS = 24
_STEPS, _STEPS_IN_LOG_MASS = 16, 24
FINEST_STEP = 2.0**-14
_RESOLVED = 0.25  # a minimum is found once its neighbours' Λ lies at most this much higher
_TIE = 0.02  # of Λ, within which masses fit equally well
_MOST_MINIMA = 3
_KEPT_BYTES = 2**26


class StreamModel:
    """The streams' counts at any mass, in bins that follow from the detectors' description alone.

    A mass is given by its `position` on the grid, from 0 to `steps`. A stream faster than
    `max_speed` is left out.
    """

    def __init__(self, model: MassModel, max_speed: float | None = None) -> None:
        self.model = model
        self.max_speed = None if max_speed is None else check_max_speed(max_speed)
        tables = model.binned.tables
        self.cuts = fixed_cuts(tables, _BINS)
        self.bins = int(np.count_nonzero(np.diff(self.cuts)))
        cells = np.arange(tables.edges.shape[1] - 1)
        self._bin_of_cell = np.concatenate(
            [
                d * BINS + np.searchsorted(own[1:-1], cells, "right")
                for d, own in enumerate(self.cuts)
            ]
        )
        self.sample = sample_in(tables, np.zeros_like(np.diff(tables.edges)), self.cuts)
        self.basis = StreamBasis(model.binned, self.sample)
        self.axis, self.steps = model.axis, _STEPS
        if max_speed is not None or not self._sees_only_ratios():
            in_log_mass = Axis(0.0, model.axis.heaviest)
            ends = coordinates_at(in_log_mass, np.array(model.mass_range)).tolist()
            self.axis, self.steps = Axis(0.0, model.axis.heaviest, *ends), _STEPS_IN_LOG_MASS
        self.trials = len(model.free.trials) if model.free else 1
        self._kept: dict[tuple[float, float], tuple[Floats, Floats]] = {}
        self._kept_bytes = 0

    def _sees_only_ratios(self) -> bool:
        """Whether a change of mass only scales each nucleus's speeds, as in elastic scattering.

        Otherwise light masses differ from each other, and the grid has to be even in ln m there.
        """
        light, heavy = (self.model.recoils_at(mass, 0.0) for mass in (1.0, 100.0))
        ratios = light[SPEED] / np.maximum(heavy[SPEED], 1e-300)
        first = ratios[: len(self.model.binned.lattices[0])]
        return bool(np.allclose(first[1:], first[-1]) and not light[OF_H].any())

    def mass_at(self, position: float) -> float:
        if not 0 < position < self.steps:
            return self.model.mass_range[int(position > 0)]
        axis = self.axis
        return float(mass_at(axis, axis.low + (axis.high - axis.low) * position / self.steps))

    def position_of(self, mass: float) -> float:
        """A mass beyond the range counts as its limit."""
        axis = self.axis
        share = (float(coordinates_at(axis, mass)) - axis.low) / (axis.high - axis.low)
        return self.steps * min(max(share, 0.0), 1.0)

    def streams(self, position: float, rank: float) -> tuple[Floats, Floats]:
        """The streams' speeds in km/s, and their `StreamBasis.matrix`."""
        if (found := self._kept.get((position, rank))) is not None:
            return found
        recoils = self.model.recoils_at(self.mass_at(position), rank)
        speeds = self.basis.speeds(recoils[SPEED])
        if self.max_speed is not None:
            speeds = np.append(speeds[speeds < self.max_speed], self.max_speed)
        found = speeds, self.basis.matrix(recoils, speeds)
        if self._kept_bytes > _KEPT_BYTES:
            self._kept, self._kept_bytes = {}, 0
        self._kept[position, rank] = found
        self._kept_bytes += found[1].nbytes
        return found

    def in_bins(self, cell_counts: Floats) -> Floats:
        counts = np.bincount(self._bin_of_cell, cell_counts.ravel(), len(self.cuts) * BINS)
        return np.asarray(counts, float)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_kept": {}, "_kept_bytes": 0}


class StreamFits:
    """The fits of one data set, given as its counts in the model's cells.

    Attributes:
        failures: the number of fits that did not converge. Their Λ counts as infinite.
    """

    def __init__(self, streams: StreamModel, cell_counts: Floats) -> None:
        self.streams, self.counts = streams, streams.in_bins(cell_counts)
        self.failures = 0
        self._no_shifts = np.zeros(len(streams.model.effects.widths))
        self._fits: dict[tuple[float, float], PoissonFit] = {}
        self._ranks: dict[float, float] = {}

    def problem(self, position: float, rank: float) -> Problem:
        streams, matrix = self.streams, self.streams.streams(position, rank)[1]
        effects = streams.model.effects
        return Problem(streams.sample, effects, matrix, 0, self.counts, self._no_shifts, 0.0)

    def fit(self, position: float, rank: float) -> PoissonFit:
        if (position, rank) not in self._fits:
            self._fits[position, rank] = self.solve(position, rank)
        return self._fits[position, rank]

    def solve(self, position: float, rank: float, fastest: float = math.inf) -> PoissonFit:
        """The same without keeping it, and if need be with the slower streams alone."""
        problem = self.problem(position, rank)
        if fastest < math.inf:
            is_slow = self.streams.streams(position, rank)[0] <= fastest
            problem = problem._replace(matrix=problem.matrix * is_slow[:, None])
        found = fit_linear(problem, np.zeros(problem.matrix.shape[1]), self._start(problem))
        if math.isnan(found.deviance):
            self.failures += 1
            return found._replace(deviance=math.inf)
        return found

    def _start(self, problem: Problem) -> Floats:
        """Free rates start where the fastest stream gives each detector its share of the events."""
        if not self.streams.model.shape_only:
            return self._no_shifts
        seen, fastest = (n.reshape(-1, BINS).sum(1) for n in (self.counts, problem.matrix[0, -1]))
        rates = np.where(fastest > 0, np.log((seen + 0.5) / (fastest + 1e-300)), np.nan)
        return np.asarray(np.nan_to_num(rates - rates[0]) @ problem.effects.log_rates)

    def best_rank(self, position: float) -> float:
        """Of the free parameter at one mass. Among equals, the nearest to its start."""
        model = self.streams.model
        if model.free is None:
            return 0.0
        if position not in self._ranks:
            start = model.rank_of(model.free.start)
            found = search(lambda rank: self.fit(position, rank).deviance, self.streams.trials - 1)
            self._ranks[position] = min(as_good_as_best(found), key=lambda rank: abs(rank - start))
        return self._ranks[position]

    def best_position(self, rank: float) -> float:
        """The reverse: of the mass, at one value of the free parameter."""
        found = search(lambda position: self.fit(position, rank).deviance, self.streams.steps)
        return max(as_good_as_best(found))

    def deviance(self, position: float) -> float:
        """Λ, with a free parameter fitted."""
        return self.fit(position, self.best_rank(position)).deviance

    @functools.cached_property
    def scan(self) -> dict[float, float]:
        """Λ by position: on the first grid, and more finely toward its minima."""
        return search(self.deviance, self.streams.steps)

    @property
    def best(self) -> float:
        """The position of the best fit. Among equals the heaviest, which needs the least speed."""
        return max(as_good_as_best(self.scan))


def search(function: Callable[[float], float], steps: int) -> dict[float, float]:
    """A function at 0, 1, … `steps`, and at halved steps toward its few lowest minima."""
    found = {float(point): function(float(point)) for point in range(steps + 1)}
    padded = [math.inf, *found.values(), math.inf]
    dips = [p for p in range(steps + 1) if padded[p] >= padded[p + 1] < padded[p + 2]]
    for dip in sorted(dips, key=found.__getitem__)[:_MOST_MINIMA]:
        point, step = float(dip), 1.0
        while step > FINEST_STEP:
            around = [near for near in (point - step, point + step) if 0 <= near <= steps]
            rise = max(found[near] for near in around) - found[point]
            # Between its neighbours a convex function cannot fall by more than it rises.
            if rise < _RESOLVED or found[point] - rise > min(found.values()) + _RESOLVED:
                break
            step /= 2
            around = [near for near in (point - step, point + step) if 0 <= near <= steps]
            found |= {near: function(near) for near in around}
            point = min([point, *around], key=found.__getitem__)
    return found


def as_good_as_best(found: dict[float, float]) -> list[float]:
    least = min(found.values())
    return [point for point, value in found.items() if value <= least + _TIE]

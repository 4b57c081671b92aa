"""Detectors, ready for the score at any mass and any value of a free parameter."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment, require_known_backgrounds
from wimpmass.inference.inversion import mass_at
from wimpmass.inference.mass_model import MassModel
from wimpmass.inference.scanning import Segment
from wimpmass.methods.score.kernels.profile import FINEST
from wimpmass.methods.score.kernels.projection import Linearised, linearise
from wimpmass.methods.score.kernels.speeds import node_shares
from wimpmass.methods.score.kernels.statistic import Point, Scores, scores, standardised
from wimpmass.model.node_recoils import NodeRecoils
from wimpmass.model.sample import OF_ETA, SPEED, bin_sample
from wimpmass.physics.interactions.base import Interaction

MASS, PARAMETER = range(2)
MASS_STEPS = 16  # of the first scan
_DIFFERENCE = 1e-5  # the step of a derivative: relative for the mass, in trials for the parameter
_KEPT_BYTES, _KEPT_RANKS = 2**28, 300


class ScoreModel(MassModel):
    """With the slopes that the score needs, at a mass given by its coordinate u on the `axis`."""

    def __init__(
        self,
        experiments: Sequence[Experiment],
        interaction: Interaction,
        shape_only: bool,
        mass_range: Segment,
        reach: float,
    ) -> None:
        require_known_backgrounds(experiments, "the score method")
        super().__init__(experiments, interaction, shape_only, mass_range, reach)
        self.places = np.linspace(self.axis.low, self.axis.high, MASS_STEPS * FINEST + 1)
        self._kept: dict[tuple[float, float], Floats] = {}
        self._weights: dict[float, Floats] = {}  # by rank, if they do not depend on the mass
        if self.free is not None:
            self.ranks = np.arange((len(self.free.trials) - 1) * FINEST + 1) / FINEST

    def recoils(self, coordinate: float, rank: float = 0.0, *, keep: bool = False) -> Floats:
        """`BinnedModel.recoils`, then its derivatives by the coordinate and by the rank.

        They are kept for other data sets if they lie on the grid of masses, or if asked to `keep`
        them. The grid of a free parameter is kept only for a user's interaction, which is slow.
        """
        if (found := self._kept.get((coordinate, rank))) is not None:
            return found
        mass, light, heavy = float(mass_at(self.axis, coordinate)), *self.axis[:2]
        heavier, here = mass * (1 + _DIFFERENCE), self.at_rank(rank)
        step = (heavier - mass) * (heavy - light) / ((mass + light) * (mass + heavy))
        others = [(here, heavier, step)]
        if self.free is not None:
            step = math.copysign(_DIFFERENCE, self.ranks[-1] / 2 - rank)  # toward the middle
            others.append((self.at_rank(rank + step), mass, step))
        speeds = here.speeds(mass)
        found = np.empty((1 + len(others), 3, len(speeds)))
        found[0, SPEED] = speeds
        for slope, (other, other_mass, step) in zip(found[1:, SPEED], others, strict=True):
            np.multiply(other.speeds(other_mass) - speeds, 1 / step, out=slope)
        alike = 0.0 if self.moves_only_speeds else rank
        if (weights := self._weights.get(alike)) is None:
            weights = self._weights_and_slopes(here.weights(mass), others)
            if here.is_built_in and len(self._weights) < _KEPT_RANKS:
                self._weights[alike] = weights
        found[:, OF_ETA:] = weights
        if not (keep or (self.free and here.is_built_in)):
            keep = (rank * FINEST).is_integer() and coordinate in self.places
        if keep and len(self._kept) * found.nbytes < _KEPT_BYTES:
            self._kept[coordinate, rank] = found
        return found

    def _weights_and_slopes(
        self, weights: Floats, others: Sequence[tuple[NodeRecoils, float, float]]
    ) -> Floats:
        """`others` has the recoils, the mass and the step at which each difference ends."""
        rows = [weights]
        for along, (other, mass, step) in enumerate(others):
            moved = other.weights(mass)
            # A change of all rates alike is the halo's to make. As a ratio of couplings grows it
            # dwarfs all else, and what the projection leaves of it would pass for information.
            if along == PARAMETER:
                moved = moved * (self._overall_rate(weights) / self._overall_rate(moved))
            rows.append((moved - weights) / step)
        return np.array(rows)

    def _overall_rate(self, weights: Floats) -> float:
        return float(np.abs(weights).sum(axis=0) @ self.binned.tables.signal[0, :, -1]) + 1e-300

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept": {}, "_weights": {}}


class ScoredData:
    """One data set, given as its counts in the model's cells."""

    def __init__(self, model: ScoreModel, cell_counts: Floats) -> None:
        self.model, self.cell_counts = model, cell_counts
        self.sample = bin_sample(model.binned.tables, cell_counts)
        self._shares: dict[int, Floats] = {}
        self._scores: dict[tuple[float, float], Scores] = {}

    def with_counts(self, counts: Floats) -> ScoredData:
        """Other data in the same bins."""
        other = copy.copy(self)
        other.sample, other._shares, other._scores = self.sample._replace(counts=counts), {}, {}
        return other

    def linearised(self, coordinate: float, rank: float = 0.0) -> Linearised:
        model, trial = self.model, round(rank)
        if trial not in self._shares:  # they only place the knots, so the nearest trial's will do
            middle = float(model.places[len(model.places) // 2])
            self._shares[trial] = node_shares(self.sample, model.recoils(middle, float(trial))[0])
        recoils = model.recoils(coordinate, rank)
        return linearise(self.sample, model.effects, recoils, self._shares[trial])

    def scores(self, coordinate: float, rank: float) -> Scores:
        if (coordinate, rank) not in self._scores:
            counts = self.linearised(coordinate, rank)
            self._scores[coordinate, rank] = scores(self.sample, self.model.effects.widths, counts)
        return self._scores[coordinate, rank]

    def point(self, coordinate: float, rank: float, along: int, *, other_fitted: bool) -> Point:
        """The test of the mass (`along` = 0) or of the free parameter (1).

        If the other one is fitted, the part of the score that it could imitate is taken out.
        """
        values, slopes, covariance, misfit = self.scores(coordinate, rank)
        other = 1 - along
        if not (other_fitted and slopes[other, other] > 0):
            return standardised(
                values[along], slopes[along, along], covariance[along, along], misfit
            )
        mix = np.ones(2)
        mix[other] = -slopes[along, other] / slopes[other, other]
        return standardised(
            float(mix @ values), float(mix @ slopes @ mix), float(mix @ covariance @ mix), misfit
        )

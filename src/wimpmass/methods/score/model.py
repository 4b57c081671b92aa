"""Detectors, ready for the score at any mass and any value of a free parameter."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_flag
from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment, has_exposures
from wimpmass.detector.nuisances import fitted_nuisances
from wimpmass.inference.checks import check_interaction, require_two_targets
from wimpmass.inference.inversion import mass_at
from wimpmass.inference.scanning import Segment, check_mass_range, mass_axis
from wimpmass.methods.score.kernels.profile import FINEST
from wimpmass.methods.score.kernels.projection import Linearised, linearise
from wimpmass.methods.score.kernels.speeds import node_shares
from wimpmass.methods.score.kernels.statistic import Point, Scores, scores, standardised
from wimpmass.model.binned import BinnedModel
from wimpmass.model.sample import bin_sample
from wimpmass.physics.interactions.base import Interaction

MASS_STEPS = 16  # of the first scan
_DIFFERENCE = 1e-5  # the step of a derivative: relative for the mass, in trials for the parameter
_KEPT_BYTES = 2**28


class ScoreModel:
    """All that does not depend on the events, for detectors in canonical order.

    A point is given by the mass's coordinate u and, if the interaction has a free parameter, by
    that parameter's *rank*: its fractional index among its trial values.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        interaction: Interaction,
        shape_only: bool,
        mass_range: Segment,
        reach: float,
    ) -> None:
        require_two_targets(experiments)
        self.experiments, self.mass_range = tuple(experiments), check_mass_range(mass_range)
        self.shape_only = check_flag("shape_only", shape_only) or not has_exposures(experiments)
        self.interaction = check_interaction(interaction, experiments, self.shape_only)
        self.free = interaction.free_parameter([experiment.target for experiment in experiments])
        every = fitted_nuisances(experiments, interaction.at(), self.shape_only, all_rates=True)
        self.binned = BinnedModel(experiments, interaction.at(), every, reach)
        self.effects = self.binned.parameter_effects()
        self.axis = mass_axis(experiments, self.mass_range)
        self.places = np.linspace(self.axis.low, self.axis.high, MASS_STEPS * FINEST + 1)
        self.exposures = np.array([1.0 if self.shape_only else e.exposure for e in experiments])
        self._kept: dict[tuple[float, float], Floats] = {}
        if self.free is not None:
            from scipy.interpolate import PchipInterpolator

            trials = self.free.trials
            self.ranks = np.arange((len(trials) - 1) * FINEST + 1) / FINEST
            # Rates saturate as a parameter grows, as its arctangent does.
            self._unit = float(np.median(np.abs(trials)))
            self._angle_at = PchipInterpolator(
                np.arange(len(trials)), np.arctan(trials / self._unit)
            )
            self._rank_at = PchipInterpolator(self._angle_at(self.ranks), self.ranks)

    def value_at(self, rank: Any) -> Any:
        return self._unit * np.tan(self._angle_at(rank))

    def rank_of(self, value: float) -> float:
        return float(self._rank_at(np.arctan(value / self._unit)))

    def recoils(self, coordinate: float, rank: float = 0.0) -> Floats:
        """`BinnedModel.recoils`, then its derivatives by the coordinate and by the rank."""
        if (found := self._kept.get((coordinate, rank))) is not None:
            return found
        mass = float(mass_at(self.axis, coordinate))
        heavier = mass * (1 + _DIFFERENCE)
        here = self._recoils(mass, rank)
        light, heavy = self.axis.lightest, self.axis.heaviest
        step = (heavier - mass) * (heavy - light) / ((mass + light) * (mass + heavy))
        rows = [here, (self._recoils(heavier, rank) - here) / step]
        if self.free is not None:
            step = math.copysign(_DIFFERENCE, self.ranks[-1] / 2 - rank)  # toward the middle
            rows.append((self._recoils(mass, rank + step) - here) / step)
        found = np.array(rows)
        on_grid = (rank * FINEST).is_integer() and coordinate in self.places
        if on_grid and len(self._kept) * found.nbytes < _KEPT_BYTES:
            self._kept[coordinate, rank] = found
        return found

    def _recoils(self, mass: float, rank: float) -> Floats:
        interaction = (
            self.interaction.at(float(self.value_at(rank))) if self.free else self.interaction
        )
        return self.binned.recoils(mass, interaction, self.exposures)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}


class ScoredData:
    """One data set, given as its counts in the model's cells."""

    def __init__(self, model: ScoreModel, cell_counts: Floats) -> None:
        self.model, self.sample = model, bin_sample(model.binned.tables, cell_counts)
        self._shares: dict[int, Floats] = {}
        self._scores: dict[tuple[float, float], Scores] = {}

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

"""Detectors in cells, ready for any mass and any value of a free parameter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from wimpmass._util.arguments import check_flag
from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment, has_exposures
from wimpmass.detector.nuisances import fitted_nuisances
from wimpmass.inference.checks import check_interaction, require_two_targets
from wimpmass.inference.scanning import Segment, check_mass_range, mass_axis
from wimpmass.model.binned import BinnedModel
from wimpmass.model.node_recoils import NodeRecoils
from wimpmass.physics.interactions.base import Interaction, all_built_in

_KEPT = 400  # ranks


class MassModel:
    """All that does not depend on the events, for detectors in canonical order.

    No event lies above `reach` keV. A free parameter of the interaction is given by its *rank*:
    its fractional index among its trial values.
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
        self.exposures = np.array([1.0 if self.shape_only else e.exposure for e in experiments])
        self._by_rank: dict[float, NodeRecoils] = {}  # a scan meets each rank at many masses
        # If so, all ranks have the same weights.
        self.moves_only_speeds = interaction.free_name == "splitting" and all_built_in(interaction)
        if self.free is not None:
            from scipy.interpolate import PchipInterpolator

            trials = self.free.trials
            # Rates saturate as a parameter grows, as its arctangent does.
            self._unit = float(np.median(np.abs(trials)))
            self._angle_at = PchipInterpolator(
                np.arange(len(trials)), np.arctan(trials / self._unit)
            )
            ranks = np.arange(0, len(trials) - 0.9, 0.125)
            self._rank_at = PchipInterpolator(self._angle_at(ranks), ranks)

    @classmethod
    def of_options(
        cls, experiments: Sequence[Experiment], options: Mapping[str, Any], reach: float
    ) -> Self:
        interaction, shape_only = options["interaction"], options["shape_only"]
        return cls(experiments, interaction, shape_only, options["mass_range"], reach)

    def value_at(self, rank: Any) -> Any:
        return self._unit * np.tan(self._angle_at(rank))

    def rank_of(self, value: float) -> float:
        return float(self._rank_at(np.arctan(value / self._unit)))

    def recoils_at(self, mass: float, rank: float = 0.0) -> Floats:
        """`BinnedModel.recoils` with these detectors' exposures."""
        return self.at_rank(rank)(mass)

    def at_rank(self, rank: float) -> NodeRecoils:
        if (found := self._by_rank.get(rank)) is None:
            interaction = self.interaction.at(float(self.value_at(rank)) if self.free else None)
            weights = self.at_rank(0.0).weights(1.0) if rank and self.moves_only_speeds else None
            found = NodeRecoils(self.binned.nodes, interaction, self.exposures, weights)
            if len(self._by_rank) >= _KEPT:
                self._by_rank = {}
            self._by_rank[rank] = found
        return found

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_by_rank": {}}

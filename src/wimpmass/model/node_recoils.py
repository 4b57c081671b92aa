"""What a WIMP of any mass does at the nodes of a `BinnedModel`, for one interaction."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.physics.constants import SPEED_OF_LIGHT
from wimpmass.physics.interactions.base import Interaction, all_built_in
from wimpmass.physics.kinematics import speed_terms
from wimpmass.physics.scattering import Scattering


class Nodes(NamedTuple):
    """Each detector's scattering and true energies, and all nodes' `speed_terms` in rows."""

    scatterings: Sequence[Scattering]
    lattices: Sequence[Floats]
    speed_terms: Floats

    @classmethod
    def of(cls, scatterings: Sequence[Scattering], lattices: Sequence[Floats]) -> Nodes:
        terms = [
            np.reshape(speed_terms(one.to_recoil(lattice), one.nuclear_masses), (3, -1))
            for one, lattice in zip(scatterings, lattices, strict=True)
        ]
        return cls(scatterings, lattices, np.concatenate(terms, axis=1))


class NodeRecoils:
    """A scan asks for hundreds of masses, so all that does not depend on the mass is done once.

    Args:
        known_weights: those of a built-in interaction that differs only in its splitting.

    Attributes:
        is_built_in: if so, the weights are the same at all masses. A user's own interaction is
            asked anew at each.
    """

    def __init__(
        self,
        nodes: Nodes,
        interaction: Interaction,
        exposures: Floats,
        known_weights: Floats | None = None,
    ) -> None:
        scatterings = [one.with_parameter(interaction) for one in nodes.scatterings]
        self._detectors = list(zip(scatterings, nodes.lattices, exposures, strict=True))
        self.is_built_in = all_built_in(interaction)
        if self.is_built_in:
            self._weights = self._weights_at(1.0) if known_weights is None else known_weights
            elastic, self._per_inverse_mass, per_splitting = nodes.speed_terms
            sizes = [len(lattice) for one, lattice, _ in self._detectors for _ in one.nuclei]
            splittings = np.array([one for own in scatterings for one in own.splittings])
            self._of_heaviest = elastic + splittings.repeat(sizes) * per_splitting
            self._fastest = np.where(splittings, SPEED_OF_LIGHT, np.inf).repeat(sizes)

    def __call__(self, mass: float) -> Floats:
        """Each node's least speed, and its weights of η and of h times the exposure, in rows."""
        return np.concatenate([self.speeds(mass)[None], self.weights(mass)])

    def speeds(self, mass: float) -> Floats:
        if not self.is_built_in:
            return np.concatenate([one.speeds(q, mass).ravel() for one, q, _ in self._detectors])
        speeds = self._per_inverse_mass * (1 / mass)
        speeds += self._of_heaviest
        return np.minimum(np.abs(speeds, out=speeds), self._fastest, out=speeds)

    def weights(self, mass: float) -> Floats:
        return self._weights if self.is_built_in else self._weights_at(mass)

    def _weights_at(self, mass: float) -> Floats:
        parts = [exposure * one.weights(q, mass) for one, q, exposure in self._detectors]
        return np.concatenate([part.reshape(2, -1) for part in parts], axis=1)

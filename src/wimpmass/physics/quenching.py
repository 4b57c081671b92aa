"""Quenching: a recoil of energy Q leaves only the *visible* energy f(Q) Q in a detector."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass.physics.form_factors import FormFactor
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.nuclei import Target, parse_target
from wimpmass.physics.quadrature import around_steps
from wimpmass.physics.scattering import Scattering

_TINY = 1e-300


@dataclass(frozen=True)
class Lindhard:
    """Lindhard's quenching factor, in the form of Lewin and Smith (Astropart. Phys. 6, 87).

        f = k g / (1 + k g),   g = 3 ε^0.15 + 0.7 ε^0.6 + ε,   ε = 11.5 (Q/keV) Z^(−7/3)

    It describes an atom that recoils among its own kind. Use measured factors for a compound.

    Args:
        k: the electronic stopping constant; by default 0.133 Z^(2/3) A^(−1/2).

    Example:
        >>> round(float(wm.Lindhard().factor("Ge", 10)), 2)
        0.23
    """

    k: float | None = None

    def __post_init__(self) -> None:
        if self.k is not None:
            object.__setattr__(self, "k", check_number("Lindhard's k", self.k, above=0, at_most=1))

    def factor(self, element: str | Target, recoils: ArrayLike) -> Floats:
        """The factor f for an element or isotope, at recoil energies in keV."""
        nucleus = parse_target(element).nucleus
        k = self.k or 0.133 * nucleus.charge ** (2 / 3) / nucleus.mass_number**0.5
        reduced = 11.5 * np.asarray(recoils, float) * nucleus.charge ** (-7 / 3)
        electronic = k * (3 * reduced**0.15 + 0.7 * reduced**0.6 + reduced)
        return np.asarray(electronic / (1 + electronic))


class EnergyMap:
    """Between recoil and visible energy: a power law from each point to the next.

    Beyond the points the factor keeps its end values.

    Args:
        recoils, factors: the points, at which the visible energy must increase.
        corners: the recoil energies at which the factor bends sharply.
        cutoff: softer recoils than this are never seen.
    """

    def __init__(
        self, recoils: ArrayLike, factors: ArrayLike, corners: ArrayLike = (), cutoff: float = 0.0
    ) -> None:
        self._log_recoils, self._log_factors = np.log(recoils), np.log(factors)
        self._log_visible = self._log_recoils + self._log_factors
        slopes = np.diff(self._log_recoils) / np.diff(self._log_visible)
        self._slopes = np.pad(slopes, 1, constant_values=1.0)
        self.cutoff = cutoff
        self.corners = self.visible(np.append(corners, around_steps([cutoff] if cutoff else [])))

    def visible(self, recoils: ArrayLike) -> Floats:
        log_factors = np.interp(_log(recoils), self._log_recoils, self._log_factors)
        return np.asarray(recoils, float) * np.exp(log_factors)

    def recoils(self, visible: ArrayLike) -> Floats:
        return np.asarray(visible, float) * self._inverse_factors(visible)

    def jacobian(self, visible: ArrayLike) -> Floats:
        """dQ/dE at the visible energies E, and zero below the cut-off."""
        slopes = self._slopes[np.searchsorted(self._log_visible, _log(visible))]
        is_seen = np.asarray(visible) >= self.visible(self.cutoff)
        return np.asarray(is_seen * slopes * self._inverse_factors(visible))

    def _inverse_factors(self, visible: ArrayLike) -> Floats:
        return np.exp(-np.interp(_log(visible), self._log_visible, self._log_factors))


def _log(energies: ArrayLike) -> Floats:
    return np.log(np.maximum(energies, _TINY))


class QuenchedScattering(Scattering):
    """The same scattering, with every energy and spectrum on the visible scale.

    Whatever fits a detector then needs to know nothing of its quenching.
    """

    def __init__(
        self,
        target: Target,
        interaction: Interaction,
        form_factor: FormFactor,
        maps: Mapping[str, EnergyMap],
    ) -> None:
        super().__init__(target, interaction, form_factor)
        elements = np.array([nucleus.element for nucleus in self.nuclei])
        self._maps = [(elements == e, maps[e]) for e in dict.fromkeys(elements)]

    def _at_recoils(self, function: Callable[[Floats], Floats], visible: Any) -> Floats:
        """Each row of the function, at the recoil energies of that row's element."""
        found, *others = (function(one.recoils(visible)) for _, one in self._maps)
        for (rows, _), values in zip(self._maps[1:], others, strict=True):
            found[..., rows, :] = values[..., rows, :]
        return found

    def _by_row(self, convert: Callable[[EnergyMap, Floats], Floats], energies: Floats) -> Floats:
        converted = np.empty((len(self.nuclei), energies.shape[-1]))
        for rows, one in self._maps:
            converted[rows] = convert(one, energies[rows] if energies.ndim == 2 else energies)
        return converted

    def to_recoil(self, energies: Floats) -> Floats:
        return self._by_row(EnergyMap.recoils, energies)

    def to_visible(self, recoils: Floats) -> Floats:
        return self._by_row(EnergyMap.visible, recoils)

    def jacobians(self, energies: Floats) -> Floats:
        return self._by_row(EnergyMap.jacobian, energies)

    def forms(self, energies: Floats) -> Floats:
        return self._at_recoils(super().forms, energies) * self.jacobians(energies)

    def weights(self, energies: Floats, mass: float) -> Floats:
        return self._at_recoils(lambda recoils: Scattering.weights(self, recoils, mass), energies)

    def speeds(self, energies: Any, mass: float) -> Floats:
        return self._at_recoils(lambda recoils: Scattering.speeds(self, recoils, mass), energies)

    def energies_at(self, speeds: Any, mass: float) -> tuple[Floats, Floats]:
        softest, hardest = super().energies_at(speeds, mass)
        return self.to_visible(softest), self.to_visible(hardest)

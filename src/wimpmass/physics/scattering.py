"""A WIMP, and its recoils on each isotope of a target."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics import constants
from wimpmass.physics.form_factors import FormFactor
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION
from wimpmass.physics.kinematics import reduced_mass
from wimpmass.physics.nuclei import Target
from wimpmass.physics.quadrature import gauss_rule, split_range

DEFAULT_CROSS_SECTION = 1e-45  # cm²

# From (GeV/cm³) cm² (s/km) / GeV³ to 1/(keV kg day).
_RATE_UNIT = (
    constants.SPEED_OF_LIGHT**2
    * constants.CM_PER_KM
    * constants.SECONDS_PER_DAY
    * constants.GEV_PER_KG
    / constants.KEV_PER_GEV
)


def rate_scale(mass: Any, cross_section: Any, density: Any) -> Any:
    """ρ σ_p / (2 m μ_p²): times form · E η, with η in s/km, it gives events/(keV kg day)."""
    proton_reduced_mass = reduced_mass(mass, constants.PROTON_MASS)
    return _RATE_UNIT * density * cross_section / (2 * mass * proton_reduced_mass**2)


class Wimp:
    """All that sets a signal: a mass in GeV, a halo, a cross section in cm², and an interaction."""

    def __init__(
        self,
        mass: float,
        halo: HaloLike = "shm",
        cross_section: float = DEFAULT_CROSS_SECTION,
        interaction: Interaction = DEFAULT_INTERACTION,
    ) -> None:
        self.mass = check_number("mass", mass, above=0)
        self.halo = make_halo(halo)
        self.cross_section = check_number("cross_section", cross_section, at_least=0)
        self.interaction = require_fixed(interaction, "A spectrum")


def require_fixed(interaction: Interaction, user: str) -> Interaction:
    if interaction.is_free:
        raise InputError(
            f'{user} cannot leave {interaction.free_name} "free": it must be a number.'
        )
    return interaction


class Scattering:
    """An interaction on a target. Arrays have a row for each isotope and a column for each energy.

    Attributes:
        nuclear_masses, fractions: columns of the isotopes' masses and shares of the target's mass.
    """

    def __init__(self, target: Target, interaction: Interaction, form_factor: FormFactor) -> None:
        self.target, self.interaction, self.form_factor = target, interaction, form_factor
        self.nuclei = target.nuclei
        self.nuclear_masses: Any = target.stacked_nuclei.mass
        self.fractions = np.array(target.mass_fractions)[:, None]

    def with_parameter(self, interaction: Interaction) -> Scattering:
        """The same at another value of the free parameter, which leaves `forms` as they are."""
        if interaction is self.interaction:
            return self
        return Scattering(self.target, interaction, self.form_factor)

    def forms(self, energies: Floats) -> Floats:
        """Each isotope's share times the part of its rate that no fit varies."""
        forms = self.interaction.forms(self.target, energies, self.form_factor)
        return np.asarray(self.fractions * forms)

    def weights(self, energies: Floats, mass: float) -> Floats:
        """E and H, the weights of η and of h, as two such arrays."""
        weights = np.empty((2, len(self.nuclei), len(energies)))
        for row, nucleus in enumerate(self.nuclei):
            weights[0, row], weights[1, row] = self.interaction.weights(nucleus, energies, mass)
        return weights

    def speeds(self, energies: Any, mass: float) -> Floats:
        return np.asarray(self.interaction.minimum_speed(energies, mass, self.nuclear_masses))

    def energies_at(self, speeds: Any, mass: float) -> tuple[Floats, Floats]:
        """The softest and the hardest recoil that these speeds can cause; NaN if none."""
        return self.interaction.energies_at(speeds, mass, self.nuclear_masses)

    def corners(self, wimp: Wimp) -> Floats:
        """The increasing energies between which each isotope's spectrum is smooth."""
        speeds = wimp.halo.breakpoints
        softest, hardest = self.interaction.energies_at(speeds, wimp.mass, self.nuclear_masses)
        both = np.hstack([softest[:, ::-1], hardest]) if softest.any() else hardest
        return np.asarray(np.where(np.isnan(both), 0.0, both))

    def over_forms(self, energies: Floats, wimp: Wimp) -> Floats:
        """dR/dQ divided by `forms`, in events per keV, kg and day."""
        speeds = self.speeds(energies, wimp.mass)
        of_eta, of_h = self.weights(energies, wimp.mass)
        integrals = of_eta * wimp.halo.eta(speeds)
        if of_h.any():
            integrals += of_h * second_integral(wimp.halo, speeds)
        return np.asarray(rate_scale(wimp.mass, wimp.cross_section, wimp.halo.density) * integrals)

    def rates(self, energies: Floats, wimp: Wimp) -> Floats:
        """dR/dQ of the whole target."""
        return np.asarray((self.forms(energies) * self.over_forms(energies, wimp)).sum(axis=0))

    def total(self, wimp: Wimp, low: float = 0.0, high: float = math.inf) -> float:
        """Events per kg and day between two true energies."""
        corners = self.corners(wimp)
        high = min(high, corners.max())
        if high <= low:
            return 0.0
        # The spectrum is smooth in √Q, which is proportional to the speed.
        roots, weights = gauss_rule(split_range(low**0.5, high**0.5, 48, np.sqrt(corners)))
        return float(weights @ (2 * roots * self.rates(roots**2, wimp)))


def second_integral(halo: Halo, speeds: Floats) -> Floats:
    """h(v) = (2/c²) ∫_v u η(u) du, in s/km."""
    from scipy.interpolate import CubicHermiteSpline

    edges = split_range(0.0, halo.v_max, 512, halo.breakpoints)
    nodes, weights = gauss_rule(edges, 4)
    pieces = (weights * nodes * halo.eta(nodes)).reshape(-1, 4).sum(axis=1)
    above = np.append(np.cumsum(pieces[::-1])[::-1], 0.0)
    integral = CubicHermiteSpline(edges, above, -edges * halo.eta(edges))
    return (
        np.maximum(integral(np.minimum(speeds, halo.v_max)), 0.0) * 2 / constants.SPEED_OF_LIGHT**2
    )

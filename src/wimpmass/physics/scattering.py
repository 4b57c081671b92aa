"""A WIMP, and its recoils on each isotope of a target."""

from __future__ import annotations

import copy
import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics import constants
from wimpmass.physics.form_factors import FormFactor
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction, isotope_name, only_isotopes
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION, SpinIndependent
from wimpmass.physics.kinematics import reduced_mass
from wimpmass.physics.nuclei import Nucleus, Target
from wimpmass.physics.quadrature import gauss_rule, split_range

DEFAULT_CROSS_SECTION = 1e-45  # cm²
_PROBES = np.array([1e-12, 1.0, 10.0, 100.0])  # keV; at the first, no mediator hides the rate
_FINE_STEPS = 24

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


class _Part(NamedTuple):
    """A term of the interaction, with those isotopes of the target on which it scatters."""

    place: int  # among the interaction's parts
    share: float
    interaction: Interaction
    target: Target


class Scattering:
    """An interaction on a target.

    Arrays have a column for each energy, and a row for each part of the interaction and each
    isotope on which that part can scatter. If there is no such row, one of weight zero stands in.

    Attributes:
        nuclei: each row's isotope.
        nuclear_masses, fractions: columns of the isotopes' masses and shares of the target's mass.
    """

    def __init__(self, target: Target, interaction: Interaction, form_factor: FormFactor) -> None:
        self.target, self.interaction, self.form_factor = target, interaction, form_factor
        self._parts = [
            _Part(place, share, part, only_isotopes(target, isotopes))
            for place, (share, part) in enumerate(interaction.parts)
            if (isotopes := part.isotopes(target))
        ] or [_Part(0, 0.0, DEFAULT_INTERACTION, only_isotopes(target, target.nuclei[:1]))]
        targets = [part.target for part in self._parts]
        self.nuclei = sum((t.nuclei for t in targets), ())
        self.nuclear_masses: Any = _stacked([t.stacked_nuclei.mass for t in targets])
        self.fractions = np.array(sum((t.mass_fractions for t in targets), ()))[:, None]

    def with_parameter(self, interaction: Interaction) -> Scattering:
        """The same at another value of the free parameter, which leaves the rows and `forms`."""
        if interaction is self.interaction:
            return self
        changed, parts = copy.copy(self), interaction.parts
        changed.interaction = interaction
        changed._parts = [
            _Part(place, share, parts[place][1] if share else own, target)
            for place, share, own, target in self._parts
        ]
        return changed

    @property
    def splittings(self) -> list[float]:
        """Each row's, in keV, if the interaction is built in."""
        return [
            getattr(p.interaction, "splitting", 0.0) for p in self._parts for _ in p.target.nuclei
        ]

    def to_recoil(self, energies: Floats) -> Floats:
        """The recoil energies of each row. They differ from these only if they are quenched."""
        return energies

    def to_visible(self, recoils: Floats) -> Floats:
        """The inverse of `to_recoil`."""
        return recoils

    def jacobians(self, energies: Floats) -> Floats:
        """The derivatives of `to_recoil`; zero where a quenched detector sees nothing."""
        return np.ones(len(energies))

    def forms(self, energies: Floats) -> Floats:
        """Each isotope's share times the part of its rate that no fit varies."""
        forms = [p.interaction.forms(p.target, energies, self.form_factor) for p in self._parts]
        return np.asarray(self.fractions * _stacked(forms))

    def weights(self, energies: Floats, mass: float) -> Floats:
        """E and H, the weights of η and of h, as two such arrays."""
        weights, row = np.empty((2, len(self.nuclei), len(energies))), 0
        for _, share, interaction, target in self._parts:
            ask, groups = interaction.weights, target.nuclei
            if not interaction.is_built_in:
                ask = functools.partial(_checked_weights, interaction)
            elif isinstance(interaction, SpinIndependent):  # it takes all isotopes at once
                groups = (target.stacked_nuclei,)
            size = len(target.nuclei) // len(groups)
            for nucleus in groups:
                of_eta, of_h = ask(nucleus, energies, mass)
                rows, row = slice(row, row + size), row + size
                weights[0, rows], weights[1, rows] = share * of_eta, share * of_h
        return weights

    def speeds(self, energies: Any, mass: float) -> Floats:
        """The least speed for each energy."""
        return _stacked(
            [
                part.interaction.minimum_speed(energies, mass, part.target.stacked_nuclei.mass)
                for part in self._parts
            ]
        )

    def energies_at(self, speeds: Any, mass: float) -> tuple[Floats, Floats]:
        """The softest and the hardest recoil, with a column for each speed; NaN if none."""
        ends = [
            part.interaction.energies_at(speeds, mass, part.target.stacked_nuclei.mass)
            for part in self._parts
        ]
        return _stacked([end[0] for end in ends]), _stacked([end[1] for end in ends])

    @property
    def is_blind(self) -> bool:
        """Whether the target sees nothing, for want of spin or because its couplings cancel."""
        return bool(np.abs(self.weights(_PROBES, 50.0)).max() < 1e-18)

    def corners(self, wimp: Wimp) -> Floats:
        """The increasing energies between which each row's spectrum is smooth, padded with 0."""
        return self._corners(wimp)[0]

    def fine_energies(self, wimp: Wimp) -> Floats:
        """What a grid needs besides, if a spectrum starts above zero or turns sharply."""
        corners, is_plain = self._corners(wimp)
        if is_plain:
            return np.empty(0)
        steps = np.diff(corners)[..., None] * np.arange(_FINE_STEPS) / _FINE_STEPS
        return np.unique(corners[:, :-1, None] + steps)

    def _corners(self, wimp: Wimp) -> tuple[Floats, bool]:
        softest, hardest = self.energies_at(wimp.halo.breakpoints, wimp.mass)
        bends = [p.interaction.bends(n) for p in self._parts for n in p.target.nuclei]
        if not softest.any() and not any(map(len, bends)):
            return hardest, True
        peaks = self.energies_at(np.zeros(1), wimp.mass)[1]  # of exothermic scattering
        corners = np.nan_to_num(np.hstack([softest, peaks, hardest]))
        padded = np.array(list(itertools.zip_longest(*bends, fillvalue=0.0))).reshape(
            -1, len(bends)
        )
        bends_seen = self.to_visible(padded.T)
        inside = np.where(bends_seen < corners.max(axis=1, keepdims=True), bends_seen, 0.0)
        return np.sort(np.hstack([corners, inside])), False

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


def _stacked(blocks: list[Any]) -> Floats:
    return np.asarray(blocks[0]) if len(blocks) == 1 else np.concatenate(blocks)


def _checked_weights(
    interaction: Interaction, nucleus: Nucleus, energies: Floats, mass: float
) -> tuple[Any, Any]:
    """A user's own weights, if they are two and finite."""
    with np.errstate(all="ignore"):
        pair = interaction.weights(nucleus, energies, mass)
    what = f"{type(interaction).__name__}.weights"
    shapes = [np.shape(one) for one in pair] if isinstance(pair, tuple | list) else []
    if len(shapes) != 2 or not set(shapes) <= {(), energies.shape}:
        raise InputError(f"{what} must return (E, H), each a number or one for each energy.")
    of_eta, of_h = (np.broadcast_to(np.asarray(one, float), energies.shape) for one in pair)
    if (bad := ~np.isfinite(of_eta + of_h)).any():
        raise InputError(
            f"{what} is not finite for {isotope_name(nucleus)} at {energies[bad][0]:g} keV. "
            "Define it there."
        )
    return of_eta, of_h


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

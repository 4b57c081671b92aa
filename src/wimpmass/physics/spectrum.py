"""The recoil spectrum and its integral, in absolute units."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass.physics.form_factors import FormFactor, check_form_factor, check_recoils
from wimpmass.physics.halo_models import HaloLike
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.nuclei import Target, parse_target
from wimpmass.physics.scattering import DEFAULT_CROSS_SECTION, Scattering, Wimp


def recoil_spectrum(
    target: str | Target,
    energies: ArrayLike,
    *,
    mass: float,
    cross_section: float = DEFAULT_CROSS_SECTION,
    halo: HaloLike = "shm",
    form_factor: FormFactor = "helm",
    fn_fp: float = 1.0,
    interaction: Interaction | None = None,
) -> Floats:
    """The differential recoil rate dR/dQ, before any efficiency or resolution.

    Args:
        target: an isotope, element or compound.
        energies: true recoil energies in keV.
        mass: the WIMP's, in GeV.
        cross_section: the WIMP–proton one, in cm².
        halo: anything that `make_halo` takes.
        form_factor: "helm", "woods-saxon", a function F(Q), or a dict of those by element.
        fn_fp: the ratio of the couplings to neutrons and protons.
        interaction: in place of `fn_fp`; by default elastic and spin-independent.

    Returns:
        Events per keV, kg and day at each energy, summed over the isotopes.

    Example:
        >>> rates = wm.recoil_spectrum("Xe", [10, 30], mass=50, cross_section=1e-45)
        >>> (365_250 * rates).round(1)  # per keV, tonne and year
        array([14.1,  2. ])
    """
    recoils = check_recoils(energies)
    wimp = _wimp(mass, halo, cross_section, resolve_interaction(interaction, fn_fp))
    rates = _scattering(target, wimp, form_factor).rates(recoils.ravel(), wimp)
    return rates.reshape(recoils.shape)


def total_rate(
    target: str | Target,
    *,
    mass: float,
    cross_section: float = DEFAULT_CROSS_SECTION,
    halo: HaloLike = "shm",
    form_factor: FormFactor = "helm",
    fn_fp: float = 1.0,
    interaction: Interaction | None = None,
    q_min: float = 0.0,
    q_max: float = np.inf,
) -> float:
    """The integral of `recoil_spectrum`.

    Args:
        target, mass, cross_section, halo, form_factor, fn_fp, interaction: as there.
        q_min, q_max: the range of true recoil energies, in keV.

    Returns:
        Events per kg and day.
    """
    wimp = _wimp(mass, halo, cross_section, resolve_interaction(interaction, fn_fp))
    low = check_number("q_min", q_min, at_least=0, unit="keV")
    high = check_number("q_max", q_max, above=low, infinite=True, unit="keV")
    return _scattering(target, wimp, form_factor).total(wimp, low, high)


def _wimp(mass: float, halo: HaloLike, cross_section: float, interaction: Interaction) -> Wimp:
    return Wimp(mass, halo, check_number("cross_section", cross_section, above=0), interaction)


def _scattering(target: str | Target, wimp: Wimp, form_factor: FormFactor) -> Scattering:
    material = parse_target(target)
    scattering = Scattering(material, wimp.interaction, check_form_factor(form_factor, material))
    for omission in wimp.interaction.omissions(material):  # an array has no warnings of its own
        warnings.warn(omission, stacklevel=3)
    return scattering

"""The recoil spectrum of elastic spin-independent scattering, in absolute units."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics import constants
from wimpmass.physics.form_factors import FormFactor, check_form_factor, form_amplitude
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.halos import Halo
from wimpmass.physics.kinematics import maximum_energy, minimum_speed, reduced_mass
from wimpmass.physics.nuclei import Nucleus, Target, parse_target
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
    """ρ σ_p / (2 m μ_p²): times A² F² η, with η in s/km, it gives events/(keV kg day)."""
    proton_reduced_mass = reduced_mass(mass, constants.PROTON_MASS)
    return _RATE_UNIT * density * cross_section / (2 * mass * proton_reduced_mass**2)


def nuclear_spectrum(
    nucleus: Nucleus,
    energies: Floats,
    *,
    mass: float,
    cross_section: float,
    halo: Halo,
    form_factor: FormFactor,
    fn_fp: float = 1.0,
) -> Floats:
    """dR/dQ = ρ σ_p A² F²(Q) η(α√Q) / (2 m μ_p²) for one nucleus; the inputs are not checked."""
    strength = rate_scale(mass, cross_section, halo.density) * nucleus.coherent_charge(fn_fp) ** 2
    eta = halo.eta(minimum_speed(energies, mass, nucleus.mass))
    return np.asarray(strength * form_amplitude(form_factor, nucleus, energies) ** 2 * eta)


def recoil_spectrum(
    target: str | Target,
    energies: ArrayLike,
    *,
    mass: float,
    cross_section: float = DEFAULT_CROSS_SECTION,
    halo: HaloLike = "shm",
    form_factor: FormFactor = "helm",
    fn_fp: float = 1.0,
) -> Floats:
    """Events per keV, kg and day at true recoil energies in keV, summed over the isotopes.

    `mass` is in GeV and `cross_section` is the WIMP–proton one in cm².
    """
    material = parse_target(target)
    recoils = check_array("The energies", energies)
    if (recoils < 0).any():
        raise InputError(f"Recoil energies cannot be negative, but one is {recoils.min():g} keV.")
    model: dict[str, Any] = {
        "mass": check_number("mass", mass, above=0),
        "cross_section": check_number("cross_section", cross_section, above=0),
        "halo": make_halo(halo),
        "form_factor": check_form_factor(form_factor, material),
        "fn_fp": check_number("fn_fp", fn_fp),
    }
    by_isotope = nuclear_spectrum(material.stacked_nuclei, recoils.ravel(), **model)
    return np.reshape(np.dot(material.mass_fractions, by_isotope), recoils.shape)


def total_rate(
    target: str | Target,
    *,
    mass: float,
    cross_section: float = DEFAULT_CROSS_SECTION,
    halo: HaloLike = "shm",
    form_factor: FormFactor = "helm",
    fn_fp: float = 1.0,
    q_min: float = 0.0,
    q_max: float = np.inf,
) -> float:
    """Events per kg and day with true energies between `q_min` and `q_max` keV."""
    material, wimps = parse_target(target), make_halo(halo)
    mass = check_number("mass", mass, above=0)
    low = check_number("q_min", q_min, at_least=0)
    high = check_number("q_max", q_max, above=low, infinite=True)
    corners = maximum_energy(wimps.breakpoints, mass, material.stacked_nuclei.mass)
    high = min(high, corners.max())
    if high <= low:
        return 0.0
    # The spectrum is smooth in √Q, which is proportional to the speed.
    roots, weights = gauss_rule(split_range(low**0.5, high**0.5, 48, np.sqrt(corners)))
    rates = recoil_spectrum(
        material,
        roots**2,
        mass=mass,
        cross_section=cross_section,
        halo=wimps,
        form_factor=form_factor,
        fn_fp=fn_fp,
    )
    return float(weights @ (2 * roots * rates))

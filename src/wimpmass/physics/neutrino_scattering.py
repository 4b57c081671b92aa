"""Coherent elastic scattering of neutrinos on nuclei, in the Standard Model.

    dσ/dQ = G_F²/(4π) · [N − (1 − 4 sin²θ_W) Z]² · M · (1 − E_min²/E²) · F²(Q),   E_min² = M Q/2

for a neutrino of energy E > E_min, and a nucleus of mass M with Z protons and N neutrons.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.physics.constants import GEV_PER_KG, HBAR_C, KEV_PER_GEV, SECONDS_PER_DAY
from wimpmass.physics.form_factors import FormFactor, form_amplitude
from wimpmass.physics.neutrino_fluxes import Lines
from wimpmass.physics.nuclei import Nucleus, Target

FERMI_CONSTANT = 1.1663787e-5  # GeV⁻²
WEAK_MIXING = 0.2387  # sin²θ_W at low momentum
_HARDEST_MOMENTUM = 500.0  # MeV, beyond which no nucleus scatters coherently
_CM_PER_FM = 1e-13
# The nucleus's mass cancels between the cross section and the number of nuclei in a kilogram.
_PER_KEV_KG_DAY = (
    (FERMI_CONSTANT * HBAR_C * _CM_PER_FM) ** 2 / (4 * math.pi) * GEV_PER_KG / KEV_PER_GEV
) * SECONDS_PER_DAY


def neutrino_rates(
    nucleus: Nucleus, recoils: Floats, spectrum: Lines, form_factor: FormFactor
) -> Floats:
    """Recoils per keV, kg and day, for a flux of one neutrino per cm² and second."""
    squares, least_squares = spectrum.energies**2, nucleus.mass * recoils / 2  # GeV keV is MeV²
    first = np.searchsorted(squares, least_squares)
    flux, over_squares = (
        np.append(np.cumsum(terms[::-1])[::-1], 0.0)[first]
        for terms in (spectrum.shares, spectrum.shares / squares)
    )
    weak_charge = nucleus.mass_number - (2 - 4 * WEAK_MIXING) * nucleus.charge
    amplitudes = weak_charge * form_amplitude(form_factor, nucleus, recoils)
    return _PER_KEV_KG_DAY * amplitudes**2 * np.maximum(flux - least_squares * over_squares, 0.0)


def recoil_ends(target: Target, spectrum: Lines) -> Floats:
    """The recoil energies in keV at which a line, or the whole spectrum, ends in each isotope."""
    is_end = spectrum.shares > 0.05
    is_end[np.flatnonzero(spectrum.shares)[-1]] = True
    momenta = np.minimum(2 * spectrum.energies[is_end], _HARDEST_MOMENTUM)
    return np.asarray(momenta**2 / (2 * target.stacked_nuclei.mass))

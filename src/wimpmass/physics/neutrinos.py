"""The neutrinos that reach a detector, and the recoils that they cause. Their energies are in MeV.

Each source has a total flux, and its spectrum as a formula. Totals and uncertainties are those
collected in C. O'Hare's NeutrinoFog (MIT licence), which takes the solar ones from Vinyoles et al.
(2017) and Bergström et al., and the atmospheric one from FLUKA. The ⁸B, supernova and atmospheric
formulas are our fits to its tables.

They scatter coherently and elastically on nuclei, as in the Standard Model:

    dσ/dQ = G_F²/(4π) · [N − (1 − 4 sin²θ_W) Z]² · M · (1 − E_min²/E²) · F²(Q),   E_min² = M Q/2

for a neutrino of energy E > E_min, and a nucleus of mass M with Z protons and N neutrons.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arrays import Floats
from wimpmass.physics.constants import GEV_PER_KG, HBAR_C, KEV_PER_GEV, SECONDS_PER_DAY
from wimpmass.physics.form_factors import FormFactor, form_amplitude
from wimpmass.physics.nuclei import Nucleus, Target
from wimpmass.physics.quadrature import gauss_rule

_ELECTRON_MASS = 0.51099895  # MeV
_FINE_STRUCTURE = 1 / 137.036

FERMI_CONSTANT = 1.1663787e-5  # GeV⁻²
WEAK_MIXING = 0.2387  # sin²θ_W at low momentum
_HARDEST_MOMENTUM = 500.0  # MeV, beyond which no nucleus scatters coherently
_CM_PER_FM = 1e-13
# The nucleus's mass cancels between the cross section and the number of nuclei in a kilogram.
_PER_KEV_KG_DAY = (
    (FERMI_CONSTANT * HBAR_C * _CM_PER_FM) ** 2 / (4 * math.pi) * GEV_PER_KG / KEV_PER_GEV
) * SECONDS_PER_DAY


class Lines(NamedTuple):
    """A spectrum as increasing energies in MeV, and each one's share of the flux.

    Those of a continuous spectrum are the nodes of a quadrature.
    """

    energies: Floats
    shares: Floats


def continuum(density: Callable[[Floats], Floats], rows: ArrayLike) -> Lines:
    """The spectrum of this density, which is smooth between increasing energies `rows`."""
    low, high = np.asarray(rows)[[0, -1]]
    even = np.linspace(low, high, 500), np.geomspace(max(low, 1e-4 * high), high, 500)
    energies, weights = gauss_rule(np.union1d(np.concatenate(even), rows), 2)
    shares = weights * density(energies)
    return Lines(energies, shares / shares.sum())


def _beta_decay(endpoint: float, daughter_charge: int) -> Lines:
    """An allowed β⁺ decay: the phase space, times Sommerfeld's factor for the positron."""

    def density(energy: Floats) -> Floats:
        positron = endpoint - energy + _ELECTRON_MASS
        momentum = np.sqrt(positron**2 - _ELECTRON_MASS**2)
        repulsion = 2 * math.pi * _FINE_STRUCTURE * daughter_charge * positron / momentum
        return np.asarray(
            energy**2 * positron * momentum * repulsion * np.exp(-repulsion) / -np.expm1(-repulsion)
        )

    return continuum(density, [0, endpoint])


def _boron() -> Lines:
    """⁸B decays to a broad state of ⁸Be, which softens the endpoint near 14 MeV."""
    return continuum(
        lambda e: e**1.963 * np.logaddexp(0, (13.97 - e) / 0.3928) ** 0.9392 * (16.36 - e) ** 1.833,
        [0, 16.36],
    )


def _cno() -> Lines:
    """¹³N, ¹⁵O and ¹⁷F, with fluxes in the ratio 278 : 205 : 5.3."""
    parts = _beta_decay(1.199, 6), _beta_decay(1.732, 7), _beta_decay(1.740, 8)
    energies = np.concatenate([part.energies for part in parts])
    shares = np.concatenate([f * p.shares for f, p in zip((278, 205, 5.3), parts, strict=True)])
    order = np.argsort(energies)
    return Lines(energies[order], shares[order] / shares.sum())


def _supernovae() -> Lines:
    return continuum(
        lambda e: e**2 * (1 + (e / 2.693) ** 1.458) ** -2.423 * np.exp(-e / 10.13), [0, 91.2]
    )


def _atmosphere() -> Lines:
    return continuum(lambda e: e**1.268 * (1 + e / 61.45) ** -3.859, [13.2, 1e4])


class Source(NamedTuple):
    """The flux of all flavours per cm² and second, its relative σ, and what makes its spectrum."""

    flux: float
    uncertainty: float
    spectrum: Callable[[], Lines]


SOURCES = {
    "pp": Source(5.98e10, 0.006, lambda: _beta_decay(0.4234, 1)),
    "pep": Source(1.44e8, 0.01, lambda: Lines(np.array([1.44]), np.ones(1))),
    "7Be": Source(4.99e9, 0.06, lambda: Lines(np.array([0.3843, 0.8613]), np.array([0.1, 0.9]))),
    "CNO": Source(4.88e8, 0.16, _cno),
    "8B": Source(5.16e6, 0.02, _boron),
    "hep": Source(7.98e3, 0.3, lambda: _beta_decay(18.784, 2)),
    "DSNB": Source(85.7, 0.5, _supernovae),
    "atmospheric": Source(10.7, 0.25, _atmosphere),
}
_SPELLINGS = {name.lower(): name for name in SOURCES} | {
    "be7": "7Be",
    "b8": "8B",
    "supernova": "DSNB",
    "atm": "atmospheric",
}


def standard_name(source: str) -> str:
    """A built-in source's key in `SOURCES`, however it is spelled. Other names stay as they are."""
    return _SPELLINGS.get(source.lower().replace("-", ""), source)


@functools.cache
def built_in_spectrum(source: str) -> Lines:
    return SOURCES[source].spectrum()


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

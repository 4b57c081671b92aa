"""WIMP–nucleus kinematics, for numbers or arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from wimpmass._jit.options import inline_kernel
from wimpmass.physics.constants import KEV_PER_GEV, SPEED_OF_LIGHT

# Speeds are divided by this before they are raised to powers, to keep sums near unity.
TYPICAL_SPEED = 300.0


@inline_kernel
def speed_per_root_energy(mass: Any, nuclear_mass: Any) -> Any:
    """α = √(m_N / 2μ²), so that a recoil of energy Q needs a speed of at least α√Q."""
    return SPEED_OF_LIGHT / np.sqrt(2.0 * KEV_PER_GEV * nuclear_mass) * (1.0 + nuclear_mass / mass)


def reduced_mass(mass: Any, other_mass: Any) -> Any:
    return mass * other_mass / (mass + other_mass)


def minimum_speed(energy: Any, mass: Any, nuclear_mass: Any) -> Any:
    """The speed of the slowest WIMP that can cause an elastic recoil.

    Args:
        energy: the recoil energy Q in keV.
        mass, nuclear_mass: those of the WIMP and of the nucleus, m and m_N, in GeV.

    Returns:
        v = α√Q in km/s, with α² = m_N/(2μ²) and the reduced mass μ.
    """
    return speed_per_root_energy(mass, nuclear_mass) * np.sqrt(energy)


def maximum_energy(speed: Any, mass: Any, nuclear_mass: Any) -> Any:
    """The hardest elastic recoil that a WIMP can cause: the inverse of `minimum_speed`.

    Args:
        speed: the WIMP's, v, in km/s.
        mass, nuclear_mass: those of the WIMP and of the nucleus, in GeV.

    Returns:
        Q = (v/α)² in keV.
    """
    return (speed / speed_per_root_energy(mass, nuclear_mass)) ** 2


def momentum_squared(energy: Any, nuclear_mass: Any) -> Any:
    """q² = 2 m_N Q, in GeV²."""
    return 2 * nuclear_mass * energy / KEV_PER_GEV


def _splitting_term(splitting: float, nuclear_mass: Any) -> Any:
    """β = δ/√(2 m_N), in km/s √keV."""
    return SPEED_OF_LIGHT * splitting / np.sqrt(2 * KEV_PER_GEV * nuclear_mass)


def speed_terms(energy: Any, nuclear_mass: Any) -> tuple[Any, Any, Any]:
    """a, b and c in the least speed |a + b/m + cδ|, for a WIMP of mass m that gains δ keV."""
    root = np.sqrt(np.maximum(energy, 1e-100))
    of_heaviest = speed_per_root_energy(np.inf, nuclear_mass) * root
    return of_heaviest, of_heaviest * nuclear_mass, _splitting_term(1.0, nuclear_mass) / root


def inelastic_speed(energy: Any, mass: Any, nuclear_mass: Any, splitting: float) -> Any:
    """v = |α√Q + β/√Q| for a WIMP that gains `splitting` keV of mass.

    It diverges as Q → 0, and is cut at the speed of light so that it stays a number.
    """
    a, b, c = speed_terms(energy, nuclear_mass)
    return np.minimum(abs(a + b / mass + c * splitting), SPEED_OF_LIGHT)


def inelastic_energies(speed: Any, mass: Any, nuclear_mass: Any, splitting: float) -> Any:
    """The two energies at which `inelastic_speed` is `speed`; NaN if the WIMP is too slow."""
    alpha = speed_per_root_energy(mass, nuclear_mass)
    beta = _splitting_term(splitting, nuclear_mass)
    excess = np.square(speed) - 4 * alpha * beta
    hardest = ((speed + np.sqrt(np.where(excess < 0, np.nan, excess))) / (2 * alpha)) ** 2
    # From the product of the roots, since their difference cancels for a small splitting.
    return (beta / alpha) ** 2 / hardest, hardest


def error_amplification(mass: Any, nuclear_mass: Any, other_nuclear_mass: Any) -> Any:
    """The error of the mass per relative error of α_Y/α_X: Drees and Shan (2008), section 3.1.

    Args:
        mass: the WIMP's, m, in GeV.
        nuclear_mass, other_nuclear_mass: those of the two targets, m_X and m_Y, in GeV.

    Returns:
        κ = (m + m_X)(m + m_Y)/|m_X − m_Y| in GeV.
    """
    difference = np.abs(nuclear_mass - other_nuclear_mass)
    return (mass + nuclear_mass) * (mass + other_nuclear_mass) / difference

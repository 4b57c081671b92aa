"""Elastic scattering kinematics. Energies are in keV, masses in GeV and speeds in km/s."""

from __future__ import annotations

from typing import Any

import numpy as np

from wimpmass.kernels.jit import inline_kernel

SPEED_OF_LIGHT = 299_792.458
KEV_PER_GEV = 1e6
# Speeds are divided by this before they are raised to powers, to keep sums near unity.
TYPICAL_SPEED = 300.0


@inline_kernel
def speed_per_root_energy(mass: Any, nuclear_mass: Any) -> Any:
    """α = √(m_N / 2μ²), so that a recoil of energy Q needs a speed of at least α√Q."""
    return SPEED_OF_LIGHT / np.sqrt(2.0 * KEV_PER_GEV * nuclear_mass) * (1.0 + nuclear_mass / mass)


@inline_kernel
def mass_to_coordinate(mass: Any, lightest: float, heaviest: float) -> Any:
    """u = ln[(m + m_light)/(m + m_heavy)], the logarithm of α_light/α_heavy up to a constant.

    Two detectors see the mass only through u, and every test statistic is nearly linear in it.
    So scans are even in u, and root searches in u end after a few steps.
    """
    return np.log1p((lightest - heaviest) / (mass + heaviest))


@inline_kernel
def coordinate_to_mass(coordinate: Any, lightest: float, heaviest: float) -> Any:
    return (lightest - heaviest) / np.expm1(coordinate) - heaviest

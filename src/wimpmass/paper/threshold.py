"""The bias that equal thresholds cause with unlimited events (the paper's Fig. 2)."""

from __future__ import annotations

import math

from wimpmass.methods.moments.equations import mass_from_speed_ratio
from wimpmass.paper.setups import ESCAPE_SPEED, GERMANIUM, HALO, SILICON
from wimpmass.physics.halo_models import make_halo
from wimpmass.physics.kinematics import minimum_speed, speed_per_root_energy
from wimpmass.physics.quadrature import gauss_rule, split_range

# Above this mass the paper cuts Ge short of its form factor's zero, and matches Si to that cut.
_CUT_ABOVE_MASS, _GERMANIUM_CUT = 100.0, 250.0


def fitted_over_true(mass: float, threshold: float, *, edge_terms: bool) -> float:
    """The mass from the first moment over the true one, with Si and Ge above the same threshold.

    `edge_terms` keeps the terms in the rate at the threshold.
    """
    fastest = ESCAPE_SPEED
    if mass > _CUT_ABOVE_MASS:
        fastest = min(fastest, minimum_speed(_GERMANIUM_CUT, mass, GERMANIUM.mass))
    silicon, germanium = (
        _first_moment(speed_per_root_energy(mass, nucleus.mass), threshold, fastest, edge_terms)
        for nucleus in (SILICON, GERMANIUM)
    )
    return mass_from_speed_ratio(silicon / germanium, SILICON.mass, GERMANIUM.mass) / mass


def _first_moment(alpha: float, threshold: float, fastest: float, edge_terms: bool) -> float:
    """⟨v⟩/α = (2 Q_min r/F² + 2 I₁)/(2 √Q_min r/F² + I₀), in which (dR/dQ)/F² ∝ η(α√Q)."""
    eta, lowest = make_halo(HALO).eta, math.sqrt(threshold)
    roots, weights = gauss_rule(split_range(lowest, fastest / alpha, 8))
    events = 2 * roots * weights * eta(alpha * roots)
    edge = 2 * lowest * float(eta(alpha * lowest)) if edge_terms else 0.0
    return float((edge * lowest + 2 * events.sum()) / (edge + (events / roots).sum()))

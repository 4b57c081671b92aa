"""A statement of the paper beside what we find, and all those that need no toys."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from wimpmass._util.tables import format_number
from wimpmass.paper.setups import ESCAPE_SPEED, FORM_FACTOR, GERMANIUM, HALO, SILICON, XENON
from wimpmass.paper.threshold import fitted_over_true
from wimpmass.physics.form_factors import first_zero
from wimpmass.physics.halo_models import make_halo
from wimpmass.physics.kinematics import error_amplification, maximum_energy, minimum_speed
from wimpmass.physics.nuclei import Nucleus
from wimpmass.physics.quadrature import gauss_rule, split_range
from wimpmass.physics.spectrum import total_rate


class Statement(NamedTuple):
    """`paper` is its claim in brief. `ours` has a value for each case that `quantity` lists."""

    key: str
    place: str
    quantity: str
    paper: str
    ours: tuple[float, ...]
    unit: str = ""

    def our_text(self) -> str:
        return ", ".join(format_value(value, self.unit) for value in self.ours)


def format_value(value: float, unit: str) -> str:
    """Only the end of an interval can be infinite."""
    if math.isnan(value):
        return "none"
    if math.isinf(value):
        return "open"
    text = f"{value:.1f}%" if unit == "%" else f"{format_number(value)} {unit}".strip()
    return text.replace("-", "−")


def exact_statements() -> list[Statement]:
    return [*_targets(), *_thresholds(), *_upper_cuts()]


def _zero(nucleus: Nucleus) -> float:
    return first_zero(FORM_FACTOR, nucleus, math.inf) or math.nan


def _mass_reaching(energy: float, nucleus: Nucleus) -> float:
    """The mass whose spectrum ends at this energy."""
    return optimize.brentq(lambda m: maximum_energy(ESCAPE_SPEED, m, nucleus.mass) - energy, 1, 1e3)


def _targets() -> Iterator[Statement]:
    what = "First zero of the Xe-136 form factor"
    yield Statement("xenon_zero", "§3.1", what, "about 95 keV", (_zero(XENON),), "keV")
    what, mass = "Mass whose Xe spectrum reaches that zero", _mass_reaching(_zero(XENON), XENON)
    yield Statement("xenon_zero_mass", "§3.1", what, "45 GeV", (mass,), "GeV")
    what = "First zero of the Ge-76 form factor"
    yield Statement("germanium_zero", "§3.2", what, "about 270 keV", (_zero(GERMANIUM),), "keV")
    least = optimize.minimize_scalar(
        lambda m: error_amplification(m, SILICON.mass, GERMANIUM.mass) / m, bounds=(1, 1e3)
    )
    yield Statement("least_kappa", "Fig. 1", "Least κ/m for Si and Ge", "4 or more", (least.fun,))
    what = "Mass at which κ/m is least"
    yield Statement("least_kappa_mass", "Fig. 1", what, "about 50 GeV", (least.x,), "GeV")


def _bias(mass: float, threshold: float, edge_terms: bool = True) -> float:
    return 100 * (fitted_over_true(mass, threshold, edge_terms=edge_terms) - 1)


def _thresholds() -> Iterator[Statement]:
    what, mass = "Mass with no threshold bias", optimize.brentq(_bias, 20, 100, args=(10,))
    yield Statement("unbiased_mass", "Fig. 2", what, "43 GeV", (mass,), "GeV")
    what = "Mass above which 10 keV with the rate terms is less biased than 3 keV without"
    mass = optimize.brentq(lambda m: _bias(m, 10) - _bias(m, 3, edge_terms=False), 10, 35)
    yield Statement("edge_terms_win", "Fig. 2", what, "20 GeV", (mass,), "GeV")
    what, biases = "Bias with 10 keV at 100, 1000 GeV", (_bias(100, 10), _bias(1000, 10))
    yield Statement("bias_10_kev", "Fig. 2", what, "negative, fairly small", biases, "%")
    what, biases = "Bias with 3 keV at 10, 20 GeV", (_bias(10, 3), _bias(20, 3))
    yield Statement("bias_3_kev", "Fig. 2", what, "matters only below 20 GeV", biases, "%")


def _upper_cuts() -> Iterator[Statement]:
    cut = maximum_energy(minimum_speed(50, 500, GERMANIUM.mass), 500, SILICON.mass)
    what = "Si cut that matches 50 keV in Ge at 500 GeV"
    yield Statement("matched_cut", "Fig. 5", what, "21.7 keV", (cut,), "keV")
    kept, total = (
        total_rate("Si28", mass=500, halo=HALO, form_factor=FORM_FACTOR, q_max=q_max)
        for q_max in (cut, math.inf)
    )
    what = "Si events of 50 that pass this cut"
    yield Statement("matched_events", "Fig. 5", what, "about 21", (50 * kept / total,))
    what, mass = "Mass whose Ge spectrum ends at 50 keV", _mass_reaching(50, GERMANIUM)
    yield Statement("mass_ending_at_50", "Fig. 6", what, "25 GeV", (mass,), "GeV")
    speeds, weights = gauss_rule(split_range(0, ESCAPE_SPEED, 8))
    mean_speed = float(np.sum(2 * speeds * make_halo(HALO).eta(speeds) * weights))  # by parts
    what = "Speed of late infall over the smooth halo's mean speed"
    yield Statement("infall_speed", "Fig. 10", what, "about 3", (ESCAPE_SPEED / mean_speed,))
    ends = tuple(maximum_energy(ESCAPE_SPEED, 50, n.mass) for n in (SILICON, GERMANIUM))
    what = "End of the spectrum at 50 GeV in Si, Ge"
    yield Statement("kinematic_ends", "Fig. 12", what, "122, 132 keV", ends, "keV")

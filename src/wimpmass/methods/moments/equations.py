"""The moment method in plain NumPy, to be read beside the paper.

Equation numbers are those of M. Drees and C.-L. Shan, JCAP 06 (2008) 012, arXiv:0803.4477. Fits
run the compiled form in `kernels/`, which the tests compare with these functions.

The paper's detectors are perfect. Here an event a of energy Q_a counts u_a = 1/efficiency(Q_a)
times in every sum, and u_a = 1 gives the printed equations. A² and F are the interaction's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.ideal_detectors import factorised, nuclear_mass, shaped_acceptance
from wimpmass.physics.form_factors import form_amplitude
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION
from wimpmass.physics.kinematics import TYPICAL_SPEED, speed_per_root_energy


class Measured(NamedTuple):
    values: Floats
    covariance: Floats


class FirstBin(NamedTuple):
    """The bin from Q_min on: its width b, its events' count N and mean energy, and the slope k."""

    q_min: float
    width: float
    events: float
    mean: float
    slope: float


def _form_squared(experiment: Experiment, energies: Any, interaction: Interaction) -> Floats:
    rate = factorised(experiment, interaction)
    return form_amplitude(rate.form_factor, rate.nucleus, energies) ** 2


def _alpha(experiment: Experiment, mass: float, interaction: Interaction) -> float:
    return speed_per_root_energy(mass, nuclear_mass(experiment, interaction))


def event_weights(experiment: Experiment, n_max: int, interaction: Interaction) -> Floats:
    """w_na = u_a Q_a^((n−1)/2) / F²(Q_a), with a row for each n = 0 … n_max. Eq. (25)."""
    q, orders = experiment.events, np.arange(n_max + 1)[:, None]
    u = 1 / shaped_acceptance(experiment, interaction, q)
    return u * q ** ((orders - 1) / 2) / _form_squared(experiment, q, interaction)


def integrals(weights: Floats) -> Measured:
    """I_n = Σ_a w_na, eq. (25), and cov(I_n, I_m) = Σ_a w_na w_ma, eq. (26)."""
    return Measured(weights.sum(axis=1), weights @ weights.T)


def mean_offset(slope: float, width: float) -> float:
    """The mean of Q − Q_centre under exp(kQ) in a bin: (b/2) coth(kb/2) − 1/k. Eq. (20)."""
    x = slope * width / 2
    return width / 2 * (1 / np.tanh(x) - 1 / x if abs(x) > 1e-4 else x / 3)


def fit_first_bin(energies: Floats, u: Floats, q_min: float, width: float) -> FirstBin:
    """The exponential of eq. (17): its slope k solves eq. (20) for the mean of eq. (21)."""
    from scipy.optimize import brentq

    mean = float(np.average(energies, weights=u))
    offset, steepest = mean - (q_min + width / 2), 1000 / width
    slope = brentq(lambda k: mean_offset(k, width) - offset, -steepest, steepest, xtol=1e-14)
    return FirstBin(q_min, width, u.sum(), mean, slope)


def threshold_rate(first: FirstBin) -> float:
    """r(Q_min) = (N/b) exp[k (Q_min − Q_s)], eqs. (18) and (24).

    The shifted point is Q_s = Q_centre + ln[sinh(kb/2)/(kb/2)]/k, eq. (22).
    """
    x = first.slope * first.width / 2
    shifted = first.q_min + first.width / 2 + np.log(np.sinh(x) / x) / first.slope
    return first.events / first.width * np.exp(first.slope * (first.q_min - shifted))


def slope_per_mean(first: FirstBin) -> float:
    """∂k/∂(mean Q) = k² / [1 − (kb/2)²/sinh²(kb/2)], from eq. (20).

    σ²(k) is the square of this times σ²(mean Q). Eq. (29) is printed without that square.
    """
    x = first.slope * first.width / 2
    return first.slope**2 / (1 - (x / np.sinh(x)) ** 2)


def log_rate_per_slope(first: FirstBin) -> float:
    """∂ln r(Q_min)/∂k = 1/k − (b/2) [1 + coth(kb/2)], the bracket in eqs. (27) and (31)."""
    return 1 / first.slope - first.width / 2 * (1 + 1 / np.tanh(first.slope * first.width / 2))


def rate_covariance(first: FirstBin, energies: Floats, u: Floats, weights: Floats) -> Floats:
    """cov(r, I_0) … cov(r, I_nmax) and σ²(r), as sums over the first bin's events.

    Event a adds ρ_a = u_a (r/N) [1 + (∂ln r/∂k) (∂k/∂mean) (Q_a − mean)] to r. So cov(r, I_n) =
    Σ_a ρ_a w_na and σ²(r) = Σ_a ρ_a², as in eq. (26). This replaces eqs. (27) and (31): it agrees
    with them to first order, and cannot make χ² negative.
    """
    through_slope = log_rate_per_slope(first) * slope_per_mean(first) * (energies - first.mean)
    rho = u * threshold_rate(first) / first.events * (1 + through_slope)
    return np.append(weights @ rho, rho @ rho)


def analytic_rate_covariance(first: FirstBin, energies: Floats, weights: Floats) -> Floats:
    """The same as printed, for a perfect detector: cov(r, I_n) is eq. (31), and σ²(r) eq. (27)."""
    rate, by_slope = threshold_rate(first), log_rate_per_slope(first)
    count_term = 1 / first.events  # σ²(r_1)/r_1², eq. (28)
    mean_variance = energies.var() / (first.events - 1)  # eq. (30)
    slope_variance = slope_per_mean(first) ** 2 * mean_variance  # eq. (29), corrected
    in_bin, two_orders_up = weights.sum(axis=1), weights @ energies
    centre = first.q_min + first.width / 2
    bracket = two_orders_up / in_bin - centre - mean_offset(first.slope, first.width)
    with_integrals = rate * in_bin * (count_term + by_slope * bracket * slope_variance)
    return np.append(with_integrals, rate**2 * (count_term + by_slope**2 * slope_variance))


def statistics(
    experiment: Experiment,
    interaction: Interaction = DEFAULT_INTERACTION,
    *,
    n_max: int = 2,
    first_bin: float = 10.0,
    error_on_error: bool = True,
    analytic: bool = False,
) -> tuple[Measured, FirstBin]:
    """c = (I_0 … I_nmax, r(Q_min)) of eq. (47) with its covariance, and the first bin.

    The paper does not spell out its "error on the error". Ours adds √(Σ_a w_na⁴) to σ²(I_n).
    """
    weights = event_weights(experiment, n_max, interaction)
    width = min(first_bin, experiment.q_max - experiment.q_min)
    inside = experiment.events <= experiment.q_min + width
    energies = experiment.events[inside]
    u = 1 / shaped_acceptance(experiment, interaction, energies)
    first, sums = fit_first_bin(energies, u, experiment.q_min, width), integrals(weights)
    covariance = np.zeros((n_max + 2, n_max + 2))
    covariance[:-1, :-1] = sums.covariance
    if error_on_error:
        covariance[:-1, :-1] += np.diag(np.sqrt((weights**4).sum(axis=1)))
    covariance[-1] = covariance[:, -1] = (
        analytic_rate_covariance(first, energies, weights[:, inside])
        if analytic
        else rate_covariance(first, energies, u, weights[:, inside])
    )
    return Measured(np.append(sums.values, threshold_rate(first)), covariance), first


def bracket_coefficients(
    experiment: Experiment, n: int, n_max: int, interaction: Interaction
) -> Floats:
    """∂B_n/∂c, where B_n = 2 Q_min^((n+1)/2) r(Q_min)/F²(Q_min) + (n+1) I_n is linear in c.

    The moments are ⟨vⁿ⟩ = αⁿ B_n/B_0, eq. (23).
    """
    q_min = experiment.q_min
    edge = 2 * q_min ** ((n + 1) / 2) / _form_squared(experiment, q_min, interaction)
    return np.append((n + 1) * (np.arange(n_max + 1) == n), edge)


def fit_functions(
    experiment: Experiment, measured: Measured, interaction: Interaction
) -> Callable[[float], Measured]:
    """The fit functions at a mass m, with their covariance J cov(c) Jᵀ, where J = ∂f/∂c.

        f_n = (α / 300 km/s)ⁿ B_n/B_0  for n = −1, 1 … n_max      eq. (50a)
        f_σ = exposure × A² √m_N / [B_0 (m + m_N)]                eq. (50b)

    The derivatives of B_n/B_0 and 1/B_0 are those of the paper's appendix.
    """
    n_max, nucleus = len(measured.values) - 2, factorised(experiment, interaction).nucleus
    orders = np.array([-1, *range(1, n_max + 1)])
    of_norm = bracket_coefficients(experiment, 0, n_max, interaction)
    of_moments = np.array([bracket_coefficients(experiment, n, n_max, interaction) for n in orders])
    norm = of_norm @ measured.values
    ratios = np.append(of_moments @ measured.values, 1) / norm
    jacobian = (np.vstack([of_moments, 0 * of_norm]) - np.outer(ratios, of_norm)) / norm
    covariance = jacobian @ measured.covariance @ jacobian.T
    strength = (experiment.exposure or 1.0) * factorised(experiment, interaction).strength(None)

    def at(mass: float) -> Measured:
        factors = np.append(
            (_alpha(experiment, mass, interaction) / TYPICAL_SPEED) ** orders,
            strength * np.sqrt(nucleus.mass) / (mass + nucleus.mass),
        )
        return Measured(factors * ratios, np.outer(factors, factors) * covariance)

    return at


def chi2(functions: Sequence[Measured]) -> float:
    """χ² = (f_X − f_Y)ᵀ (C_X + C_Y)⁻¹ (f_X − f_Y), eqs. (51) and (52).

    More detectors are fitted to common values g: χ² = min_g Σ_d (f_d − g)ᵀ C_d⁻¹ (f_d − g).
    """
    if len(functions) == 2:
        x, y = functions
        difference = x.values - y.values
        return float(difference @ np.linalg.solve(x.covariance + y.covariance, difference))
    terms = [(f.values, np.linalg.inv(f.covariance)) for f in functions]
    common = np.linalg.solve(sum(w for _, w in terms), sum(w @ f for f, w in terms))
    return float(sum((f - common) @ w @ (f - common) for f, w in terms))


def chi2_of_mass(
    experiments: Sequence[Experiment],
    chosen: Any = slice(None),
    interaction: Interaction = DEFAULT_INTERACTION,
    **options: Any,
) -> Callable[[float], float]:
    """From events to eq. (51). `chosen` indexes the fit functions; `options` go to `statistics`."""
    functions = [
        fit_functions(e, statistics(e, interaction, **options)[0], interaction) for e in experiments
    ]

    def at(mass: float) -> float:
        every = [of_one(mass) for of_one in functions]
        return chi2([Measured(f[chosen], c[chosen][:, chosen]) for f, c in every])

    return at


def matched(
    experiments: Sequence[Experiment], mass: float, interaction: Interaction = DEFAULT_INTERACTION
) -> list[Experiment]:
    """The experiments cut to the speeds that all share: Q_Y = (α_X/α_Y)² Q_X at both ends.

    Eq. (54) says so for the upper ends.
    """
    squares = [_alpha(experiment, mass, interaction) ** 2 for experiment in experiments]
    low = max(square * e.q_min for square, e in zip(squares, experiments, strict=True))
    high = min(square * e.q_max for square, e in zip(squares, experiments, strict=True))
    return [
        e.replace(q_min=low / square, q_max=high / square)
        for square, e in zip(squares, experiments, strict=True)
    ]


def mass_from_speed_ratio(ratio: float, mass_x: float, mass_y: float) -> float:
    """m = (√(m_X m_Y) − m_X R)/(R − √(m_X/m_Y)) for R = α_Y/α_X, eq. (34).

    A moment gives R = [(B_n/B_0)_X / (B_n/B_0)_Y]^(1/n), eq. (45). Equal cross sections give
    R = (exposure × A²/B_0)_Y / (exposure × A²/B_0)_X, which for m_N ∝ A makes this eq. (40) with
    eq. (48). The result is negative if no mass gives R.
    """
    denominator = ratio - (mass_x / mass_y) ** 0.5
    return ((mass_x * mass_y) ** 0.5 - mass_x * ratio) / denominator if denominator else np.inf

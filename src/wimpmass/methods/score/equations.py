"""The score method at one trial mass, in plain NumPy. The kernels are tested against it.

The idea is Neyman's C(α) test: keep the part of the mass's score that no nuisance can imitate.
Vectors run over the bins of all detectors; j counts the knots in speed, between which η is linear.
"""

from __future__ import annotations

import numpy as np

from wimpmass._util.arrays import Floats


def step_covariance(response: Floats, eta: Floats, speeds: Floats, scale: float) -> Floats:
    """s² Σ_j η₀(v_j)² Δln v_j R_j R_jᵀ, where R_j holds the counts if η is 1 up to v_j and then 0.

    `response` takes η at the knots to counts, and `scale` is s.
    """
    steps = np.cumsum(response, axis=1)
    padded = np.pad(speeds, 1, "edge")
    log_widths = (padded[2:] - padded[:-2]) / (padded[2:] + padded[:-2])
    return np.asarray(scale**2 * (steps * eta**2 * log_widths) @ steps.T)


def covariance(variances: Floats, of_steps: Floats, slopes: Floats, widths: Floats) -> Floats:
    """C = diag W + (the steps' part) + Σ_k σ_k² g_k g_kᵀ, with g_k = ∂λ₀/∂θ_k in the rows."""
    return np.asarray(np.diag(variances) + of_steps + (slopes.T * widths**2) @ slopes)


def weights(covariance: Floats, direction: Floats) -> Floats:
    """h = C⁻¹ d, with d = ∂λ₀/∂u at fixed η₀."""
    return np.asarray(np.linalg.solve(covariance, direction), float)


def score(weights: Floats, residuals: Floats) -> float:
    """S = h · (n − λ₀). It has mean zero for any halo, as far as h is blind to the steps."""
    return float(weights @ residuals)


def smoothed_counts(
    counts: Floats, variances: Floats, covariance: Floats, residuals: Floats
) -> Floats:
    """λ̂ = max(n − W C⁻¹(n − λ₀), 0): the counts less their noise."""
    return np.maximum(counts - variances * np.linalg.solve(covariance, residuals), 0.0)


def score_variance(weights: Floats, smoothed: Floats, slopes: Floats, widths: Floats) -> float:
    """V = Σ_i h_i² λ̂_i + Σ_k σ_k² (h · g_k)², over the constrained parameters k."""
    return float(weights**2 @ smoothed + np.sum((widths * (slopes @ weights)) ** 2))


def profile(
    coordinates: Floats,
    deviates: Floats,
    root_informations: Floats,
    least: float,
    greatest: float,
    softness: float,
) -> Floats:
    """Λ = −2 ∫ z s du above its minimum, with s = −dz/du held between two multiples of √I.

    z = S/√V and √I = h · d/√V are given on a fine grid. The corners of the clip are rounded over
    `softness` times √I: |x| becomes √(x² + w²) in clip(s, a, b) = (a + b + |s − a| − |s − b|)/2.
    """
    from scipy.integrate import cumulative_trapezoid

    fall = -np.gradient(deviates, coordinates)
    low, high, width = np.outer([least, greatest, softness], root_informations)
    held = (low + high + np.hypot(fall - low, width) - np.hypot(fall - high, width)) / 2
    heights = cumulative_trapezoid(-2 * deviates * held, coordinates, initial=0)
    return np.asarray(heights - heights.min())

"""From the sums to the χ² of Drees and Shan (2008), eqs. (50) to (52); see `equations.py`.

The steps are the first bin's slope, the statistics, the fit functions, and their least squares.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from wimpmass._jit.lanes import (
    Lanes,
    get_lane,
    magnitude,
    spread,
    stack_array,
    stack_lanes,
    where_at_most,
)
from wimpmass._jit.linear import DEPENDENT
from wimpmass._jit.options import hot_kernel, inline_kernel, inner_kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.inference.ideal_kernels import Detectors, form_squared_at
from wimpmass.methods.moments.kernels.sums import HIGHEST_ORDER, named_sums
from wimpmass.physics.kinematics import TYPICAL_SPEED, speed_per_root_energy

# The zeroth moment is 1 by definition, which frees its number for the cross-section term.
CROSS_SECTION = 0

_MOST = HIGHEST_ORDER + 2
_VECTOR_SIZE = _MOST
_MATRIX_SIZE = _MOST * (2 * _MOST + 1)

# A bin's slope is infinite if all its events lie on an edge; it is capped near kb = 2·10⁴.
_LARGEST_OFFSET = 1 - 1e-4


class MomentOptions(NamedTuple):
    n_max: int
    first_bin: float
    error_on_error: bool
    analytic: bool


class Moments(NamedTuple):
    """The options, then for each detector: its window, its sums, the first bin's slope,
    (I_0 … I_nmax, r) with their covariance, and the fit functions at α = 300 km/s with theirs.

    `contents` names the events and the first bin from which these were computed, and `best` holds
    the coordinate and χ² of the fit to them. NaN in either means that it is not known.
    """

    orders: Integers
    options: MomentOptions
    nuclear_masses: Floats
    windows: Floats
    sums: Floats
    slopes: Floats
    statistics: Floats
    covariance: Floats
    functions: Floats
    function_covariance: Floats
    contents: Floats
    best: Floats


@inline_kernel
def _langevin(x: float) -> tuple[float, float]:
    """L(x) = coth x − 1/x and its derivative, for x ≥ 0."""
    if x < 0.1:
        y = x * x
        value = x * (1 / 3 - y * (1 / 45 - y * (2 / 945 - y * (1 / 4725 - y * 2 / 93555))))
        return value, 1 / 3 - y * (1 / 15 - y * (2 / 189 - y * (1 / 675 - y * 2 / 10395)))
    decay = math.exp(-2 * x)
    inverse = 1 / (1 - decay)
    return (1 + decay) * inverse - 1 / x, 1 / (x * x) - 4 * decay * inverse * inverse


@inner_kernel
def bin_slope(mean_offset: float, width: float) -> tuple[float, float]:
    """A bin's slope k, and the variance of Q under exp(kQ), from mean Q − the bin's centre.

    The events of a bin of width b are described by r·exp(kQ), eq. (17). This solves eq. (20),
    mean offset = (b/2) L(kb/2). The variance is also d(mean)/dk.
    """
    half = width / 2
    target = min(abs(mean_offset) / half, _LARGEST_OFFSET)
    x = target * (3 - target * target) / (1 - target * target)  # within 5% (Cohen, 1991)
    for _ in range(20):
        value, derivative = _langevin(x)
        step = (value - target) / derivative
        x -= step
        if abs(step) <= 1e-11 * x:
            break
    return math.copysign(x / half, mean_offset), half * half * derivative


@inline_kernel
def _lower_edge_rate(events: float, slope: float, width: float) -> float:
    """The exponential's value at the bin's lower edge, in events per keV."""
    exponent = min(slope * width, 700.0)
    return events / width * (exponent / math.expm1(exponent) if exponent != 0 else 1.0)


@inner_kernel
def fill_statistics(
    row: Floats, low: float, width: float, options: MomentOptions, values: Floats, cov: Floats
) -> float:
    """Fill (I_0 … I_nmax, r(Q_min)) and their covariance; return the first bin's slope."""
    sums, rate_index = named_sums(row, options.n_max), options.n_max + 1
    for n in range(rate_index):
        values[n] = sums.integrals[n]
        for m in range(rate_index):
            cov[n, m] = sums.products[n + m]
        if options.error_on_error:
            cov[n, n] += math.sqrt(max(sums.fourth_powers[n], 0.0))
        cov[n, rate_index] = cov[rate_index, n] = 0.0
    values[rate_index] = cov[rate_index, rate_index] = 0.0
    if sums.bin_events[0] < 0.5:
        return math.nan
    events, mean = sums.bin_u[0], sums.bin_u[1] / sums.bin_u[0]
    slope, model_variance = bin_slope(mean - low - width / 2, width)
    rate = values[rate_index] = _lower_edge_rate(events, slope, width)
    # An event adds (r/N) u [1 + by_mean (Q − mean)] to r, where by_mean = ∂ln r/∂(mean Q).
    per_event, by_mean = rate / events, -(mean - low) / model_variance
    # Σu² (Q − mean)ᵏ for k = 0, 1 and 2.
    zeroth = sums.bin_u_squared[0]
    first = sums.bin_u_squared[1] - mean * zeroth
    second = max(sums.bin_u_squared[2] - mean * (sums.bin_u_squared[1] + first), 0.0)
    by_offset = by_mean
    if options.analytic:
        # Eqs. (27) and (31): the sample variance of the mean, and no correlation of N with it.
        second *= sums.bin_events[0] / max(sums.bin_events[0] - 1, 1.0)
        first, by_offset = 0.0, by_mean * second / (zeroth * model_variance)
    squares = zeroth + by_mean * (2 * first + by_mean * second)
    cov[rate_index, rate_index] = per_event * per_event * squares
    for n in range(rate_index):
        offsets = sums.bin_integrals[n + 2] - mean * sums.bin_integrals[n]
        cov[n, rate_index] = per_event * (sums.bin_integrals[n] + by_offset * offsets)
        cov[rate_index, n] = cov[n, rate_index]
    return slope


@inner_kernel
def fill_functions(detectors: Detectors, detector: int, moments: Moments) -> None:
    """The fit functions without their factor αⁿ, and their covariance J cov Jᵀ.

    With B_n = 2 Q_min^((n+1)/2) r/F² + (n+1) I_n they are B_n/B_0, and exposure × A²/B_0.
    """
    values, cov = moments.statistics[detector], moments.covariance[detector]
    size, rate_index, low = len(moments.orders), len(values) - 1, moments.windows[detector, 0]
    edge, root = 2 / form_squared_at(detectors, detector, low), math.sqrt(low)
    norm = edge * root * values[rate_index] + values[0]
    # Each function depends on three statistics only, the c_1 … c_3 of eq. (47): I_n, I_0 and r.
    gradient = stack_array(_MATRIX_SIZE, (_MOST, 3))
    for i in range(size):
        n = moments.orders[i]
        if n == CROSS_SECTION:
            numerator, by_integral, by_rate = detectors.records[detector].strength, 0.0, 0.0
        else:
            by_integral, by_rate = n + 1.0, edge * root ** (n + 1)
            numerator = by_rate * values[rate_index] + by_integral * values[max(n, 0)]
        function = moments.functions[detector, i] = numerator / norm
        gradient[i, 0], gradient[i, 1] = by_integral / norm, -function / norm
        gradient[i, 2] = (by_rate - function * edge * root) / norm
    for i in range(size):
        rows = (max(moments.orders[i], 0), 0, rate_index)
        for j in range(i + 1):
            columns = (max(moments.orders[j], 0), 0, rate_index)
            entry = 0.0
            for a in range(3):
                for b in range(3):
                    entry += (
                        gradient[i, a]
                        * cov[np.uint64(rows[a]), np.uint64(columns[b])]
                        * gradient[j, b]
                    )
            moments.function_covariance[detector, i, j] = entry
            moments.function_covariance[detector, j, i] = entry


@inline_kernel
def fill_mass_factors(moments: Moments, detector: int, mass: Any, size: int, out: Any) -> None:
    """(α/300 km/s)ⁿ. The cross-section term's √m_N/(m + m_N) is 1/α up to a common factor."""
    alpha = speed_per_root_energy(mass, moments.nuclear_masses[detector]) / TYPICAL_SPEED
    inverse = 1.0 / alpha
    for i in range(size):
        factor = alpha if moments.orders[i] > 0 else inverse
        for _ in range(1, moments.orders[i]):
            factor *= alpha
        out[i] = factor


@inline_kernel
def _eliminate(system: Any, size: int, columns: int, inverse_pivots: Any) -> Lanes:
    """`linear.eliminate` in every lane, on rows of 2 size + 1. Gives NaN if it fails, else 0."""
    width, failure = 2 * size + 1, spread(0.0)
    for row in range(size):
        inverse_pivots[row] = DEPENDENT * magnitude(system[row * width + row])
    for row in range(size):
        pivot, negligible = system[row * width + row], inverse_pivots[row]
        failure = where_at_most(-1e4 * negligible, pivot, failure, math.nan)
        inverse_pivots[row] = where_at_most(pivot, negligible, 0.0, 1.0 / pivot)
        for below in range(row + 1, size):
            factor = system[row * width + below] * inverse_pivots[row]
            for column in range(below, columns):
                system[below * width + column] -= factor * system[row * width + column]
    return failure


@inline_kernel
def _least_squares(moments: Moments, masses: Lanes, size: int, count: int) -> Lanes:
    factors, common = stack_lanes(_VECTOR_SIZE), stack_lanes(_VECTOR_SIZE)
    common_cov, system = stack_lanes(_MATRIX_SIZE), stack_lanes(_MATRIX_SIZE)
    inverse_pivots, width = stack_lanes(_VECTOR_SIZE), 2 * size + 1
    covariances = moments.function_covariance
    fill_mass_factors(moments, 0, masses, size, factors)
    for i in range(size):
        common[i] = factors[i] * moments.functions[0, i]
        for j in range(size):
            common_cov[i * size + j] = factors[i] * factors[j] * covariances[0, i, j]
    chi2 = spread(0.0)
    for detector in range(1, count):
        is_last = detector == count - 1
        fill_mass_factors(moments, detector, masses, size, factors)
        for i in range(size):
            system[i * width + size] = factors[i] * moments.functions[detector, i] - common[i]
            for j in range(size):
                own = factors[i] * factors[j] * covariances[detector, i, j]
                system[i * width + j] = common_cov[i * size + j] + own
                system[i * width + size + 1 + j] = common_cov[i * size + j]
        chi2 += _eliminate(system, size, size + 1 if is_last else width, inverse_pivots)
        for k in range(size):
            at = k * width + size
            chi2 += system[at] * system[at] * inverse_pivots[k]
            for i in range(0 if is_last else size):
                gain = system[at + 1 + i] * inverse_pivots[k]
                common[i] += gain * system[at]
                for j in range(size):
                    common_cov[i * size + j] -= gain * system[at + 1 + j]
    return chi2


@inner_kernel
def chi2_in_lanes(moments: Moments, masses: Lanes) -> Lanes:
    """The generalised least-squares χ² of all detectors' fit functions about common values.

    Detectors are merged one at a time, so only sums of covariances are inverted, and for two it
    is the paper's (f_X − f_Y)ᵀ (C_X + C_Y)⁻¹ (f_X − f_Y). NaN if a covariance is not positive.
    """
    size, count = len(moments.orders), len(moments.nuclear_masses)
    if size == 4 and count == 2:  # the paper's case, unrolled
        return _least_squares(moments, masses, 4, 2)
    return _least_squares(moments, masses, size, count)


@hot_kernel
def moment_chi2(moments: Moments, mass: float) -> float:
    return get_lane(chi2_in_lanes(moments, spread(mass)), 0)

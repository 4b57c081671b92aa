"""How the Gaussian χ² = S²/V follows each detector, by the chain rule through `labels.py`."""

from __future__ import annotations

from wimpmass._jit.lanes import (
    WIDTH,
    Lanes,
    clip,
    load,
    spread,
    stack_array,
    stack_lanes,
    total,
    where_at_most,
)
from wimpmass._jit.options import hot_kernel, inline_kernel
from wimpmass._util.arrays import Floats
from wimpmass.inference.ideal_kernels import efficiency, form_squared
from wimpmass.methods.conditional.kernels.labels import (
    AT_MASS_SIZE,
    MOST_DETECTORS,
    OWN_RESPONSE,
    ROOT,
    TINY,
    AtMass,
    LabelSums,
    Pool,
    edge_taper,
    fill_at_mass,
    window_response,
)

# Rows of derivatives, by each detector's ln α, ln strength, slope a and ln √(energy scale).
BY_ALPHA, BY_STRENGTH, BY_SLOPE, BY_ROOT_SCALE = range(4)

_NUDGE = 1e-6


@inline_kernel
def _slopes(pool: Pool, d: int, root: Lanes) -> tuple[Lanes, Lanes]:
    """dln(F²ε) and d(taper) by dln √Q. Both are known curves, so a narrow difference serves."""
    above, below, detectors = root * (1 + _NUDGE), root * (1 - _NUDGE), pool.detectors
    high, low = above * above, below * below
    upper = form_squared(detectors, d, high, False) * efficiency(detectors, d, high, False)
    lower = form_squared(detectors, d, low, False) * efficiency(detectors, d, low, False)
    response_slope = clip((upper - lower) / (upper + lower), -1.0, 1.0) / _NUDGE
    return response_slope, (edge_taper(pool, d, above) - edge_taper(pool, d, below)) / (2 * _NUDGE)


@inline_kernel
def _add_events(
    pool: Pool, own: int, column: int, at_mass: AtMass, by_s: float, by_v: float, out: Floats
) -> None:
    count, slopes = len(pool.counts), at_mass.slopes
    intensities, tapers = stack_lanes(MOST_DETECTORS), stack_lanes(MOST_DETECTORS)
    root = load(pool.columns[ROOT], column)
    speed = root * at_mass.alphas[own]
    rate, tapered, slope_sum = spread(0.0), spread(TINY), spread(0.0)
    for d in range(count):
        mapped = speed * at_mass.inverse_alphas[d]
        response = load(pool.columns[OWN_RESPONSE], column)
        if d != own:
            energy = where_at_most(0.0, root, mapped * mapped, -1.0)
            response = window_response(pool.detectors, d, energy, False)
        intensities[d], tapers[d] = response * at_mass.strengths[d], edge_taper(pool, d, mapped)
        rate += intensities[d]
        tapered += intensities[d] * tapers[d]
        slope_sum += intensities[d] * tapers[d] * (slopes[d] - slopes[own])
    mean_slope, squared = slope_sum / tapered, speed * speed
    variance, by_mean, by_log_squared = spread(0.0), spread(0.0), spread(0.0)
    by_weights = stack_lanes(MOST_DETECTORS)
    for d in range(count):
        p, h = intensities[d] / rate, tapers[d] * squared * (slopes[d] - slopes[own] - mean_slope)
        by_weights[d] = 2 * by_v * p * h + (by_s if d == own else 0.0)
        variance += p * h * h
        by_mean -= by_weights[d] * tapers[d] * squared
        by_log_squared += by_weights[d] * h
    by_log_speed = 2.0 * by_log_squared
    for d in range(count):
        excess = slopes[d] - slopes[own] - mean_slope
        h, through_mean = tapers[d] * squared * excess, by_mean * intensities[d] / tapered
        by_product = by_weights[d] * squared + through_mean  # of the taper and the excess
        by_log_intensity = by_v * intensities[d] / rate * (h * h - variance)
        by_log_intensity += through_mean * tapers[d] * excess
        response_slope, taper_slope = _slopes(pool, d, speed * at_mass.inverse_alphas[d])
        through_taper = by_product * excess * taper_slope
        by_log_root = by_log_intensity * response_slope + through_taper
        by_log_speed += by_log_root
        out[BY_ALPHA, d] -= total(by_log_root + 2.0 * by_log_intensity)
        out[BY_STRENGTH, d] += total(by_log_intensity)
        out[BY_SLOPE, d] += total(by_product * tapers[d])
        out[BY_ROOT_SCALE, d] += total(through_taper)  # the window moves in true energy
    out[BY_ALPHA, own] += total(by_log_speed)
    out[BY_ROOT_SCALE, own] -= total(by_log_speed)


@hot_kernel
def add_chi2_gradient(
    pool: Pool, mass: float, scales: Floats, sums: LabelSums, out: Floats
) -> None:
    """Add the derivatives to `out`, given the sums at this mass."""
    at_mass = fill_at_mass(pool, mass, scales, stack_array(AT_MASS_SIZE, (4, len(scales))))
    ratio = sums.statistic / sums.variance
    for own in range(len(scales)):
        for column in range(pool.starts[own], pool.starts[own + 1], WIDTH):
            _add_events(pool, own, column, at_mass, 2 * ratio, -ratio * ratio, out)

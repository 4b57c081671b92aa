"""The exponential r·exp(kQ) that describes the events of one bin: Drees and Shan, eq. (17)."""

from __future__ import annotations

import math

from wimpmass._jit.options import inline_kernel, inner_kernel

# The slope is infinite if all events lie on an edge of the bin; it is capped near kb = 2·10⁴.
_LARGEST_OFFSET = 1 - 1e-4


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
    """The slope k, and the variance of Q under that exponential, from mean Q − the bin's centre.

    Solves eq. (20), mean offset = (b/2) L(kb/2). The variance is also d(mean)/dk.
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
def lower_edge_rate(events: float, slope: float, width: float) -> float:
    """The exponential's value at the bin's lower edge, in events per keV."""
    exponent = min(slope * width, 700.0)
    return events / width * (exponent / math.expm1(exponent) if exponent != 0 else 1.0)

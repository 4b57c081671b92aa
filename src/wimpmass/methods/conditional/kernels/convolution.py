"""The distribution of S for many events: a convolution, taken as a product in Fourier space.

With φ(t) = Π_e Σ_d p_de exp(i t h_de), over events e and labels d, and a period 2π/Δ that holds
all of S, P(|S| < s) = Δs/π + (2/π) Σ_j Re φ(jΔ) sin(jΔs)/j.
To fix the counts, label d also gets a phase θ_d, and a sum over θ picks the observed counts.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.lanes import WIDTH, get_lane, load, spread, store
from wimpmass._jit.linear import solve
from wimpmass._jit.options import hot_kernel, inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.methods.conditional.kernels.labels import count_covariance

REAL, IMAGINARY = range(2)  # the planes of an array of complex lanes

_MOST_TERMS = 256
_NEGLIGIBLE = 1e-10
# If φ has not died away, S is lumpy, and the rms of φ bounds its largest lump.
_LARGEST_LUMP = 3e-3
_MOST_PHASES = 4000


@inline_kernel
def _advance(waves: Floats, turns: Floats) -> None:
    """Multiply each p_d exp(i t h_d) by exp(i Δ h_d)."""
    for d in range(waves.shape[1]):
        for column in range(0, waves.shape[2], WIDTH):
            real, imaginary = load(waves[REAL, d], column), load(waves[IMAGINARY, d], column)
            cosine, sine = load(turns[REAL, d], column), load(turns[IMAGINARY, d], column)
            store(waves[REAL, d], column, real * cosine - imaginary * sine)
            store(waves[IMAGINARY, d], column, real * sine + imaginary * cosine)


@hot_kernel
def _characteristic(waves: Floats, phases: np.ndarray, selectors: np.ndarray) -> complex:
    """Σ_θ selector(θ) Π_e Σ_d wave_de exp(iθ_d), over the events e and the rows of phases."""
    result = 0j
    for index, row in enumerate(phases):
        real, imaginary = spread(1.0), spread(0.0)
        for column in range(0, waves.shape[2], WIDTH):
            x, y = spread(0.0), spread(0.0)
            for d in range(waves.shape[1]):
                a, b = load(waves[REAL, d], column), load(waves[IMAGINARY, d], column)
                x += a * row[d].real - b * row[d].imag
                y += a * row[d].imag + b * row[d].real
            real, imaginary = real * x - imaginary * y, real * y + imaginary * x
        product = selectors[index]
        for lane in range(WIDTH):
            product *= complex(get_lane(real, lane), get_lane(imaginary, lane))
        result += product
    return result


@kernel
def _count_phases(p: Floats, own: Integers, fixed_counts: bool) -> tuple[np.ndarray, np.ndarray]:
    """Rows of exp(iθ_d), and selectors exp(−iθ·n), for the θ that count. None if too many do."""
    labels = len(p)
    size = labels - 1 if fixed_counts else 0
    system, periods, reaches = np.zeros((size, 2 * size)), np.zeros(size), np.zeros(size)
    if fixed_counts:
        count_covariance(p, p.shape[1], system)
    for d in range(size):
        # Counts a period apart are confused, so the period is far beyond their spread.
        periods[d] = 2 * math.ceil(3.5 * math.sqrt(system[d, d]) + 2) + 1
        system[d, d] += 1e-6
        system[d, size + d] = 1.0
    solve(system, np.zeros(size))
    rows = 1.0
    for d in range(size):
        widest = 7 * math.sqrt(system[d, size + d]) * periods[d] / (2 * math.pi)
        reaches[d] = min(math.ceil(widest), periods[d] // 2)
        rows *= 2 * reaches[d] + 1
    phases = np.empty((int(rows) if rows <= _MOST_PHASES else 0, labels), np.complex128)
    selectors, counts = np.empty(len(phases), np.complex128), np.zeros(labels)
    counts[0] = p.shape[1] - len(own)  # the padding carries the first label
    for label in own:
        counts[label] += 1
    for row in range(len(phases)):
        digits, shift = row, 0.0
        for d in range(labels):
            angle = 0.0
            if d < size:
                choices = int(2 * reaches[d] + 1)
                angle = 2 * math.pi * (digits % choices - reaches[d]) / periods[d]
                digits //= choices
            phases[row, d] = complex(math.cos(angle), math.sin(angle))
            shift += angle * counts[d]
        selectors[row] = complex(math.cos(shift), -math.sin(shift))
    return phases, selectors


@kernel
def convolved_tail(
    p: Floats, h: Floats, own: Integers, size: float, reach: float, fixed_counts: bool
) -> float:
    """P(|S| ≥ size), given that |S| stays below `reach`. NaN if this route is not reliable."""
    phases, selectors = _count_phases(p, own, fixed_counts)
    if len(phases) == 0:
        return math.nan
    step = 2 * math.pi / (size + max(reach, size))
    waves, turns = np.zeros((2, *p.shape)), np.empty((2, *p.shape))
    for d in range(len(p)):
        for event in range(p.shape[1]):
            waves[REAL, d, event] = p[d, event]
            angle = step * h[d, event]
            turns[REAL, d, event], turns[IMAGINARY, d, event] = math.cos(angle), math.sin(angle)
    norm = _characteristic(waves, phases, selectors).real
    inside, quiet, late_power = step * size / math.pi, 0, 0.0
    for term in range(1, _MOST_TERMS + 1):
        _advance(waves, turns)
        value = _characteristic(waves, phases, selectors) * (1 / norm)
        inside += 2 / math.pi * value.real * math.sin(term * step * size) / term
        power = value.real**2 + value.imag**2
        quiet = quiet + 1 if power < _NEGLIGIBLE**2 else 0
        if quiet == 3:
            return max(1 - inside, 0.0) + _NEGLIGIBLE
        if term > _MOST_TERMS // 2:
            late_power += power
    lump = math.sqrt(late_power / (_MOST_TERMS // 2))
    # The series counts half of a lump at the observed value; adding a whole one errs safely.
    return max(1 - inside, 0.0) + lump + _NEGLIGIBLE if lump < _LARGEST_LUMP else math.nan

"""The distribution of S for many events: a convolution, taken as a product in Fourier space.

With φ(t) = Π_e Σ_d p_de exp(i t h_de), over events e and labels d, and a period 2π/Δ that holds
all of S, P(|S| < s) = Δs/π + (2/π) Σ_j Re φ(jΔ) sin(jΔs)/j.
To fix the counts, label d also gets a phase θ_d, and a sum over θ picks the observed counts.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.lanes import (
    WIDTH,
    Lanes,
    get_lane,
    load,
    multiply_add,
    spread,
    store,
    total,
    where_at_most,
)
from wimpmass._jit.linear import solve
from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.methods.conditional.kernels.labels import PROBABILITY, WEIGHT
from wimpmass.methods.conditional.kernels.shapes import count_covariance

# The planes of the work array: p_d exp(i t h_d), and exp(i Δ h_d), which advances it by one term.
# Each h_d counts from the last label's, whose wave is then just its probability.
REAL, IMAGINARY, COSINE, SINE = range(4)

_MOST_TERMS = 256
_NEGLIGIBLE = 1e-10
# If φ has not died away, S is lumpy, and the rms of φ bounds its largest lump.
_LARGEST_LUMP = 3e-3
_MOST_PHASES = 4000


@inline_kernel
def _cosine_and_sine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """Taylor's series, which reach rounding error for angles up to 1."""
    square, cosine, sine = angle * angle, spread(1.0), spread(1.0)
    for k in range(8):
        power = 16.0 - 2 * k
        cosine = multiply_add(square * (-1 / (power * (power - 1))), cosine, 1.0)
        sine = multiply_add(square * (-1 / (power * (power + 1))), sine, 1.0)
    return cosine, angle * sine


@inline_kernel
def _times(a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> tuple[Lanes, Lanes]:
    """(a + ib)(c + id)."""
    return multiply_add(a, c, b * (d * -1.0)), multiply_add(a, d, b * c)


@inline_kernel
def _possible_weight(table: Floats, label: int, column: int) -> Lanes:
    chance = load(table[PROBABILITY, label], column)
    return where_at_most(chance, 0.0, 0.0, load(table[WEIGHT, label], column))


@inline_kernel
def _start_waves(table: Floats, step: float, waves: Floats) -> float:
    """Fill the work array for t = 0. Returns the sum of the last label's weights."""
    last, offset = waves.shape[1], spread(0.0)
    for column in range(0, waves.shape[2], WIDTH):
        reference = _possible_weight(table, last, column)
        offset += reference
        for d in range(last):
            cosine, sine = _cosine_and_sine(step * (_possible_weight(table, d, column) - reference))
            store(waves[REAL, d], column, load(table[PROBABILITY, d], column))
            store(waves[IMAGINARY, d], column, spread(0.0))
            store(waves[COSINE, d], column, cosine)
            store(waves[SINE, d], column, sine)
    return total(offset)


@inline_kernel
def _product(waves: Floats, last: Floats, phases: np.ndarray, advance: bool) -> complex:
    """Π_e Σ_d wave_de exp(iθ_d) over the events e. On the way the waves may `advance`."""
    real, imaginary = spread(1.0), spread(0.0)
    for column in range(0, waves.shape[2], WIDTH):
        x, y = load(last, column), spread(0.0)
        for d in range(waves.shape[1]):
            a, b = load(waves[REAL, d], column), load(waves[IMAGINARY, d], column)
            x = multiply_add(a, phases[d].real, multiply_add(b, -phases[d].imag, x))
            y = multiply_add(a, phases[d].imag, multiply_add(b, phases[d].real, y))
            if advance:
                a, b = _times(a, b, load(waves[COSINE, d], column), load(waves[SINE, d], column))
                store(waves[REAL, d], column, a)
                store(waves[IMAGINARY, d], column, b)
        real, imaginary = _times(real, imaginary, x, y)
    product = 1 + 0j
    for lane in range(WIDTH):
        product *= complex(get_lane(real, lane), get_lane(imaginary, lane))
    return product


@inline_kernel
def _next_term(waves: Floats, last: Floats, phases: np.ndarray) -> complex:
    """Σ_θ selector(θ) × the product at θ, after which the waves are those of the next term."""
    result = 0j
    for row in range(len(phases)):
        result += phases[row, -1] * _product(waves, last, phases[row], row == len(phases) - 1)
    return result


@kernel
def count_phases(p: Floats, starts: Integers) -> np.ndarray:
    """For each θ that counts, a row of exp(iθ_d), with the selector exp(−iθ·n) in the last place.

    There are no rows if too many θ count. Padding counts as events, since its label is certain.
    """
    size = len(p) - 1
    system, periods, reaches = np.zeros((size, 2 * size)), np.empty(size), np.empty(size)
    count_covariance(p, starts[-1], system)
    for d in range(size):
        # Counts a period apart are confused, so the period is far beyond their spread.
        periods[d] = 2 * math.ceil(3.5 * math.sqrt(system[d, d]) + 2) + 1
        system[d, d] += 1e-6
        system[d, size + d] = 1.0
    solve(system, np.empty(size))
    rows = 1.0
    for d in range(size):
        widest = 7 * math.sqrt(system[d, size + d]) * periods[d] / (2 * math.pi)
        reaches[d] = min(math.ceil(widest), periods[d] // 2)
        rows *= 2 * reaches[d] + 1
    phases = np.empty((int(rows) if rows <= _MOST_PHASES else 0, size + 1), np.complex128)
    for row in range(len(phases)):
        digits, shift = row, 0.0
        for d in range(size):
            choices = int(2 * reaches[d] + 1)
            angle = 2 * math.pi * (digits % choices - reaches[d]) / periods[d]
            digits //= choices
            phases[row, d] = complex(math.cos(angle), math.sin(angle))
            shift += angle * (starts[d + 1] - starts[d])
        phases[row, size] = complex(math.cos(shift), -math.sin(shift))
    return phases


@kernel
def convolved_tail(
    table: Floats, length: int, phases: np.ndarray, size: float, reach: float
) -> float:
    """P(|S| ≥ size), given that |S| stays below `reach`. NaN if this route is not reliable.

    `reach` must exceed 4π times the largest weight. One row of ones as `phases` frees the counts.
    """
    if len(phases) == 0:
        return math.nan
    step = 2 * math.pi / (size + max(reach, size))
    waves, last = np.empty((4, table.shape[1] - 1, length)), table[PROBABILITY, -1]
    offset = step * _start_waves(table, step, waves)
    shift_turn = complex(math.cos(offset), math.sin(offset))
    size_turn = complex(math.cos(step * size), math.sin(step * size))
    inside, quiet, late_power = step * size / math.pi, 0, 0.0
    factor, size_wave = 1 + 0j, 1 + 0j
    for term in range(_MOST_TERMS + 1):
        value = _next_term(waves, last, phases) * factor
        if term == 0:
            factor *= 1 / value.real
        else:
            inside += 2 / math.pi * value.real * size_wave.imag / term
        factor, size_wave = factor * shift_turn, size_wave * size_turn
        power = value.real * value.real + value.imag * value.imag
        quiet = quiet + 1 if power < _NEGLIGIBLE * _NEGLIGIBLE else 0
        if quiet == 3:
            return max(1 - inside, 0.0) + _NEGLIGIBLE
        if term > _MOST_TERMS // 2:
            late_power += power
    lump = math.sqrt(late_power / (_MOST_TERMS // 2))
    # The series counts half of a lump at the observed value; adding a whole one errs safely.
    return max(1 - inside, 0.0) + lump + _NEGLIGIBLE if lump < _LARGEST_LUMP else math.nan

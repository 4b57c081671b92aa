"""What the nuisance parameters do to the expected counts in bins, and the slopes of that.

A parameter is given as its *shift* from the nominal value. `first` is the first of the detectors
whose bins an array holds, since a detector may be fitted alone.

The signal follows an energy scale to first order, since a free halo takes up most of that change.
Neutrinos have no such freedom and can be far steeper, so they are tabulated at many scales.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.lanes import Lanes, clip, load
from wimpmass._jit.linear import dot
from wimpmass._jit.matrices import add_multiple
from wimpmass._jit.options import allocating_driver, inline_kernel, inner_kernel
from wimpmass._util.arrays import Floats
from wimpmass.model.sample import BINS, CellTables, Sample, bins_each

_LEAST_FACTOR = 0.01
# The rows of `ParameterEffects.moving`.
FLUX, EXPOSURE, SCALE, EFFICIENCY = range(4)


class ParameterEffects(NamedTuple):
    """How each detector (row) follows each parameter (column).

    Attributes:
        exposures, log_rates: the slope of the factor on its rate, and of that factor's logarithm.
        shapes: one such matrix for each way in which the response can change its shape, such as
            with the energy scale. They go with the slopes in `Sample.signal`.
        acts: whether the parameter changes the detector's counts at all.
        is_linear: whether a parameter only scales some backgrounds.
        floors, widths: each parameter's lowest shift, and the σ of its constraint.
        is_unknown: whether a detector has a background of unknown spectrum.
        moving: for each background of `Sample.moving`, the slopes of the factors on its flux and
            its exposure, of its energy scale in steps of that table, and of its efficiency's shift.
    """

    exposures: Floats
    log_rates: Floats
    shapes: Floats
    acts: np.ndarray
    is_linear: np.ndarray
    floors: Floats
    widths: Floats
    is_unknown: np.ndarray
    moving: Floats


@inline_kernel
def _exposure_factor(effects: ParameterEffects, detector: int, shifts: Floats) -> float:
    return max(1 + dot(effects.exposures[detector], shifts), _LEAST_FACTOR)


@inline_kernel
def rate_factor(effects: ParameterEffects, detector: int, shifts: Floats) -> float:
    """The factor on a detector's signal."""
    free = math.exp(dot(effects.log_rates[detector], shifts))
    return _exposure_factor(effects, detector, shifts) * free


@inline_kernel
def shape_change(effects: ParameterEffects, shape: int, detector: int, shifts: Floats) -> float:
    """The multiple of its slope by one change of shape that is added to a detector's signal."""
    return dot(effects.shapes[shape, detector], shifts)


@inner_kernel
def fill_weights(effects: ParameterEffects, shifts: Floats, first: int, weights: Floats) -> None:
    """By detector, the multiple of the nominal signal and then of each shape's slope."""
    for d in range(len(weights)):
        weights[d, 0] = rate_factor(effects, first + d, shifts)
        for shape in range(len(effects.shapes)):
            weights[d, 1 + shape] = weights[d, 0] * shape_change(effects, shape, first + d, shifts)


@inline_kernel
def shifted_counts(matrix: Floats, weights: Floats, component: int, first: int) -> Lanes:
    """A component's counts in the bins from `first` on, as the parameters' `weights` make them.

    `matrix` holds the nominal counts, and then their slope by each change of shape.
    """
    own = weights[first // BINS]
    counts = own[0] * load(matrix[0, component], first)
    for table in range(1, len(own)):
        counts = clip(counts + own[table] * load(matrix[table, component], first), 0.0, math.inf)
    return counts


@inline_kernel
def _moved_bin(table: Floats, b: int, steps: float, shift: float) -> tuple[float, float, float]:
    """One bin of a moving background, and its slopes by the scale's steps and by the shift.

    The curve through the tabulated scales is Catmull and Rom's cubic, whose slope is continuous.
    """
    last = table.shape[1] - 2
    position = min(max(table.shape[1] // 2 + steps, 1.0), last)
    k = min(int(position), last - 1)
    t, events, by_scale, by_shift = position - k, 0.0, 0.0, 0.0
    for shape in range(len(table)):
        before, left = table[shape, k - 1, b], table[shape, k, b]
        right, after = table[shape, k + 1, b], table[shape, k + 2, b]
        linear, cubic = (right - before) / 2, (after - before) / 2 + 1.5 * (left - right)
        square = right - left - linear - cubic
        value, weight = left + t * (linear + t * (square + t * cubic)), shift if shape else 1.0
        events += weight * value
        by_scale += weight * (linear + t * (2 * square + 3 * t * cubic))
        by_shift = value if shape else 0.0
    if events <= 0:
        return 0.0, 0.0, 0.0
    return events, by_scale if 1 < position < last else 0.0, by_shift


@inline_kernel
def _moving_state(slopes: Floats, shifts: Floats) -> tuple[float, float, float, float]:
    flux, exposure = 1 + dot(slopes[FLUX], shifts), 1 + dot(slopes[EXPOSURE], shifts)
    steps, shift = dot(slopes[SCALE], shifts), dot(slopes[EFFICIENCY], shifts)
    return flux, max(exposure, _LEAST_FACTOR), steps, shift


@inner_kernel
def background_counts(
    sample: Sample, effects: ParameterEffects, shifts: Floats, first: int, counts: Floats
) -> None:
    """Write the events of all backgrounds whose spectrum is known."""
    bins = bins_each(sample)
    for i in range(len(counts)):
        counts[i] = 0.0
    for q in range(-1, len(shifts)):
        add_multiple(
            shifts[q] if q >= 0 else 1.0, sample.backgrounds[1 + q, first * bins :], counts
        )
    for row, owner in enumerate(sample.moving_owners):
        start, table = (owner - first) * bins, sample.moving[row]
        if 0 <= start < len(counts):
            flux, exposure, steps, shift = _moving_state(effects.moving[row], shifts)
            declared = table[0, table.shape[1] // 2]
            for b in range(bins):
                events = exposure * _moved_bin(table, b, steps, shift)[0]
                counts[start + b] += flux * (events - declared[b])
    for i in range(len(counts)):
        counts[i] = max(counts[i], 0.0)


@inner_kernel
def count_slopes(
    sample: Sample,
    effects: ParameterEffects,
    shifts: Floats,
    first: int,
    signal: Floats,
    by_shape: Floats,
    slopes: Floats,
) -> None:
    """Write the derivative of the counts by each parameter, in rows.

    `signal` is that at these shifts. `by_shape` holds its slope by each change of shape, or no rows
    if the signal's shape is held.
    """
    bins = bins_each(sample)
    for d in range(first, first + len(signal) // bins):
        exposure, start = _exposure_factor(effects, d, shifts), (d - first) * bins
        for q in range(len(shifts)):
            own, linear = slopes[q, start : start + bins], sample.backgrounds[1 + q, d * bins :]
            for b in range(bins):
                own[b] = linear[b]
            relative = effects.exposures[d, q] / exposure + effects.log_rates[d, q]
            if relative:
                add_multiple(relative, signal[start:], own)
            for shape in range(len(by_shape)):
                add_multiple(effects.shapes[shape, d, q], by_shape[shape, start:], own)
    for row, owner in enumerate(sample.moving_owners):
        start, table, moves = (owner - first) * bins, sample.moving[row], effects.moving[row]
        if 0 <= start < len(signal):
            flux, exposure, steps, shift = _moving_state(moves, shifts)
            declared = table[0, table.shape[1] // 2]
            for b in range(bins):
                events, by_scale, by_shift = _moved_bin(table, b, steps, shift)
                for q in range(len(shifts)):
                    reshaped = moves[SCALE, q] * by_scale + moves[EFFICIENCY, q] * by_shift
                    slopes[q, start + b] += moves[FLUX, q] * (exposure * events - declared[b])
                    slopes[q, start + b] += flux * (
                        moves[EXPOSURE, q] * events + exposure * reshaped
                    )


@allocating_driver
def linearised_backgrounds(
    sample: Sample, effects: ParameterEffects, shifts: Floats
) -> tuple[Floats, Floats]:
    """The backgrounds' events in all bins, and their derivative by each parameter in rows."""
    bins = len(sample.counts)
    counts, slopes = np.empty(bins), np.empty((len(shifts), bins))
    background_counts(sample, effects, shifts, 0, counts)
    count_slopes(sample, effects, shifts, 0, np.zeros(bins), slopes[:0], slopes)
    return counts, slopes


def without_others(
    tables: CellTables, effects: ParameterEffects, detector: int
) -> tuple[CellTables, ParameterEffects]:
    """For one detector, and the parameters that act on it. The tables have no signal's nodes."""
    row, size = slice(detector, detector + 1), tables.cells[detector] + 1
    own, moved = np.flatnonzero(effects.acts[detector]), tables.moving_owners == detector
    return CellTables(
        edges=tables.edges[row, :size].copy(),
        cells=tables.cells[row],
        owners=tables.owners[:0],
        signal=np.empty((1, 0, size)),
        backgrounds=tables.backgrounds[np.append(0, 1 + own), row, :size].copy(),
        moving=tables.moving[moved, ..., :size].copy(),
        moving_owners=0 * tables.moving_owners[moved],
    ), ParameterEffects(
        exposures=effects.exposures[row, own].copy(),
        log_rates=effects.log_rates[row, own].copy(),
        shapes=effects.shapes[:, row, own].copy(),
        acts=np.ones((1, len(own)), bool),
        is_linear=effects.is_linear[own],
        floors=effects.floors[own],
        widths=effects.widths[own],
        is_unknown=effects.is_unknown[row],
        moving=effects.moving[moved][..., own].copy(),
    )

"""What the nuisance parameters do to the expected counts in bins, and the slopes of that.

A parameter is given as its *shift* from the nominal value. `first` is the first of the detectors
whose bins an array holds, since a detector may be fitted alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import dot
from wimpmass._jit.options import inline_kernel, inner_kernel
from wimpmass._util.arrays import Floats
from wimpmass.model.sample import BINS, Sample

_LEAST_FACTOR = 0.01


class ParameterEffects(NamedTuple):
    """How each detector (row) follows each parameter (column).

    Attributes:
        exposures, log_rates: the slope of the factor on its rate, and of that factor's logarithm.
        shapes: one such matrix for each way in which the response can change its shape, such as
            with the energy scale. They go with the slopes in `Sample.signal`.
        acts: whether the parameter changes the detector's counts at all.
        is_linear: whether a parameter only adds to the backgrounds, in proportion.
        floors, widths: each parameter's lowest shift, and the σ of its constraint.
        is_unknown: whether a detector has a background of unknown spectrum.
    """

    exposures: Floats
    log_rates: Floats
    shapes: Floats
    acts: np.ndarray
    is_linear: np.ndarray
    floors: Floats
    widths: Floats
    is_unknown: np.ndarray


@inline_kernel
def _exposure_factor(effects: ParameterEffects, detector: int, shifts: Floats) -> float:
    return max(1 + dot(effects.exposures[detector], shifts), _LEAST_FACTOR)


@inline_kernel
def rate_factor(effects: ParameterEffects, detector: int, shifts: Floats) -> float:
    """The factor on a detector's signal."""
    free = math.exp(dot(effects.log_rates[detector], shifts))
    return _exposure_factor(effects, detector, shifts) * free


@inner_kernel
def shift_matrix(
    effects: ParameterEffects, shifts: Floats, first: int, matrix: Floats, shifted: Floats
) -> None:
    """Write a basis's counts, by component and bin, as the parameters make them.

    `matrix` holds the nominal counts, and then their slope by each change of shape.
    """
    for d in range(first, first + shifted.shape[1] // BINS):
        factor, start = rate_factor(effects, d, shifts), (d - first) * BINS
        for k in range(len(shifted)):
            nominal, counts = matrix[0, k, start:], shifted[k, start:]
            for b in range(BINS):
                counts[b] = factor * nominal[b]
        for shape in range(len(effects.shapes)):
            change = factor * dot(effects.shapes[shape, d], shifts)
            for k in range(len(shifted) if change else 0):
                slope, counts = matrix[1 + shape, k, start:], shifted[k, start:]
                for b in range(BINS):
                    counts[b] = max(counts[b] + change * slope[b], 0.0)


@inner_kernel
def background_counts(
    sample: Sample, effects: ParameterEffects, shifts: Floats, first: int, counts: Floats
) -> None:
    """Write the events of all backgrounds whose spectrum is known."""
    for i in range(len(counts)):
        events = sample.backgrounds[0, first * BINS + i]
        for q in range(len(shifts)):
            events += shifts[q] * sample.backgrounds[1 + q, first * BINS + i]
        counts[i] = max(events, 0.0)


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
    for d in range(first, first + len(signal) // BINS):
        exposure = _exposure_factor(effects, d, shifts)
        for q in range(len(shifts)):
            relative = effects.exposures[d, q] / exposure + effects.log_rates[d, q]
            for i in range((d - first) * BINS, (d - first + 1) * BINS):
                slope = sample.backgrounds[1 + q, first * BINS + i] + relative * signal[i]
                for shape in range(len(by_shape)):
                    slope += effects.shapes[shape, d, q] * by_shape[shape, i]
                slopes[q, i] = slope

"""The significance of one data set, in compiled code. `significance.py` has the method."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import dot
from wimpmass._jit.mixture import fit_mixture
from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.inference.binned_kernels import BINS, ParameterEffects, Sample, join_cells

_FLOOR = 1e-9  # events in a bin, so that one which no background explains has a finite price


class SignalSearch(NamedTuple):
    """Templates as sums over cells, and the length of the shortest tree through them in radians.

    `backgrounds` are the places of the backgrounds' among the parameters. Without any declared
    background there are no templates.
    """

    templates: Floats
    length: float
    backgrounds: Integers


class BackgroundMixture(NamedTuple):
    """A sample's backgrounds as the arguments of `fit_mixture`, whose amounts cannot be negative.

    So each uncertain one counts up from its floor, and `fixed` holds the events at those floors.
    """

    components: Floats
    fixed: Floats
    centres: Floats
    precisions: Floats


@kernel
def background_mixture(
    sample: Sample, effects: ParameterEffects, backgrounds: Integers, spare: int
) -> BackgroundMixture:
    """Of the parameters at the places `backgrounds`, followed by `spare` empty components."""
    size, bins = len(backgrounds) + spare, len(sample.counts)
    components, fixed = np.zeros((size, bins)), sample.backgrounds[0].copy()
    centres, precisions = np.zeros(size), np.zeros(size)
    for k, q in enumerate(backgrounds):
        centres[k], precisions[k] = -effects.floors[q], effects.widths[q] ** -2
        for i in range(bins):
            components[k, i] = max(sample.backgrounds[1 + q, i], 0.0)
            fixed[i] += effects.floors[q] * components[k, i]
    for i in range(bins):
        fixed[i] = max(fixed[i], 0.0) + _FLOOR
    return BackgroundMixture(components, fixed, centres, precisions)


@kernel
def sample_significance(sample: Sample, effects: ParameterEffects, search: SignalSearch) -> float:
    """In σ, or NaN if no background is declared."""
    size, bins = len(search.backgrounds), len(sample.counts)
    if len(search.templates) == 0:
        return 0.0 if size else math.nan  # a free background may be able to imitate every signal
    # The last component is the template.
    mixture = background_mixture(sample, effects, search.backgrounds, 1)
    components, fixed, centres, precisions = mixture
    null = np.zeros(size + 1)
    for k in range(size):
        null[k] = centres[k] + 1
    least = without = fit_mixture(components, fixed, sample.counts, centres, precisions, null)
    excess = np.empty(bins)
    for i in range(bins):
        expected = fixed[i]
        for k in range(size):
            expected += null[k] * components[k, i]
        excess[i] = sample.counts[i] / expected - 1
    for template in search.templates:
        signal, total = components[size], 0.0
        for d in range(len(template)):
            join_cells(template[d], sample.cuts[d], signal[d * BINS :])
            total += template[d, -1]
        for i in range(bins):
            signal[i] = max(signal[i], 0.0) / total
        if dot(signal, excess) > 0:
            amounts = null.copy()
            amounts[size] = 1.0
            found = fit_mixture(components, fixed, sample.counts, centres, precisions, amounts)
            least = found if found < least else least
    return _after_search(math.sqrt(max(2 * (without - least), 0.0)), search.length)


@inline_kernel
def _log_tail(z: float) -> float:
    """ln[Φ(−z) exp(z²/2)], which stays finite where Φ underflows."""
    if z < 30:
        return math.log(math.erfc(z / math.sqrt(2)) / 2) + z * z / 2
    return -math.log((z + 1 / z) * math.sqrt(2 * math.pi))


@inline_kernel
def _after_search(local: float, length: float) -> float:
    """The z with Φ(−z) = Φ(−local) + length · exp(−local²/2)/2π, or 0 if that exceeds a half."""
    log_p = math.log(math.exp(_log_tail(local)) + length / (2 * math.pi)) - local * local / 2
    z = local
    for _ in range(30):  # Newton's method, which descends steadily as ln Φ is concave
        z += (_log_tail(z) - z * z / 2 - log_p) * math.exp(_log_tail(z)) * math.sqrt(2 * math.pi)
        if z <= 0:
            return 0.0
    return z

"""The significance of one data set, in compiled code. `significance.py` has the method."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import dot
from wimpmass._jit.options import inline_kernel, kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.model.effects import ParameterEffects
from wimpmass.model.mixture import background_mixture, fit_mixture
from wimpmass.model.sample import BINS, Sample, join_cells


class SignalSearch(NamedTuple):
    """Templates as sums over cells, and the length of the shortest tree through them in radians.

    `backgrounds` are the places of the backgrounds' among the parameters. Without any declared
    background there are no templates.
    """

    templates: Floats
    length: float
    backgrounds: Integers


@kernel
def sample_significance(sample: Sample, effects: ParameterEffects, search: SignalSearch) -> float:
    """In σ, or NaN if no background is declared."""
    size, bins = len(search.backgrounds), len(sample.counts)
    if len(search.templates) == 0:
        return 0.0 if size else math.nan  # a free background may be able to imitate every signal
    # The last component is the template.
    mixture = background_mixture(sample, effects, search.backgrounds, 1)
    components, fixed, centres, precisions = mixture
    null, totals = np.zeros(size + 1), np.ones(size + 1)
    for k in range(size):
        null[k] = centres[k] + 1
    least = without = fit_mixture(
        components, fixed, sample.counts, totals, centres, precisions, null
    )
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
            found = fit_mixture(
                components, fixed, sample.counts, totals, centres, precisions, amounts
            )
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

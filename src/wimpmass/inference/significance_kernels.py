"""The significance of one data set, in compiled code. `significance.py` has the method."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from wimpmass._jit.linear import dot
from wimpmass._jit.options import allocating_driver, driver, inline_kernel, kernel
from wimpmass._util.arrays import Floats
from wimpmass.model.effects import ParameterEffects
from wimpmass.model.linear_fit import Problem, fit_linear
from wimpmass.model.mixture import FLOOR
from wimpmass.model.sample import BINS, Sample, join_cells


class SignalSearch(NamedTuple):
    """Templates as sums over cells, and the length of the shortest tree through them in radians.

    Attributes:
        effects: of the parameters on the backgrounds.
        has_backgrounds: whether any is declared.
    """

    templates: Floats
    length: float
    effects: ParameterEffects
    has_backgrounds: bool


@kernel
def _promising(sample: Sample, templates: Floats, backgrounds: Floats) -> Floats:
    """As matrices of one component, the templates whose best amount is more than none."""
    bins, kept = len(sample.counts), 0
    matrices, excess = np.empty((len(templates), 1, 1, bins)), np.empty(bins)
    for i in range(bins):
        excess[i] = sample.counts[i] / (backgrounds[i] + FLOOR) - 1
    for template in templates:
        signal = matrices[kept, 0, 0]
        for d in range(len(template)):
            join_cells(template[d], sample.cuts[d], signal[d * BINS :])
        for i in range(bins):
            signal[i] = max(signal[i], 0.0)
        kept += dot(signal, excess) > 0
    return matrices[:kept]


@allocating_driver
def sample_significance(sample: Sample, search: SignalSearch) -> float:
    """In σ, or NaN if no background is declared."""
    if len(search.templates) == 0:  # a free background may be able to imitate every signal
        return 0.0 if search.has_backgrounds else math.nan
    bins, nominal = len(sample.counts), np.zeros(len(search.effects.widths))
    problem = Problem(
        sample, search.effects, np.zeros((1, 1, bins)), 0, sample.counts, nominal, 0.0
    )
    null = fit_linear(problem, np.zeros(1), nominal)
    least = null.deviance
    matrices = _promising(sample, search.templates, null.backgrounds)
    for k in range(len(matrices)):
        problem = Problem(sample, search.effects, matrices[k], 0, sample.counts, nominal, 0.0)
        found = fit_linear(problem, np.zeros(1), null.shifts).deviance
        least = found if found < least else least
    return _after_search(math.sqrt(max(null.deviance - least, 0.0)), search.length)


@inline_kernel
def _log_tail(z: float) -> float:
    """ln[Φ(−z) exp(z²/2)], which stays finite where Φ underflows."""
    if z < 30:
        return math.log(math.erfc(z / math.sqrt(2)) / 2) + z * z / 2
    return -math.log((z + 1 / z) * math.sqrt(2 * math.pi))


@driver
def _after_search(local: float, length: float) -> float:
    """The z with Φ(−z) = Φ(−local) + length · exp(−local²/2)/2π, or 0 if that exceeds a half."""
    log_p = math.log(math.exp(_log_tail(local)) + length / (2 * math.pi)) - local * local / 2
    z = local
    for _ in range(30):  # Newton's method, which descends steadily as ln Φ is concave
        z += (_log_tail(z) - z * z / 2 - log_p) * math.exp(_log_tail(z)) * math.sqrt(2 * math.pi)
        if z <= 0:
            return 0.0
    return z

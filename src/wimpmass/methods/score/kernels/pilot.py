"""A rough fit of the halo and the nuisance parameters at one trial mass. It only shapes weights.

ln η is a parabola in the speed, with gentle steps added as the events grow.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.matrices import sum_of
from wimpmass._jit.options import allocating_driver
from wimpmass._util.arrays import Floats
from wimpmass.model.effects import ParameterEffects
from wimpmass.model.log_linear_fit import (
    FREE_WIDTH,
    LogLinearFit,
    LogLinearHalo,
    Scoring,
    fit_log_linear,
)
from wimpmass.model.sample import Sample

PARABOLA = 3  # numbers
# The σ of weak constraints on the parabola's three numbers, and on the steps' heights.
_PARABOLA_WIDTHS, _STEP_WIDTH = (FREE_WIDTH, 10.0, 3.0), 1.0
_SCORING = Scoring(
    tolerance=3e-2, stray=2e-3, most_steps=40, most_halvings=12, longest_step=math.inf
)


@allocating_driver
def _halo_basis(x: Floats, events: float) -> Floats:
    """Steps span the speeds from 1.5σ below the mean to 2.5σ above. Few events get none.

    With fewer events, or more steps, the weights would follow the noise.
    """
    steps = 0 if events < 5000 else min(int(0.9 * events**0.2), 8)
    basis = np.empty((PARABOLA + steps, len(x)))
    for j in range(len(x)):
        basis[0, j], basis[1, j], basis[2, j] = 1.0, x[j], x[j] * x[j]
        for k in range(steps):
            pull = (x[j] + 1.5) * steps / 4 - (k + 0.5)
            basis[PARABOLA + k, j] = 0.5 * pull / math.sqrt(0.5 + pull * pull)
    return basis


@allocating_driver
def fit_pilot(
    sample: Sample, effects: ParameterEffects, response: Floats, standardised: Floats
) -> LogLinearFit:
    """From a falling η, and with the signal's shape held: the halo takes up most of that."""
    basis = _halo_basis(standardised, sum_of(sample.counts))
    terms = len(basis)
    start, constant, precisions = np.zeros(terms), np.zeros(terms), np.zeros((terms, terms))
    constant[0], start[1], start[2] = 1.0, -1.0, -0.1
    for k in range(terms):
        precisions[k, k] = 1 / (_PARABOLA_WIDTHS[k] if k < PARABOLA else _STEP_WIDTH) ** 2
    halo = LogLinearHalo(response, 0, basis, start, constant, precisions)
    return fit_log_linear(sample, effects, halo, _SCORING)

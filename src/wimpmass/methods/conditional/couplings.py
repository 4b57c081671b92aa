"""f_n/f_p from the detectors' counts, once their shapes have given the mass."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.ideal_detectors import factorised
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.inference.result import chi2_survival
from wimpmass.inference.scanning import accepted_segments
from wimpmass.methods.conditional.kernels.deviate import LabelTest, deviate_at_mass
from wimpmass.methods.conditional.kernels.labels import PROBABILITY
from wimpmass.methods.conditional.kernels.shapes import count_covariance
from wimpmass.physics.interactions.base import Interaction

# Even in the angle whose tangent is the ratio, which covers all ratios of either sign.
_RATIOS = np.tan(np.linspace(-math.pi / 2, math.pi / 2, 8002)[1:-1])
_REGION_ROWS = 120


def count_chi2(
    test: LabelTest, experiments: Sequence[Experiment], interaction: Interaction, ratios: Floats
) -> Floats:
    """χ² of each ratio against the scales that a shape-only test has just fitted to the counts.

    It is Wald's statistic for the logarithms of the scales, relative to the last detector's.
    """
    size = len(experiments) - 1
    information = np.zeros((size, size + 1))
    count_covariance(test.table[PROBABILITY], test.pool.starts[-1], information)
    strengths = [factorised(experiment, interaction).strength for experiment in experiments]
    factors = np.array([strength(ratios) / strength(None) for strength in strengths])
    misfit = np.log(test.scales)[:, None] - np.log(factors + 1e-300)
    relative = misfit[:-1] - misfit[-1]
    return np.asarray(((information[:, :size] @ relative) * relative).sum(axis=0))


def fit_coupling(
    test: LabelTest, masses: Floats, experiments: Sequence[Experiment], interaction: Interaction
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The ratio with its accepted sets, and the joint region as a grid of deviates in σ.

    Given the counts the shapes' p-value is uniform, so the two χ² are independent and add.
    """
    chi2 = np.empty((len(_RATIOS), len(masses)))
    for column, mass in enumerate(masses):
        shapes = np.nan_to_num(deviate_at_mass(test, float(mass), test.exact)) ** 2
        chi2[:, column] = shapes + count_chi2(test, experiments, interaction, _RATIOS)
    profile = chi2.min(axis=1) - chi2.min()
    return _describe_ratio(profile), _describe_region(
        chi2, profile, masses, interaction.free_name, len(experiments)
    )


def _describe_ratio(profile: Floats) -> dict[str, Any]:
    deviates = np.sqrt(profile)

    def locate(cell: int, target: float) -> float:
        share = (target - deviates[cell]) / (deviates[cell + 1] - deviates[cell])
        return float(_RATIOS[cell] + share * (_RATIOS[cell + 1] - _RATIOS[cell]))

    intervals = [
        {"sigma": s, "accepted": accepted_segments(deviates, s, locate, (-math.inf, math.inf))}
        for s in REPORTED_SIGMAS
    ]
    # Rates go as the square of Z + N f_n/f_p, so two targets leave two equally good solutions.
    # The one on the side of equal couplings is reported as the value.
    best = np.flatnonzero(profile < 0.05)
    nearest = best[np.abs(np.arctan(_RATIOS[best]) - math.pi / 4).argmin()]
    branches = np.cumsum(profile >= 0.5)
    value = _RATIOS[np.where(branches == branches[nearest], profile, np.inf).argmin()]
    return {"value": float(value), "error": None, "intervals": intervals}


def _describe_region(
    chi2: Floats, profile: Floats, masses: Floats, name: str, ndof: int
) -> dict[str, Any]:
    from scipy.special import ndtri

    near = np.flatnonzero(profile < 16)
    rows = np.union1d(
        near[:: 1 + len(near) // _REGION_ROWS], np.linspace(0, len(profile) - 1, 30).astype(int)
    )
    # The rows at which the region ends keep it from being smeared across a gap.
    borders = np.flatnonzero(np.diff(profile < 16))
    rows = np.union1d(rows, np.append(borders, borders + 1))
    deviates = -ndtri(np.maximum(chi2_survival(chi2[rows], ndof), 1e-15) / 2)
    return {"mass": masses, name: _RATIOS[rows], "deviate": deviates.round(3)}

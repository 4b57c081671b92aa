"""Single numbers from studies, to set against the paper's words. Shares are in per cent."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from wimpmass.studies.result import StudyRow, column

DEGREES_OF_FREEDOM = 3  # four fit functions, less the mass


def median_mass(row: StudyRow) -> float:
    return float(row.summary["median_mass"])


def median_ends(row: StudyRow) -> tuple[float, float]:
    return row.summary["median_lower"], row.summary["median_upper"]


def bias(row: StudyRow) -> float:
    return 100 * (median_mass(row) / row.true_mass - 1)


def half_width(row: StudyRow) -> float:
    """Half the distance between the median 1σ ends, in GeV."""
    lower, upper = median_ends(row)
    return (upper - lower) / 2


def coverage(row: StudyRow, sigma: int = 1) -> float:
    return 100 * float(row.summary[f"coverage_{sigma}sigma"])


def reduced_chi2(row: StudyRow) -> float:
    return float(row.summary["mean_chi2"]) / DEGREES_OF_FREEDOM


def share_within_median_ends(rows: Sequence[StudyRow]) -> float:
    """The share of the true masses that lie between their median 1σ ends."""
    truth, lower, upper = (column(rows, k) for k in ("true_mass", "median_lower", "median_upper"))
    return 100 * float(np.mean((lower <= truth) & (truth <= upper)))


def mass_falling_short(rows: Sequence[StudyRow], shortfall: float = 10) -> float:
    """The true mass above which the median estimate stays `shortfall` per cent too low."""
    excess = np.array([bias(row) + shortfall for row in rows])
    sound = np.flatnonzero(excess > 0)
    if len(sound) == 0 or sound[-1] == len(rows) - 1:
        return math.nan
    pair = [sound[-1] + 1, sound[-1]]
    return math.exp(np.interp(0, excess[pair], np.log(column(rows, "true_mass")[pair])))


def likeliest_delta_m(row: StudyRow) -> tuple[float, float]:
    """The fullest bin of δm (0.5 wide, overflowing at ±5), and the median estimate within it."""
    binned = np.round(2 * np.clip(row["delta_m"], -5, 5)) / 2
    centres, counts = np.unique(binned[~np.isnan(binned)], return_counts=True)
    if len(centres) == 0:
        return math.nan, math.nan
    fullest = centres[counts.argmax()]
    return float(fullest), float(np.median(row["mass"][binned == fullest]))

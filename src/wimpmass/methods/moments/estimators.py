"""The closed-form mass from each fit function alone: Drees and Shan, eqs. (34) and (40)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

from wimpmass.methods.moments.equations import mass_from_speed_ratio
from wimpmass.methods.moments.kernels.chi2 import CROSS_SECTION, Moments
from wimpmass.methods.moments.workspace import function_names
from wimpmass.physics.kinematics import error_amplification


def single_estimators(
    moments: Moments, labels: Sequence[str]
) -> dict[str, dict[str, float | None]]:
    """For each pair of different targets and each function: the mass, and κ σ(R)/R as its error.

    The error is eq. (46) or (49), with the κ of eq. (43).
    The cross-section estimator is the case n = −1 of the same formula, with real nuclear masses
    where the paper takes m_N ∝ A. Both entries are None if no positive mass solves the equation.
    """
    found: dict[str, dict[str, float | None]] = {}
    for x, y in itertools.combinations(range(len(labels)), 2):
        if moments.nuclear_masses[x] == moments.nuclear_masses[y]:
            continue
        pair = f" ({labels[x]}, {labels[y]})" if len(labels) > 2 else ""
        for index, name in enumerate(function_names(moments.orders)):
            mass, error = _estimate(moments, index, x, y)
            found[name + pair] = {"mass": mass, "error": error}
    return found


def _estimate(moments: Moments, index: int, x: int, y: int) -> tuple[float | None, float | None]:
    order = -1 if moments.orders[index] == CROSS_SECTION else int(moments.orders[index])
    values, masses = moments.functions[[x, y], index], moments.nuclear_masses[[x, y]]
    if values.min() <= 1e-100:
        return None, None
    mass = mass_from_speed_ratio(float(values[0] / values[1]) ** (1 / order), *map(float, masses))
    relative_variance = (moments.function_covariance[[x, y], index, index] / values**2).sum()
    if not (0 < mass < math.inf and relative_variance >= 0):
        return None, None
    return mass, float(error_amplification(mass, *masses) * relative_variance**0.5 / abs(order))

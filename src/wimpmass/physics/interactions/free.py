"""A parameter that is left to the fit, and the values at which a search tries it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError

Limits = tuple[float, float]

SPLITTING_LIMITS = (-200.0, 200.0)  # keV
# Beyond these a mediator is as good as massless or as infinitely heavy, and a ratio as infinite.
MEDIATOR_LIMITS = (1e-3, 1.0)  # GeV
RATIO_LIMITS = (-100.0, 100.0)

_TRIALS = 33
_MEDIATOR_TRIALS, _SPLITTING_TRIALS = 17, 21
_SPLITTING_SCALE = 30.0  # keV; a larger splitting needs a heavy WIMP, which feels it less
_DIP_WIDTH = 0.01  # in arctan(ratio): about the spread of an element's isotopes


class FreeParameter(NamedTuple):
    """A number of an interaction that is left to the fit.

    Attributes:
        trials: increasing values from one limit to the other, between which rates change about
            evenly. The likelihood may have several minima, so a search starts from each.
        from_counts: it changes no detector's shape to speak of, so a fit needs the exposures.
    """

    name: str
    start: float
    step: float
    limits: Limits
    trials: Floats
    from_counts: bool = False


def is_left_free(value: object) -> bool:
    return isinstance(value, str) and value == "free"


def require_one_free(names: Sequence[str]) -> None:
    if len(names) > 1:
        raise InputError(
            f'Only one parameter can be "free", but {" and ".join(names)} are. Fix all but one.'
        )


def free_splitting(limits: Limits | None) -> FreeParameter:
    limits = limits or SPLITTING_LIMITS
    low, high = np.arcsinh(np.divide(limits, _SPLITTING_SCALE))
    trials = _SPLITTING_SCALE * np.sinh(np.linspace(low, high, _SPLITTING_TRIALS))
    return _with_trials("splitting", 0.0, 1.0, limits, trials)


def free_mediator(limits: Limits | None) -> FreeParameter:
    limits = limits or MEDIATOR_LIMITS
    start, trials = math.sqrt(math.prod(limits)), np.geomspace(*limits, _MEDIATOR_TRIALS)
    return _with_trials("mediator_mass", start, 0.1 * start, limits, trials)


def free_ratio(
    name: str, limits: Limits | None, zeros: Sequence[float], unit: float = 1.0
) -> FreeParameter:
    """A coupling, beside another of size `unit`. At each of the `zeros` a target sees nothing.

    In θ = arctan(ratio) a target's rate goes as sin²(θ − θ₀), so its logarithm changes as
    1/|sin(θ − θ₀)|. The trials follow the mean of that over the targets.
    """
    limits = limits or (RATIO_LIMITS[0] * unit, RATIO_LIMITS[1] * unit)
    angles = np.linspace(math.atan(limits[0] / unit), math.atan(limits[1] / unit), 1500)
    distances = np.sin(angles - np.arctan(np.divide(zeros, unit))[:, None])
    density = 1 + (1 / np.hypot(distances, _DIP_WIDTH)).sum(axis=0) / max(len(zeros), 1)
    below = np.cumsum(density)
    trials = unit * np.tan(np.interp(np.linspace(below[0], below[-1], _TRIALS), below, angles))
    return _with_trials(name, unit, 0.02 * unit, limits, trials)._replace(from_counts=True)


def _with_trials(
    name: str, start: float, step: float, limits: Limits, trials: Floats
) -> FreeParameter:
    """The limits and the start become trials exactly. A start beyond the limits moves inside."""
    trials[[0, -1]] = limits
    if not limits[0] < start < limits[1]:
        start = sum(limits) / 2
    trials[1 + np.abs(trials[1:-1] - start).argmin()] = start
    return FreeParameter(name, start, min(step, (limits[1] - limits[0]) / 20), limits, trials)

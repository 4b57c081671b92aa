"""Errors from the events and from the mass, which may have come from the same events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.reconstruction.spline_fit import SplineFit


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number or an array, with errors that include the mass's.

    Attributes:
        lower, upper: the 1σ interval, which is asymmetric where the mass's effect is.
        covariance: the same errors, symmetrised; for a number, its variance.
        covariance_at_fixed_mass: what would remain if the mass were exact.
    """

    value: Any
    lower: Any
    upper: Any
    covariance: Any
    covariance_at_fixed_mass: Any

    @property
    def error(self) -> Any:
        return np.sqrt(np.diag(self.covariance) if np.ndim(self.covariance) else self.covariance)

    def single(self) -> Estimate:
        """An array of one element as plain numbers."""
        return Estimate(*(np.asarray(part).item() for part in vars(self).values()))

    def exponential(self) -> Estimate:
        """The number whose logarithm this is."""
        with np.errstate(over="ignore"):  # an undetermined logarithm leaves an open end
            value, lower, upper = np.exp([self.value, self.lower, self.upper]).tolist()
        variances = value**2 * self.covariance, value**2 * self.covariance_at_fixed_mass
        return Estimate(value, lower, upper, *variances)


def mass_correlations(lighter: SplineFit, heavier: SplineFit) -> Floats:
    """The correlation of each measurement with a mass fitted to them all.

    Between the ends of the mass's interval the fitted values change in just the way that no halo
    can mimic, and that pattern is what the mass is read from. Its length is 1 for an efficient fit
    of the mass; a fit that is less so has noise of its own, which dilutes the correlations.
    """
    pattern = (heavier.standardised - lighter.standardised) / 2
    length = float(np.linalg.norm(pattern))
    return pattern / max(length, length**2, 1e-100)


def propagate(
    value: Floats,
    sensitivity: Floats,
    at_mass_ends: Sequence[Floats],
    correlations: Floats,
    *,
    positive: bool,
) -> Estimate:
    """An estimate from its response to each measurement, and its values at the mass's two ends.

    The part of the statistical error that goes with the mass adds linearly to the shift that the
    mass causes; the rest adds in quadrature.
    """
    at_fixed_mass = sensitivity @ sensitivity.T
    shared = sensitivity[:, : len(correlations)] @ correlations
    rest = at_fixed_mass - np.outer(shared, shared)
    shifts = np.array(at_mass_ends) - value + np.outer([-1, 1], shared)
    variance = np.maximum(np.diag(rest), 0.0)
    lower = value - np.sqrt(variance + np.minimum(shifts.min(axis=0), 0.0) ** 2)
    upper = value + np.sqrt(variance + np.maximum(shifts.max(axis=0), 0.0) ** 2)
    lower = np.maximum(lower, 0.0) if positive else lower
    return Estimate(value, lower, upper, rest + shifts.T @ shifts / 2, at_fixed_mass)

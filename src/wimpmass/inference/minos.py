"""The test of a mass by a cost's profile: on its own, or with MIGRAD and MINOS, checked.

A scan comes first, and finds the deepest minimum and every accepted region. MIGRAD and MINOS can
fail without a warning, so each end is compared with the profile, and a bracketed root search
replaces one that does not lie on it.
"""

from __future__ import annotations

import functools
import math

import numpy as np

from wimpmass._jit.roots import Minimum, bounded_minimum, find_minimum
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.inference.cost import REJECTED, MassCost
from wimpmass.inference.mass_test import MassTest, p_value_of
from wimpmass.inference.scanning import Segment, accepted_segments, crossing_mass, invert, mass_grid

_END_TOLERANCE = 1e-3  # in σ
_MASS_TOLERANCE = 5e-5  # relative


def profile_minimum(cost: MassCost, low: float, high: float, tolerance: float = 1e-5) -> Minimum:
    """The least of a cost's profile between two masses. The tolerance is relative to the mass."""

    def profile(log_mass: float) -> float:
        return min(REJECTED, cost.profile(math.exp(log_mass))[0])

    least = bounded_minimum(profile, math.log(low), math.log(high), tolerance)
    return Minimum(math.exp(least.position), least.value)


class ProfileTest(MassTest):
    """The test that compares a cost's profile with its minimum, for costs whose profile is quick.

    Attributes:
        mass, minimum, nuisances: the best fit.
    """

    def __init__(self, cost: MassCost, *, scan_points: int = 65) -> None:
        self.cost = cost
        self.mass_range = cost.mass_range
        self._accepted: dict[float, list[Segment]] = {}
        masses = mass_grid(cost.experiments, cost.mass_range, scan_points)
        scan = [cost.profile(mass) for mass in masses]
        values = np.array([value if value < REJECTED else REJECTED for value, _ in scan])
        best = int(np.argmin(values))
        if values[best] == REJECTED:
            raise InputError("The fit's cost is not finite at any mass. Check the events.")
        self.mass, self.minimum = float(masses[best]), float(values[best])
        self.nuisances = scan[best][1]
        around = slice(max(best - 1, 0), best + 2)
        self._descend(masses[around], values[around])
        keep = masses != self.mass
        slot = int(np.searchsorted(masses[keep], self.mass))
        self._masses = np.insert(masses[keep], slot, self.mass)
        deviates = [self._signed(*point) for point in zip(masses[keep], values[keep], strict=True)]
        self._deviates = np.insert(deviates, slot, 0.0)

    def _descend(self, neighbours: Floats, values: Floats) -> None:
        """Move the best fit to the minimum between the scan's neighbours of it."""

        def profile(_: None, log_mass: float) -> float:
            mass = math.exp(log_mass)
            value, nuisances = self.cost.profile(mass)
            if value < self.minimum - 1e-9:
                self.mass, self.minimum, self.nuisances = mass, float(value), nuisances
            return value if value < REJECTED else REJECTED

        find_minimum(profile, None, np.log(neighbours), values, _MASS_TOLERANCE, smooth=False)

    def _signed(self, mass: float, value: float) -> float:
        delta_chi2 = min(REJECTED, value) - self.minimum
        return math.copysign(math.sqrt(max(delta_chi2, 0.0)), mass - self.mass)

    def deviate(self, mass: float) -> float:
        return self._signed(mass, self.cost.profile(mass)[0])

    def accepted(self, sigma: float) -> list[Segment]:
        if sigma not in self._accepted:
            self._accepted[sigma] = invert(self.deviate, self._masses, self._deviates, sigma)
        return list(self._accepted[sigma])


class MinosTest(ProfileTest):
    """The same with MIGRAD and MINOS. The cost must have `log=True`.

    Attributes:
        parameters: each nuisance parameter's value and HESSE error (None if that failed).
        end_sources: for each level asked so far, how each closed end was found.
    """

    def __init__(self, cost: MassCost, *, scan_points: int = 65) -> None:
        self.end_sources: dict[float, list[str]] = {}
        self.parameters: dict[str, dict[str, float | None]] = {}
        super().__init__(cost, scan_points=scan_points)

    def _descend(self, neighbours: Floats, values: Floats) -> None:
        minuit = self.cost.minuit(self.mass, self.nuisances)
        minuit.errors[0] = math.log(neighbours[-1] / neighbours[0]) / 8
        minuit.tol = 1e-4
        minuit.migrad()
        found, value = math.exp(minuit.values[0]), minuit.fval
        nuisances = np.array(minuit.values[1:])
        # On a plateau, or starting at a limit, MIGRAD stops early and calls the point valid.
        if not minuit.valid or self.mass in self.mass_range or self._lower_nearby(found, value):
            found = profile_minimum(self.cost, neighbours[0], neighbours[-1]).position
            value, nuisances = self.cost.profile(found)
        if value < self.minimum - 1e-9:
            self.mass, self.minimum, self.nuisances = found, float(value), nuisances
        for nuisance, best in zip(self.cost.nuisances, self.nuisances, strict=True):
            error = minuit.errors[nuisance.name] if minuit.accurate else None
            self.parameters[nuisance.name] = {"value": float(best), "error": error}

    def _lower_nearby(self, mass: float, value: float) -> bool:
        nearby = np.clip([mass / 1.05, mass * 1.05], *self.mass_range)
        return not all(self.cost.profile(other)[0] >= value for other in nearby)

    def accepted(self, sigma: float) -> list[Segment]:
        minos = functools.cache(functools.partial(self._run_minos, sigma))
        sources = []

        def locate(cell: int, target: float) -> float:
            end = minos()[int(target > 0)]
            inside = self._masses[cell] <= end <= self._masses[cell + 1]
            if inside and abs(self.deviate(end) - target) < _END_TOLERANCE:
                sources.append("minos")
                return end
            sources.append("root search")
            return crossing_mass(self.deviate, self._masses, self._deviates, cell, target)

        segments = accepted_segments(self._deviates, sigma, locate)
        self.end_sources[sigma] = sources
        return segments

    def _run_minos(self, sigma: float) -> Segment:
        minuit = self.cost.minuit(self.mass, self.nuisances)
        minuit.tol = 1e-3
        if not minuit.migrad(iterate=1, use_simplex=False).valid:
            return math.nan, math.nan
        confidence = None if sigma == 1 else min(1 - p_value_of(sigma), 1 - 1e-15)
        errors = minuit.minos("log_mass", cl=confidence).merrors["log_mass"]
        lower, upper = np.clip(minuit.values[0] + np.array([errors.lower, errors.upper]), -99, 99)
        return math.exp(lower), math.exp(upper)

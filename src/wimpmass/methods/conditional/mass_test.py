"""The conditional test of every mass, with or without nuisance parameters."""

from __future__ import annotations

import math

import numpy as np

from wimpmass.inference.inversion import Scan, mass_at
from wimpmass.inference.mass_test import MassTest
from wimpmass.inference.scanning import Segment, invert, invert_scan, pair_up
from wimpmass.methods.conditional import workspace
from wimpmass.methods.conditional.cost import ConditionalCost
from wimpmass.methods.conditional.kernels.deviate import deviate_at
from wimpmass.methods.conditional.kernels.estimate import ScreenedScan, estimate_mass, settle
from wimpmass.methods.conditional.kernels.p_value import ROUTES


class ConditionalTest(MassTest):
    """Accepts the masses whose p-value is high enough, with any nuisance parameters nominal.

    `mass` is NaN if no mass can be tested.
    """

    def __init__(self, cost: ConditionalCost) -> None:
        self.cost, self.mass_range = cost, cost.mass_range
        test = cost.test_at(cost.nuisance_starts)
        self._scan = workspace.new_scan(cost.axis, cost.options)
        estimate = estimate_mass(test, self._scan)
        self.mass = float(np.clip(estimate.mass, *self.mass_range))
        self.routes = {name for route, name in enumerate(ROUTES) if estimate.routes >> route & 1}

    @property
    def scanned_masses(self) -> np.ndarray:
        return np.asarray(np.clip(mass_at(self.cost.axis, self._scan.grid), *self.mass_range))

    @property
    def untested(self) -> list[Segment]:
        """The segments of the scan at which the test cannot be made."""
        blind = np.isnan(self._scan.values)
        changes = np.flatnonzero(np.diff(blind, prepend=False, append=False))
        changes[1::2] -= 1
        return pair_up(self.scanned_masses[changes])

    def deviate(self, mass: float) -> float:
        return self.cost.deviate(mass, self.cost.nuisance_starts)

    def accepted(self, sigma: float) -> list[Segment]:
        # The kernel writes into its workspace, and threads may share a result.
        test = self.cost.test_at(self.cost.nuisance_starts)
        screened = self._scan
        if sigma not in (1, 2):  # `estimate_mass` has settled these
            screened = ScreenedScan(*map(np.copy, screened))
            settle(test, screened, sigma)
        scan = Scan(screened.grid, screened.values)
        return invert_scan(deviate_at, (test, test.exact), test.axis, scan, sigma)


class ProfiledTest(ConditionalTest):
    """The same with MIGRAD minimising over the nuisance parameters at each mass."""

    def __init__(self, cost: ConditionalCost) -> None:
        super().__init__(cost)
        if not math.isnan(self.mass):
            self._deviates = np.array([self.deviate(mass) for mass in self.scanned_masses])

    def deviate(self, mass: float) -> float:
        nominal = super().deviate(mass)
        if math.isnan(nominal):
            return nominal
        return math.copysign(math.sqrt(min(self.cost.profile(mass)[0], nominal**2)), nominal)

    def accepted(self, sigma: float) -> list[Segment]:
        return invert(self.deviate, self.scanned_masses, self._deviates, sigma)

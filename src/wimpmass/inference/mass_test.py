"""A test of every mass: the one thing that a result needs from a method."""

from __future__ import annotations

import abc
import math
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.inference.scanning import Segment, invert

REPORTED_SIGMAS = (1, 2)


def p_value_of(deviate: float) -> float:
    """The two-sided p-value of a Gaussian deviate. A mass that cannot be tested gets 1."""
    return 1.0 if math.isnan(deviate) else math.erfc(abs(deviate) / math.sqrt(2))


def deviate_of_p(p_value: float) -> float:
    """The reverse, without a sign."""
    return abs(NormalDist().inv_cdf(max(p_value, 1e-300) / 2))


class MassTest(abc.ABC):
    mass_range: Segment
    jumps: tuple[float, ...] = ()  # masses at which the deviate is known to jump

    @abc.abstractmethod
    def deviate(self, mass: float) -> float:
        """By how many σ a mass is rejected, or NaN if it cannot be tested.

        A test that knows on which side a mass fails gives one that is too light a negative sign.
        """

    @abc.abstractmethod
    def accepted(self, sigma: float) -> list[Segment]:
        """The stretches of mass with |deviate| ≤ sigma. An open end is 0 or infinity."""

    def scanned(self) -> tuple[Floats, Floats] | None:
        """Masses and their deviates, if the test has them and more would be costly."""
        return None

    def lightest_within(self, speed: float, masses: Segment) -> float | None:
        """The lightest of these masses whose fit needs no faster WIMP; 0 if none needs one.

        It is None if the test cannot tell.
        """
        return None


class StoredTest(MassTest):
    """A saved result's test: its stored intervals exactly, anything else by interpolation."""

    def __init__(
        self, masses: Floats, deviates: Floats, intervals: Mapping[float, list[Segment]]
    ) -> None:
        self.masses, self.deviates, self._intervals = masses, deviates, dict(intervals)
        self.mass_range = (float(masses[0]), float(masses[-1]))

    def deviate(self, mass: float) -> float:
        return float(np.interp(math.log(mass), np.log(self.masses), self.deviates))

    def scanned(self) -> tuple[Floats, Floats]:
        return self.masses, self.deviates

    def accepted(self, sigma: float) -> list[Segment]:
        if sigma in self._intervals:
            return self._intervals[sigma]
        return invert(self.deviate, self.masses, self.deviates, sigma)

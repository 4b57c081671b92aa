"""The maximum of the likelihood over the amounts of given components, for all data at once."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.nuisances import BACKGROUND, Nuisance, Nuisances
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.model.mixture import fit_mixture

# Events per keV under everything, so that an event which nothing explains has a finite price.
DENSITY_FLOOR = 1e-30


class Solution(NamedTuple):
    """−2 ln L at its least, the signal's coefficients, and the backgrounds' parameters."""

    value: float
    coefficients: Floats
    backgrounds: Floats


class PooledTerms:
    """The terms of several detectors in one row, with their backgrounds.

    Attributes:
        background_slopes: the growth of each term's density with each of `backgrounds`, in rows.
    """

    def __init__(self, terms: Sequence[Terms], backgrounds: Iterable[Nuisance]) -> None:
        self.backgrounds = Nuisances([own.experiment for own in terms], backgrounds)
        self.counts = np.concatenate([own.counts for own in terms])
        self.total = float(self.counts.sum())
        ends = np.cumsum([0, *(len(own.counts) for own in terms)])
        self.blocks = [slice(*pair) for pair in itertools.pairwise(ends)]
        self._shapes = np.zeros((len(self.backgrounds.owners), len(self.counts)))
        for d, own in enumerate(terms):
            self._shapes[self.backgrounds.owners == d, self.blocks[d]] = own.background_densities()
        self._floors = np.array([nuisance.limits[0] for nuisance in self.backgrounds], float)
        self.background_slopes = self.backgrounds.slopes(BACKGROUND).T @ self._shapes
        self._at_floors = self.held(self._floors)

    def held(self, values: Floats) -> tuple[Floats, float]:
        """The backgrounds' density in each term, and twice their count, at these parameters."""
        counts = self.backgrounds.conditions(values).backgrounds
        return np.maximum(counts, 0.0) @ self._shapes + DENSITY_FLOOR, 2 * float(counts.sum())

    def solve(self, densities: Floats, totals: Floats, backgrounds: Floats | None) -> Solution:
        """Fit the signal's components, given their densities in the terms and their integrals.

        `backgrounds` are the backgrounds' parameters, whose constraints are then left out of the
        value. None fits them as well.
        """
        extra = len(self.backgrounds) if backgrounds is None else 0
        fixed, price = self._at_floors if backgrounds is None else self.held(backgrounds)
        # A component that no detector can see is left out.
        per_event = 1 / np.where(totals > 1e-150, totals, np.inf)
        size = len(totals)
        amounts = np.full(size + extra, (self.total + 1e-3) / (size + extra))
        centres, precisions = np.zeros(size + extra), np.zeros(size + extra)
        components = densities * per_event[:, None]
        if extra:
            components = np.concatenate([components, self.background_slopes])
            centres[size:] = self.backgrounds.centres - self._floors
            precisions[size:] = self.backgrounds.widths**-2
        ones = np.ones(size + extra)
        least = fit_mixture(components, fixed, self.counts, ones, centres, precisions, amounts)
        values = self._floors + amounts[size:] if backgrounds is None else backgrounds
        return Solution(2 * least + price, amounts[:size] * per_event, values)

"""The maximum of the likelihood over the amounts of given components, for all data at once."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.background import unscaled_of
from wimpmass.detector.nuisances import BACKGROUND, DetectorState, Nuisance, Nuisances
from wimpmass.detector.spectra import shape_changes
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.model.mixture import Mixture, fit_mixture

# Events per keV under everything, so that an event which nothing explains has a finite penalty.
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
        background_totals: the growth of all expected events with each.
        moves: whether any background follows its detector's uncertainties, or has variations.
    """

    def __init__(self, terms: Sequence[Terms], backgrounds: Iterable[Nuisance]) -> None:
        self.backgrounds = Nuisances([own.experiment for own in terms], backgrounds)
        self.counts = np.concatenate([own.counts for own in terms])
        self.total = float(self.counts.sum())
        ends = np.cumsum([0, *(len(own.counts) for own in terms)])
        self.blocks = [slice(*pair) for pair in itertools.pairwise(ends)]
        shapes = np.zeros((len(self.backgrounds.owners), len(self.counts)))
        for d, own in enumerate(terms):
            shapes[self.backgrounds.owners == d, self.blocks[d]] = own.background_densities()
        self._floors = np.array([nuisance.limits[0] for nuisance in self.backgrounds], float)
        self._terms = terms
        every = [one for own in terms for one in own.experiment.background]
        self._moving = [(row, own) for row, own in enumerate(map(unscaled_of, every)) if own]
        self.moves = bool(self._moving or self.backgrounds.varied)
        self._kept: dict[tuple[int, float, float], tuple[Floats, float]] = {}
        # A source that leaves no events at the nominal energy scale counts in its own flux.
        self._unseen = np.array(
            [bool(unscaled_of(one)) and not one.expected for one in every], float
        )
        shapes[self._unseen > 0] = 0.0
        self._set_shapes(shapes, np.ones(len(every)) - self._unseen)

    def _set_shapes(self, shapes: Floats, totals: Floats) -> None:
        """Each background's densities and events, for each event that its parameter counts."""
        self._shapes, self._totals = shapes, totals
        slopes = self.backgrounds.slopes(BACKGROUND).T
        self.background_slopes, self.background_totals = slopes @ shapes, slopes @ totals
        self._at_floors = self.held(self._floors)

    def in_states(self, states: Sequence[DetectorState]) -> PooledTerms:
        """The same, with the backgrounds moved by their variations and by their detectors."""
        shapes, totals, found = self._shapes.copy(), self._totals.copy(), {}
        for row, spectrum in self._moving:
            d = self.backgrounds.owners[row]
            own, (factor, scale, shift, *_) = self._terms[d], states[d]
            # A gradient moves one detector at a time, so the others' latest spectra serve again.
            key = (row, scale, shift)
            found[key] = self._kept.get(key) or own.recoil_background(spectrum, scale, shift)
            exposure = factor * (own.experiment.exposure or 0.0)
            per_event = exposure / (self.backgrounds.expected[row] or 1.0)
            shapes[row, self.blocks[d]] = per_event * found[key][0]
            totals[row] = per_event * found[key][1]
        for d, (own, state) in enumerate(zip(self._terms, states, strict=True)):
            for index, _, change in shape_changes(own.experiment, state):
                row, block = np.flatnonzero(self.backgrounds.owners == d)[index], self.blocks[d]
                shapes[row, block] = np.maximum(shapes[row, block] + own.densities_of(change), 0.0)
                totals[row] = max(totals[row] + change.total, 0.0)
        self._kept = dict([*list(self._kept.items())[-2 * len(found) :], *found.items()])
        moved = copy.copy(self)
        moved._set_shapes(shapes, totals)
        return moved

    def events(self, values: Floats) -> Floats:
        """Those of each background, at these parameters."""
        return (self.backgrounds.conditions(values).backgrounds + self._unseen) * self._totals

    def held(self, values: Floats) -> tuple[Floats, float]:
        """The backgrounds' density in each term, and twice their count, at these parameters."""
        counts = self.backgrounds.conditions(values).backgrounds + self._unseen
        density = np.maximum(counts, 0.0) @ self._shapes + DENSITY_FLOOR
        return density, 2 * float(counts @ self._totals)

    def solve(self, densities: Floats, totals: Floats, backgrounds: Floats | None) -> Solution:
        """Fit the signal's components, given their densities in the terms and their integrals.

        `backgrounds` are the backgrounds' parameters, whose constraints are then left out of the
        value. None fits them as well.
        """
        extra = len(self.backgrounds) if backgrounds is None else 0
        fixed, penalty = self._at_floors if backgrounds is None else self.held(backgrounds)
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
        events = np.append(np.ones(size), self.background_totals[:extra])
        least = fit_mixture(
            Mixture(components, fixed, self.counts, events, centres, precisions, amounts)
        )
        values = self._floors + amounts[size:] if backgrounds is None else backgrounds
        return Solution(2 * least + penalty, amounts[:size] * per_event, values)

"""What one detector saw, and the maximum of the likelihood over amounts of given components."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.background import Background
from wimpmass.detector.experiment import Experiment
from wimpmass.methods.likelihood.kernels.mixture import fit_mixture

# Events per keV under everything, so that an event which nothing explains has a finite price.
DENSITY_FLOOR = 1e-30
# Beyond this many events the solver starts from a fit to bins, and then needs few steps.
_MANY_EVENTS, _BINS = 5000, 200


class Observed(NamedTuple):
    """Increasing measured energies, and the number of events at each: 1, unless expected ones."""

    energies: Floats
    counts: Floats

    @classmethod
    def of(cls, experiment: Experiment) -> Observed:
        return cls(np.array(experiment.events), np.ones(len(experiment.events)))


class Solution(NamedTuple):
    """−2 ln L at its least, the signal components' coefficients, and the fitted backgrounds."""

    value: float
    coefficients: Floats
    backgrounds: Floats


def _bin_starts(energies: Floats) -> Integers:
    """The first event of each bin that holds any, for bins that are even in speed."""
    roots = np.sqrt(energies)
    bins = np.searchsorted(np.linspace(0, roots.max(initial=0), _BINS), roots)
    return np.unique(bins, return_index=True)[1]


class PooledEvents:
    """The events of several detectors in one row, with their backgrounds."""

    def __init__(self, experiments: Sequence[Experiment], observed: Sequence[Observed]) -> None:
        self.counts = np.concatenate([seen.counts for seen in observed])
        self.total = float(self.counts.sum())
        ends = np.cumsum([len(seen.counts) for seen in observed])
        self.blocks = [
            slice(end - len(s.counts), end) for end, s in zip(ends, observed, strict=True)
        ]
        owned = [(d, b) for d, experiment in enumerate(experiments) for b in experiment.background]
        self.owners = np.array([owner for owner, _ in owned], dtype=np.int64)
        self.backgrounds: list[Background] = [background for _, background in owned]
        self.shapes = np.zeros((len(owned), len(self.counts)))
        for shape, (owner, background) in zip(self.shapes, owned, strict=True):
            window = experiments[owner].q_min, experiments[owner].q_max
            shape[self.blocks[owner]] = background.density(observed[owner].energies, *window)
        self.expected = np.array([background.expected for background in self.backgrounds])
        spreads = np.array([background.uncertainty for background in self.backgrounds])
        self.uncertain = spreads > 0
        self.precisions = 1 / np.where(self.uncertain, spreads, np.inf) ** 2
        self._bin_starts: Integers | None = None
        if len(self.counts) > _MANY_EVENTS:
            parts = zip(self.blocks, observed, strict=True)
            self._bin_starts = np.concatenate([b.start + _bin_starts(s.energies) for b, s in parts])

    def solve(self, densities: Floats, totals: Floats, backgrounds: Floats | None) -> Solution:
        """Fit the signal's components, given their densities at the events and their integrals.

        `backgrounds` are the counts of the uncertain backgrounds; None fits them as well.
        `densities` is overwritten.
        """
        counts = self.expected.copy()
        fitted = self.uncertain & (backgrounds is None)
        if backgrounds is not None:
            counts[self.uncertain] = backgrounds
        held = np.where(fitted, 0.0, counts)
        pulls = counts - self.expected
        price = 2 * held.sum() + self.precisions @ (pulls * pulls)
        # A component that no detector can see is left out.
        per_event = 1 / np.where(totals > 1e-150, totals, np.inf)
        size, extra = len(totals), np.count_nonzero(fitted)
        amounts = np.full(size + extra, (self.total + 1e-3) / (size + extra))
        centres, precisions = np.zeros(size + extra), np.zeros(size + extra)
        components = np.multiply(densities, per_event[:, None], out=densities)
        if extra:
            components = np.concatenate([components, self.shapes[fitted]])
            centres[size:], precisions[size:] = self.expected[fitted], self.precisions[fitted]
        fixed = held @ self.shapes + DENSITY_FLOOR
        if self._bin_starts is not None:
            sums = [
                np.add.reduceat(x, self._bin_starts, axis=-1)
                for x in (components, fixed, self.counts)
            ]
            fit_mixture(sums[0], sums[1], sums[2], centres, precisions, amounts)
            amounts += 1e-3  # so that no single event starts without density
        least = fit_mixture(components, fixed, self.counts, centres, precisions, amounts)
        counts[fitted] = amounts[size:]
        return Solution(2 * least + float(price), amounts[:size] * per_event, counts)

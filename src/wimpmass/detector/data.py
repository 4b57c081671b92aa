"""What a detector saw, or expects to see: events at their energies, or counts in bins."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError


class Events:
    """Increasing measured energies in keV, each of which stands for `weights` events.

    Observed events have the weight 1. Other weights, one for all or one each, are expected data.
    """

    def __init__(self, energies: Floats, weights: Any = 1.0) -> None:
        self.energies, self.weights = energies, weights

    @property
    def counts(self) -> Floats:
        return np.full(len(self.energies), self.weights)

    @property
    def total(self) -> float:
        return float(
            np.sum(self.weights) if np.ndim(self.weights) else self.weights * len(self.energies)
        )

    def counts_in(self, edges: Floats) -> Floats:
        """The events in each bin. The outer bins take all that lie beyond them."""
        places = np.concatenate(
            [[0], np.searchsorted(self.energies, edges[1:-1]), [len(self.energies)]]
        )
        if np.ndim(self.weights):
            return np.diff(np.append(0.0, np.cumsum(self.weights))[places])
        return np.asarray(np.diff(places) * float(self.weights))


class Bins:
    """Counts in adjacent bins of measured energy.

    Args:
        edges: in keV, increasing; one more than there are counts.
        counts: the events in each bin. Fractions stand for expected counts.
    """

    def __init__(self, edges: ArrayLike, counts: ArrayLike) -> None:
        self.edges = check_array("The bins' edges", edges, unit="keV")
        self.counts = check_array("The bins' counts", counts)
        if self.counts.ndim != 1 or self.edges.shape != (len(self.counts) + 1,):
            raise InputError(
                f"Bins need one more edge than counts, not the shapes {self.edges.shape} and "
                f"{self.counts.shape}. Give the edges first."
            )
        if not len(self.counts) or self.edges[0] < 0 or (np.diff(self.edges) <= 0).any():
            raise InputError(
                f"The bins' edges must increase from 0 keV or more, not run {self.edges!r:.60}."
            )
        if self.counts.min() < 0:
            raise InputError(
                f"A bin holds {self.counts.min():g} events. Give the counts as they were observed, "
                "and declare any background instead of subtracting it."
            )
        self.edges.flags.writeable = self.counts.flags.writeable = False

"""Choosing the knots from the speeds that show a signal, and fitting at three masses."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.inference.result import POOR_FIT, chi2_survival
from wimpmass.reconstruction.assumption import Assumption
from wimpmass.reconstruction.cells import BinnedData, DetectorBins
from wimpmass.reconstruction.spline_fit import NotConverged, SplineFit

LEAST_EVENTS, _LEAST_IN_A_BIN = 10, 5
MOST_BINS = 24
_PILOT_BINS = (1, 4)
_SIGNIFICANCE = 4.0  # of an excess over a background, in σ; it is looked for at every speed


def _speed_ranges(bins: DetectorBins, mass: float, pilot: SplineFit | None) -> Floats:
    """The lowest and the highest speed of each sensitive bin."""
    eta = None
    if pilot is not None and bins.is_mixed:
        eta = pilot.scaled_eta(bins.folding(pilot.mass).speeds)[0]
    return bins.speed_ranges(mass, eta)[:, bins.sensitive]


class SpeedCensus:
    """All bins in order of speed. A `pilot` says what is background, and which nuclei recoil."""

    def __init__(
        self, detectors: Sequence[DetectorBins], mass: float, pilot: SplineFit | None = None
    ) -> None:
        backgrounds = pilot.backgrounds if pilot else [d.backgrounds for d in detectors]
        ranges = np.concatenate([_speed_ranges(d, mass, pilot) for d in detectors], axis=1)
        order = np.argsort(ranges[1], kind="stable")
        self.starts, self.ends = ranges[:, order]
        owners = np.repeat(np.arange(len(detectors)), [d.sensitive.sum() for d in detectors])
        columns = [
            np.array([d.counts, events])[:, d.sensitive]
            for d, events in zip(detectors, backgrounds, strict=True)
        ]
        # A row for each detector and one for all: a dirty detector must not hide a clean one.
        member = np.vstack([owners == np.arange(len(detectors))[:, None], owners >= 0])
        by_row = (np.concatenate(columns, axis=1)[:, None] * member)[..., order]
        self._below = np.insert(by_row.cumsum(axis=-1), 0, 0.0, axis=-1)

    def _has_signal(self, first: np.ndarray, stop: np.ndarray, least: float) -> np.ndarray:
        counts, background = self._below[..., stop] - self._below[..., first]
        excess = counts - background - _SIGNIFICANCE * np.sqrt(np.maximum(background, 0.0))
        return np.asarray((excess >= least).any(axis=0))

    def signal_range(self) -> tuple[float, float]:
        """From the lowest threshold to the highest speed above which there is still an excess."""
        first, stop = np.arange(len(self.ends)), np.array([len(self.ends)])
        if not self._has_signal(first, stop, LEAST_EVENTS).any():
            counts, background = self._below[:, -1, -1]
            over = f" over a background of {background:.3g}" if background else ""
            raise InputError(
                f"{counts:.0f} events{over} are too few for a speed distribution. It needs "
                f"{LEAST_EVENTS} beyond what a background could explain."
            )
        return float(self.starts.min()), float(self.ends[self._has_signal(first, stop, 1)].max())

    def enough_bins(self) -> int:
        """For a smooth halo: the bias then falls faster than the statistical error."""
        counts, background = self._below[:, :, -1]
        weight = np.max(np.maximum(counts - background, 0) ** 2 / np.maximum(counts, 1))
        return int(np.clip(round(1.25 * weight**0.2), 1, MOST_BINS))

    def bin_edges(self, count: int) -> Floats:
        """Even bins over the signal's range, of which the sparse ones join a neighbour."""
        even = np.linspace(*self.signal_range(), count + 1)
        indices = np.searchsorted(self.ends, even, side="right")
        kept = [count]
        for edge in reversed(range(count)):
            if self._has_signal(indices[[edge]], indices[[kept[-1]]], _LEAST_IN_A_BIN).all():
                kept.append(edge)
        return even[[0, *reversed(kept[:-1] or kept)]]

    def gaps(self, top: float) -> list[tuple[float, float]]:
        """Stretches of speed below `top` at which no detector looks."""
        order = np.argsort(self.starts)
        cells = zip(self.starts[order], np.maximum.accumulate(self.ends[order]), strict=True)
        between = ((before[1], after[0]) for before, after in itertools.pairwise(cells))
        return [(low, high) for low, high in between if low + 0.02 * top < high < top]


class Splines(NamedTuple):
    """The three fits, and the stretches of speed that no detector sees."""

    central: SplineFit
    lighter: SplineFit
    heavier: SplineFit
    gaps: list[tuple[float, float]]


def fit_splines(data: BinnedData, wimp: Assumption, bins: int | None) -> Splines:
    detectors = data.detectors
    census, pilot = SpeedCensus(detectors, wimp.mass), None
    uncertain = data.effects.is_linear.any() or len(data.sample.moving)
    if uncertain or any(detector.is_mixed for detector in detectors):
        # Where the signal ends depends on the fit itself, so coarse fits find that first.
        for count in _PILOT_BINS:
            pilot = SplineFit(data, wimp.mass, census.bin_edges(count))
            census = SpeedCensus(detectors, wimp.mass, pilot)
    count = bins or census.enough_bins()
    central = SplineFit(data, wimp.mass, census.bin_edges(count))
    if bins is None:
        central = _refined(central, census, count)
    knots = central.spline.knots

    def at(mass: float) -> SplineFit:
        if mass == wimp.mass:
            return central
        span = SpeedCensus(detectors, mass, pilot).signal_range()
        return SplineFit(data, mass, np.interp(knots, knots[[0, -1]], span), central)

    return Splines(central, at(wimp.ends[0]), at(wimp.ends[1]), census.gaps(knots[-1]))


def _refined(fit: SplineFit, census: SpeedCensus, count: int) -> SplineFit:
    """Double the bins for as long as the likelihood calls for it, as it does for a stream."""
    while count < MOST_BINS:
        count = min(2 * count, MOST_BINS)
        knots = census.bin_edges(count)
        if (added := len(knots) - len(fit.spline.knots)) <= 0:
            break
        try:
            finer = SplineFit(fit.data, fit.mass, knots, fit)
        except NotConverged:
            break
        if chi2_survival(max(fit.cost - finer.cost, 0.0), added) > POOR_FIT:
            break
        fit = finer
    return fit

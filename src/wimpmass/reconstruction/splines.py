"""Choosing the knots, and fitting at the mass and at both ends of its interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wimpmass.inference.result import POOR_FIT, chi2_survival
from wimpmass.reconstruction.assumption import Assumption
from wimpmass.reconstruction.binning import MOST_BINS, SpeedCensus
from wimpmass.reconstruction.cells import Cells
from wimpmass.reconstruction.spline_fit import NotConverged, SplineFit

_PILOT_BINS = (1, 4)


class Splines(NamedTuple):
    """The three fits, and the stretches of speed that no detector sees."""

    central: SplineFit
    lighter: SplineFit
    heavier: SplineFit
    gaps: list[tuple[float, float]]


def fit_splines(detectors: Sequence[Cells], wimp: Assumption, bins: int | None) -> Splines:
    experiments = [detector.experiment for detector in detectors]
    census, pilot = SpeedCensus(detectors, wimp.mass), None
    uncertain = any(b.uncertainty for e in experiments for b in e.background)
    if uncertain or any(detector.is_mixed for detector in detectors):
        # Where the signal ends depends on the fit itself, so coarse fits find that first.
        for count in _PILOT_BINS:
            pilot = SplineFit(detectors, wimp.mass, census.bin_edges(count))
            census = SpeedCensus(detectors, wimp.mass, pilot)
    count = bins or census.enough_bins()
    central = SplineFit(detectors, wimp.mass, census.bin_edges(count))
    if any(e.energy_scale_uncertainty or e.efficiency_band is not None for e in experiments):
        central = SplineFit(detectors, wimp.mass, central.spline.knots, central)
    if bins is None:
        central = _refined(central, census, count)
    knots = central.spline.knots

    def at(mass: float) -> SplineFit:
        if mass == wimp.mass:
            return central
        span = SpeedCensus(detectors, mass, pilot).signal_range()
        return SplineFit(detectors, mass, np.interp(knots, knots[[0, -1]], span), central)

    return Splines(central, at(wimp.ends[0]), at(wimp.ends[1]), census.gaps(knots[-1]))


def _refined(fit: SplineFit, census: SpeedCensus, count: int) -> SplineFit:
    """Double the bins for as long as the likelihood calls for it, as it does for a stream."""
    while count < MOST_BINS:
        count = min(2 * count, MOST_BINS)
        knots = census.bin_edges(count)
        if (added := len(knots) - len(fit.spline.knots)) <= 0:
            break
        try:
            finer = SplineFit(fit.detectors, fit.mass, knots, fit)
        except NotConverged:
            break
        if chi2_survival(max(fit.cost - finer.cost, 0.0), added) > POOR_FIT:
            break
        fit = finer
    return fit

"""The records of the likelihood for any halo and for an assumed one, and the first one's forecast.

A forecast is the profile of data which equal their expectation: Cowan et al., arXiv:1007.1727.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.detector.data import Bins, Events
from wimpmass.detector.experiment import Experiment, has_exposures
from wimpmass.detector.spectra import expected_spectrum, signal_rate
from wimpmass.inference.method import DeviateOfMass, Method, Options
from wimpmass.inference.minos import ProfileTest
from wimpmass.methods.likelihood.cost import LikelihoodCost
from wimpmass.methods.likelihood.fit import SCAN_POINTS, fit_fixed_halo, fit_likelihood
from wimpmass.physics.scattering import Wimp

_POINTS_PER_BIN = 8
_NEGLIGIBLE = 1e-9  # of a detector's events


def _with_expected_events(experiment: Experiment, wimp: Wimp) -> Experiment:
    """The detector with the events expected in its bins, or else in narrow ones, at their mean."""
    grid, rates = spectrum = expected_spectrum(experiment, wimp)
    if isinstance(experiment.data, Bins):
        edges = experiment.data.edges
        binned = spectrum.in_bins(edges)
        binned[binned < _NEGLIGIBLE * binned.sum()] = 0.0
        return experiment.replace(energies=Bins(edges, binned))
    counts = rates * np.convolve(np.diff(grid), [0.5, 0.5])
    # Real events end where half of all experiments see none beyond, and so do the steps.
    # The tail becomes one bin, since narrow steps could not explain its far end.
    beyond = np.cumsum(counts[::-1])[::-1]
    tail = int(np.count_nonzero(beyond > min(math.log(2), beyond[0] / 2)))
    starts = np.unique(np.append(np.arange(0, tail, _POINTS_PER_BIN), max(tail - 1, 0)))
    binned = np.add.reduceat(counts, starts)
    filled = binned > _NEGLIGIBLE * binned.sum()
    energies = np.add.reduceat(counts * grid, starts)[filled] / binned[filled]
    inside = np.clip(energies, experiment.q_min, experiment.q_max)
    return experiment.replace(energies=Events(inside, binned[filled]))


def expected_profile_deviate(
    detectors: Sequence[Experiment], wimp: Wimp, options: Options
) -> DeviateOfMass:
    """The typical signed root of the profile's rise. The detectors need exposures.

    Of the options, `interaction` is the fit's, which may differ from the WIMP's.
    """
    if not has_exposures(detectors):
        raise InputError("An expected profile needs every detector's exposure.")
    if not any(signal_rate(detector, wimp) > 0 for detector in detectors):
        return lambda mass: 0.0  # no recoil reaches a window, so no mass can be told apart
    keys = ("interaction", "shape_only", "steps", "mass_range")
    assumed: Options = {"interaction": wimp.interaction} | {
        k: options[k] for k in keys if k in options
    }
    expected = [_with_expected_events(detector, wimp) for detector in detectors]
    cost = LikelihoodCost(expected, log=True, profile_backgrounds=True, **assumed)
    return ProfileTest(cost, scan_points=SCAN_POINTS).deviate


def expected_deviance(detectors: Sequence[Experiment], wimp: Wimp, **options: Any) -> DeviateOfMass:
    """The rise itself."""
    deviate = expected_profile_deviate(detectors, wimp, options)
    return lambda mass: deviate(mass) ** 2


RECORDS = [
    Method(
        "likelihood",
        fit_likelihood,
        preference=lambda experiments, interaction: int(any(e.complications for e in experiments)),
        trust=1,
        calibrations=("toys",),
        forecast=expected_profile_deviate,
    ),
    Method("fixed-halo", fit_fixed_halo, assumes_halo=True),
]

"""The deviate that a typical experiment would give each mass, from the expected spectra."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from wimpmass.detector.data import Events
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.spectra import Spectrum, expected_spectrum
from wimpmass.inference.method import DeviateOfMass, Options
from wimpmass.methods.conditional import workspace
from wimpmass.methods.conditional.cost import ConditionalCost
from wimpmass.physics.scattering import Wimp

_IDEAL_EVENTS = 20_000


def expected_label_deviate(
    detectors: Sequence[Experiment], wimp: Wimp, options: Options
) -> DeviateOfMass:
    """χ² grows in proportion to the exposure, so a large sample without noise can be scaled."""
    spectra = [expected_spectrum(detector, wimp) for detector in detectors]
    if not (expected := sum(spectrum.total for spectrum in spectra)) > 0:
        return lambda mass: math.nan
    calibration = "gaussian" if Nuisances(detectors) else options["calibration"]
    cost = ConditionalCost(
        map(_without_noise, detectors, spectra, itertools.repeat(expected / _IDEAL_EVENTS)),
        interaction=options["interaction"].at(),
        shape_only=options["shape_only"] or options["interaction"].is_free,
        taper=options["taper"] or workspace.TAPERS[calibration],
        mass_range=options["mass_range"],
    )

    def deviate(mass: float) -> float:
        nominal = cost.deviate(mass, cost.nuisance_starts)
        if not cost.nuisances or math.isnan(nominal):
            return nominal
        return math.copysign(math.sqrt(cost.profile(mass)[0]), nominal)

    return deviate


def _without_noise(detector: Experiment, spectrum: Spectrum, weight: float) -> Experiment:
    """The detector with events of this weight at the quantiles of its spectrum."""
    below = spectrum.below / weight
    count = round(below[-1])
    spacing = below[-1] / count if count else 1.0
    quantiles = np.interp((np.arange(count) + 0.5) * spacing, below, spectrum.energies)
    exposure = (detector.exposure or 0.0) / spacing  # makes up for the rounded count
    return detector.replace(energies=Events(quantiles, weight), exposure=exposure)

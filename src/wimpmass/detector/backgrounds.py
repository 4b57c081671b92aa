"""The backgrounds in measured energy."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment


def background_spectrum(
    experiment: Experiment, energies: Floats, counts: Iterable[float] | None = None
) -> Floats:
    """Events per keV from a detector's backgrounds, with these counts or else the expected ones."""
    if counts is None:
        counts = [background.expected for background in experiment.background]
    rates = np.zeros(len(energies))
    for count, background in zip(counts, experiment.background, strict=True):
        rates += count * background.density(energies, experiment.q_min, experiment.q_max)
    return rates

"""The likelihood's nuisance parameters: their names, starting values and limits."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.cost import Nuisance, scale_nuisance
from wimpmass.methods.likelihood.observed import PooledEvents
from wimpmass.physics.nuclei import Nucleus

# A ratio beyond these limits is as good as infinite.
COUPLING_RATIO = Nuisance("fn_fp", 1.0, 0.02, (-100.0, 100.0))


def main_isotope(experiment: Experiment) -> Nucleus:
    return experiment.target.nuclei[int(np.argmax(experiment.target.mass_fractions))]


def trial_ratios(experiments: Sequence[Experiment]) -> Floats:
    """Values of f_n/f_p on both sides of each zero of Z + N f_n/f_p, closer together near it."""
    nuclei = map(main_isotope, experiments)
    zeros = [-n.charge / (n.mass_number - n.charge) for n in nuclei if n.mass_number > n.charge]
    offsets = np.geomspace(0.01, 30, 8)
    return np.unique(np.append(np.add.outer(zeros, [-offsets, offsets]), 1.0))


def detector_parameters(
    experiments: Sequence[Experiment], labels: Sequence[str], counts: Floats, shape_only: bool
) -> tuple[dict[int, Nuisance], dict[int, Nuisance]]:
    """The factors on rates and on energy scales, each by its detector's index."""
    rates, scales = {}, {}
    for d, (experiment, label) in enumerate(zip(experiments, labels, strict=True)):
        if shape_only:
            # The halo takes up the rate of the first detector that has events.
            if counts[d] and counts[:d].any():
                step = 2 / math.sqrt(max(counts[d], 1))
                rates[d] = Nuisance(f"log_rate_{label}", 0.0, step, (-30.0, 30.0))
        elif experiment.exposure_uncertainty:
            rates[d] = scale_nuisance("exposure", label, experiment.exposure_uncertainty)
        if experiment.energy_scale_uncertainty:
            scales[d] = scale_nuisance("energy_scale", label, experiment.energy_scale_uncertainty)
    return rates, scales


def background_parameters(pool: PooledEvents, labels: Sequence[str]) -> list[Nuisance]:
    parameters = []
    for index in np.flatnonzero(pool.uncertain):
        background, owner = pool.backgrounds[index], pool.owners[index]
        siblings = np.flatnonzero(pool.owners == owner)
        number = f"_{index - siblings[0] + 1}" if len(siblings) > 1 else ""
        name = background.name or f"background_{labels[owner]}{number}"
        step = min(background.uncertainty, math.sqrt(background.expected + 1))
        # At a limit Minuit's transformation has no slope, so the start stays clear of zero.
        parameters.append(Nuisance(name, max(background.expected, step / 10), step, (0, math.inf)))
    return parameters


def require_distinct_names(nuisances: Sequence[Nuisance]) -> None:
    names = ["mass", "log_mass", "fn_fp", *(nuisance.name for nuisance in nuisances)]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two parameters are called {name!r}. Rename the background.")

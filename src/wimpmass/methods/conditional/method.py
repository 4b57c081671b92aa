"""The conditional method's record."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.unquenching import in_recoil_energy
from wimpmass.inference.ideal_detectors import factorised
from wimpmass.inference.method import Batch, Method, Options
from wimpmass.inference.scanning import MASS_RANGE, mass_grid
from wimpmass.methods.conditional import workspace
from wimpmass.methods.conditional.asimov import expected_label_deviate
from wimpmass.methods.conditional.batch import ConditionalBatch
from wimpmass.methods.conditional.fit import fit_conditional
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.kinematics import minimum_speed

_LEAST_OVERLAP = 1.1  # a ratio of speeds, of which the tapers at the windows' edges leave little


def _preference(experiments: Sequence[Experiment], interaction: Interaction) -> int:
    """The best where it applies, unless at some masses two of the targets share no speeds."""
    if any(e.complications for e in experiments):
        return 0
    try:
        nuclei = [factorised(e, interaction).nucleus.mass for e in experiments]
    except InputError:
        return 0
    masses = mass_grid(experiments, MASS_RANGE, 33)[:, None]
    windows = [
        minimum_speed([e.q_min, e.q_max], masses, m)
        for e, m in zip(map(in_recoil_energy, experiments), nuclei, strict=True)
    ]
    overlaps = [
        np.minimum(a[:, 1], b[:, 1]) > _LEAST_OVERLAP * np.maximum(a[:, 0], b[:, 0])
        for (a, first), (b, second) in itertools.combinations(zip(windows, nuclei, strict=True), 2)
        if first != second
    ]
    return 4 if np.all(overlaps) else 2


def _batch(experiments: Sequence[Experiment], reach: float, options: Options) -> Batch | None:
    batch = ConditionalBatch(experiments, reach, options)  # this also checks the options
    return None if Nuisances(experiments) else batch


RECORDS = [
    Method(
        "conditional",
        fit_conditional,
        preference=_preference,
        trust=3,
        ideal=True,
        calibrations=tuple(workspace.TAPERS),
        batch=_batch,
        forecast=expected_label_deviate,
        toy_chi2=lambda result: result.test.deviate(result.mass) ** 2,
    )
]

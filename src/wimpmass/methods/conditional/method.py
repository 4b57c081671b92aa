"""The conditional method's record."""

from __future__ import annotations

from collections.abc import Sequence

from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Nuisances
from wimpmass.inference.method import Batch, Method, Options
from wimpmass.methods.conditional import workspace
from wimpmass.methods.conditional.asimov import expected_label_deviate
from wimpmass.methods.conditional.batch import ConditionalBatch
from wimpmass.methods.conditional.fit import fit_conditional


def _batch(experiments: Sequence[Experiment], reach: float, options: Options) -> Batch | None:
    batch = ConditionalBatch(experiments, reach, options)  # this also checks the options
    return None if Nuisances(experiments) else batch


RECORDS = [
    Method(
        "conditional",
        fit_conditional,
        preference=lambda experiments: 0 if any(e.complications for e in experiments) else 3,
        trust=3,
        ideal=True,
        calibrations=tuple(workspace.TAPERS),
        batch=_batch,
        forecast=expected_label_deviate,
        toy_chi2=lambda result: result.test.deviate(result.mass) ** 2,
    )
]

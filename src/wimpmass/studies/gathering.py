"""From the toys' records to a study's rows and warnings."""

from __future__ import annotations

import numpy as np

from wimpmass.inference.toy_batch import MASS
from wimpmass.methods.choice import METHODS
from wimpmass.studies.chunks import MassPoint
from wimpmass.studies.plan import StudyPlan
from wimpmass.studies.result import StudyResult, StudyRow


def gather(plan: StudyPlan, points: list[MassPoint], records: np.ndarray) -> StudyResult:
    """`records` has the shape (masses, fits, toys, fields)."""
    return StudyResult(plan.describe(), _rows(points, records), _warnings(plan, points, records))


def _rows(points: list[MassPoint], records: np.ndarray) -> list[StudyRow]:
    return [
        StudyRow(
            fit.method,
            fit.options.get(METHODS[fit.method].variant),
            point.mass,
            float(point.source.expected.sum()),
            records[index, row],
        )
        for index, point in enumerate(points)
        for row, fit in enumerate(point.fits)
    ]


def _warnings(plan: StudyPlan, points: list[MassPoint], records: np.ndarray) -> list[str]:
    warnings = plan.warnings()
    for method in sorted(name for name in plan.methods if METHODS[name].ideal):
        warnings += [
            f"{e.name} has {' and '.join(e.complications)}, which the {method} method ignores. "
            "Its rows show the bias that follows."
            for e in plan.experiments
            if e.complications
        ]
    for point, of_one_mass in zip(points, records, strict=True):
        for row, fit in enumerate(point.fits):
            warnings += METHODS[fit.method].caveats(plan.experiments, point.source.expected.sum())
            if np.isnan(of_one_mass[row, :, MASS]).all():
                warnings.append(
                    f"Every {fit.method} fit at {point.mass:g} GeV failed. "
                    "Simulate one toy and fit it to see why."
                )
    return list(dict.fromkeys(warnings))

"""The score method's record, and its forecast."""

from __future__ import annotations

import math
from collections.abc import Sequence

from wimpmass.detector.experiment import Experiment
from wimpmass.detector.spectra import expected_spectrum, signal_rate
from wimpmass.inference.checks import first_order_warning
from wimpmass.inference.method import DeviateOfMass, Method, Options
from wimpmass.methods.score.batch import ScoreBatch
from wimpmass.methods.score.fit import fit_score
from wimpmass.methods.score.model import ScoredData, ScoreModel
from wimpmass.methods.score.profiles import Profiles, ScoreTest
from wimpmass.physics.scattering import Wimp


def _expected_deviate(
    detectors: Sequence[Experiment], wimp: Wimp, options: Options
) -> DeviateOfMass:
    """That of data which equal their expectation: Cowan et al., arXiv:1007.1727."""
    spectra = [expected_spectrum(detector, wimp) for detector in detectors]
    reach = max(spectrum.energies[-1] for spectrum in spectra)
    model = ScoreModel.of_options(detectors, options, reach)
    counts = model.binned.asimov(spectra)
    if not any(signal_rate(detector, wimp) > 0 for detector in detectors):
        return lambda mass: math.nan
    return ScoreTest(Profiles(ScoredData(model, counts)).mass, model.axis, model.mass_range).deviate


RECORDS = [
    Method(
        "score",
        fit_score,
        trust=2,
        batch=ScoreBatch.of,
        forecast=_expected_deviate,
        caveats=first_order_warning,
        toy_chi2=lambda result: None,
    )
]

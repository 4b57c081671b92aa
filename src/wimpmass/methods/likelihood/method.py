"""The records of the likelihood for any halo, and for an assumed one."""

from __future__ import annotations

from wimpmass.inference.method import Method
from wimpmass.methods.likelihood.asimov import expected_profile_deviate
from wimpmass.methods.likelihood.fit import fit_fixed_halo, fit_likelihood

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

"""The extended unbinned likelihood, for detectors with backgrounds, resolution and compounds."""

from wimpmass.methods.likelihood.cost import LikelihoodCost
from wimpmass.methods.likelihood.fit import fit_fixed_halo, fit_likelihood
from wimpmass.methods.likelihood.fixed_halo import FixedHaloCost
from wimpmass.methods.likelihood.method import expected_deviance

__all__ = [
    "FixedHaloCost",
    "LikelihoodCost",
    "expected_deviance",
    "fit_fixed_halo",
    "fit_likelihood",
]

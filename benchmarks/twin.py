"""The loop that a user would write around `equations.py`: the thing for the kernels to beat."""

import numpy as np
from iminuit import Minuit

from wimpmass.methods.conditional import equations


def conditional_chi2(experiments):
    return lambda mass: equations.chi2(equations.labels(experiments, mass))


def minuit_fit(chi2):
    """MIGRAD from 50 GeV, then MINOS at 1σ and 2σ: the mass and both intervals."""
    minuit = Minuit(lambda log_mass: chi2(np.exp(log_mass)), log_mass=np.log(50))
    minuit.limits = np.log([0.1, 1e5])
    if not minuit.migrad().valid:
        return np.nan, []
    best, intervals = minuit.values[0], []
    for sigma in (1, 2):
        minuit.errordef = sigma**2
        error = minuit.minos().merrors[0]
        intervals.append(np.exp([best + error.lower, best + error.upper]))
    return np.exp(best), intervals

"""The method of Drees and Shan (2008): detectors must agree on the halo's moments."""

from wimpmass.methods.moments.cost import MomentCost
from wimpmass.methods.moments.fit import fit_moments

__all__ = ["MomentCost", "fit_moments"]

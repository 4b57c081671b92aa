"""The conditional method: a test of each mass in which the halo cancels exactly."""

from wimpmass.methods.conditional.cost import ConditionalCost
from wimpmass.methods.conditional.fit import fit_conditional

__all__ = ["ConditionalCost", "fit_conditional"]

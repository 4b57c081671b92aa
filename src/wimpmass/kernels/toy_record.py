"""What a batch keeps of each toy's fit."""

import math

from wimpmass.kernels.jit import Floats, inline_kernel

# A failed fit is NaN throughout. An empty interval has NaN ends, and an open end is 0 or infinity.
FIELDS = ("mass", "lower", "upper", "lower_2sigma", "upper_2sigma", "chi2", "true_deviate")
MASS, CHI2, TRUE_DEVIATE = 0, 5, 6  # the ends at n σ are fields 2n − 1 and 2n


@inline_kernel
def clear(record: Floats) -> None:
    for field in range(len(record)):
        record[field] = math.nan

"""The types of our arrays, and arguments that may be one value or several."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


def as_tuple(value: Any) -> tuple[Any, ...]:
    """Several values, or one."""
    single = isinstance(value, str | Mapping) or not isinstance(value, Iterable)
    return (value,) if single or getattr(value, "ndim", 1) == 0 else tuple(value)

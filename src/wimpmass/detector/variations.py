"""Uncertain shapes: a spectrum between and beyond its two variations at ∓1σ.

    f(α) = f₀ + α (f₊ − f₋)/2 + bend(α) [(f₊ + f₋)/2 − f₀]

The changes by several parameters add, and a spectrum is cut off at zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wimpmass._jit.options import inline_kernel
from wimpmass._util.arrays import Floats
from wimpmass.physics.curves import Curve

# Among a detector's variations, the name of its resolution's. No user's name is empty.
OF_RESOLUTION = ""


@inline_kernel
def bend(alpha: float, of_resolution: bool) -> float:
    """For a template |α|, rounded off within ±1 as HistFactory does (pyhf's "code4p").

    A smeared spectrum is smooth in the resolution, so a parabola follows it better.
    """
    square = alpha * alpha
    if of_resolution:
        return square
    return square * (15 - 10 * square + 3 * square * square) / 8 if square < 1 else abs(alpha)


class Variations(NamedTuple):
    """A spectrum at increasing energies, and by each name its odd and even change at 1σ."""

    energies: Floats
    nominal: Floats
    changes: dict[str, tuple[Floats, Floats]]

    @classmethod
    def of(cls, nominal: Curve, pairs: Mapping[str, tuple[Curve, Curve]]) -> Variations:
        """From tables that are zero outside their ranges, each pair as (down, up)."""
        tables = [nominal, *(table for pair in pairs.values() for table in pair)]
        rows = np.concatenate([table.x for table in tables])
        jumps = np.concatenate([table.x[[0, -1]] * [1 - 1e-12, 1 + 1e-12] for table in tables])
        x = np.union1d(rows, np.clip(jumps, rows.min(), rows.max()))
        changes = {
            name: ((up(x) - down(x)) / 2, (up(x) + down(x)) / 2 - nominal(x))
            for name, (down, up) in pairs.items()
        }
        return cls(x, nominal(x), changes)

    def change(self, alphas: Mapping[str, float]) -> tuple[Floats, Floats]:
        """The energies, and what is added there. A name that is left out stays at zero."""
        added = np.zeros(len(self.energies))
        for name, (odd, even) in self.changes.items():
            if alpha := float(alphas.get(name, 0.0)):
                added += alpha * odd + bend(alpha, name == OF_RESOLUTION) * even
        return self.energies, np.maximum(added, -self.nominal)

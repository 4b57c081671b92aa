"""Reading tabulated spectra at another energy scale."""

from __future__ import annotations

from wimpmass._jit.options import hot_kernel
from wimpmass._util.arrays import Floats, Integers


@hot_kernel
def read_rescaled(
    grid: Floats,
    spectra: Floats,
    scale: float,
    energies: Floats,
    rows: Integers,
    factors: Floats,
    densities: Floats,
    totals: Floats,
) -> None:
    """Add spectra(E / scale) / scale at increasing energies E, by cubic interpolation on the grid.

    `factors[0]` of it goes to the columns `rows` of `densities`, unless the row is −1, and
    `factors[1]` to `totals`. The spectra vanish beyond the grid.
    """
    j = 0
    for point in range(energies.size):
        x = energies[point] / scale
        if x > grid[-1] * (1 + 1e-12):
            return
        while j < grid.size - 4 and grid[j + 2] < x:
            j += 1
        a, b, c, d = grid[j] - x, grid[j + 1] - x, grid[j + 2] - x, grid[j + 3] - x
        for_a = b * c * d / ((b - a) * (c - a) * (d - a) * scale)
        for_b = a * c * d / ((a - b) * (c - b) * (d - b) * scale)
        for_c = a * b * d / ((a - c) * (b - c) * (d - c) * scale)
        for_d = 1 / scale - for_a - for_b - for_c
        for k in range(totals.size):
            at = spectra[k, j:]
            value = max(for_a * at[0] + for_b * at[1] + for_c * at[2] + for_d * at[3], 0.0)
            totals[k] += factors[1, point] * value
            if rows[point] >= 0:
                densities[k, rows[point]] += factors[0, point] * value

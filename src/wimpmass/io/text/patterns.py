"""What a column's numbers show about it. Each test looks at the rows that it is given."""

from __future__ import annotations

import numpy as np

from wimpmass.io.file_table import Column

# Shorter runs of evenly spaced values turn up in lists that people type.
_MIN_GRID_LENGTH = 5


def is_whole(values: Column) -> bool:
    return bool(np.isfinite(values).all() and (values % 1 == 0).all())


def counts_rows(values: Column) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..."""
    return len(values) > 1 and values[0] in (0, 1) and bool((values[1:] == values[:-1] + 1).all())


def is_index(values: Column) -> bool:
    """Whether the values count up from anywhere, for longer than chance would."""
    return is_grid(values) and values[0] % 1 == 0 and bool((np.diff(values) == 1).all())


def is_sorted(values: Column, *, strictly: bool = True) -> bool:
    precedes = np.less if strictly else np.less_equal
    earlier, later = values[:-1], values[1:]
    return bool(precedes(earlier, later).all() or precedes(later, earlier).all())


def is_grid(values: Column) -> bool:
    """Whether the values are evenly spaced, on a linear or a logarithmic scale."""
    if len(values) < _MIN_GRID_LENGTH or not is_sorted(values[:100]) or not is_sorted(values):
        return False
    if not np.isfinite(values[[0, -1]]).all():
        return False
    scales = [values, np.log(values)] if values.min() > 0 else [values]
    # Centres are printed with few digits. The longer the run, the less chance can mimic a grid.
    tolerance = 0.1 if len(values) < 2 * _MIN_GRID_LENGTH else 0.5
    return any(np.ptp(steps) <= tolerance * abs(steps.mean()) for steps in map(np.diff, scales))


def are_equal_widths(widths: Column) -> bool:
    return bool(np.ptp(widths) <= 1e-3 * np.abs(widths).max())


def are_bins(low: Column, high: Column) -> bool:
    """Whether these are ranges that do not overlap, unlike the error bars of points.

    A row with a spoilt edge is passed over, to be reported when the columns are read.
    """
    if len(low) != len(high):
        return False
    order = np.argsort(low)
    order = order[~(np.isnan(low) | np.isnan(high))[order]]
    return bool(len(order)) and not spoilt_bins(low[order], high[order]).any()


def spoilt_bins(low: Column, high: Column) -> np.ndarray:
    """For each of these sorted bins, whether it has no width or overlaps the one before it."""
    return (low >= high) | np.append(False, ~meet(low, high) & (low[1:] < high[:-1]))


def meet(low: Column, high: Column) -> np.ndarray:
    """For each bin but the first, whether it starts where the one before it ends."""
    return np.isclose(low[1:], high[:-1], rtol=1e-6, atol=0)


def are_stacked_curves(x: Column, y: Column) -> bool:
    """Whether the rows start over, and sorting them would zigzag between two curves."""
    steps = np.diff(x)
    steps *= np.sign(np.median(steps))
    starts_over = steps.min() < -np.ptp(x) / 2 and np.count_nonzero(steps < 0) <= len(x) / 4
    return bool(starts_over and _turns(y[np.argsort(x, kind="stable")]) > _turns(y))


def _turns(values: Column) -> int:
    slopes = np.sign(np.diff(values))
    return int(np.count_nonzero(np.diff(slopes[slopes != 0])))

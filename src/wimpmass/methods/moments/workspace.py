"""The moment method's options, checked, and the arrays in which its kernels work."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from wimpmass._jit.lanes import WIDTH
from wimpmass._util.arguments import check_choice, check_flag, check_integer, check_number
from wimpmass._util.arrays import Floats, Integers
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment, has_exposures
from wimpmass.inference.ideal_kernels import Detectors
from wimpmass.inference.inversion import Axis, grid_point, mass_at
from wimpmass.inference.scanning import empty_scan
from wimpmass.methods.moments.kernels.chi2 import CROSS_SECTION, MomentOptions, Moments
from wimpmass.methods.moments.kernels.sums import (
    CONTENTS,
    HIGHEST_ORDER,
    LOW,
    USUAL_ORDER,
    SortedEvents,
    row_length,
)
from wimpmass.methods.moments.kernels.windows import (
    CONSISTENT_POINTS,
    FIT_LANES,
    FIT_POINTS,
    KNOWN,
    MODES,
    NONE,
    STEP,
    TRACE_LENGTH,
    Matching,
)

FIRST_BIN = 10.0  # keV; the paper does not give its choice
# Beyond this many blocks a detector, blocks grow instead, which bounds the memory.
_MOST_BLOCKS = 16_384

FitFunctions = Iterable[int | str] | None


def check_orders(
    functions: FitFunctions, n_max: int, experiments: Sequence[Experiment]
) -> Integers:
    """The fit functions as the kernels number them: moments in order, then the cross section."""
    n_max = check_integer("n_max", n_max, at_least=1, at_most=HIGHEST_ORDER)
    if functions is None:
        functions = [-1, *range(1, n_max + 1), "sigma"]
    chosen = (
        [functions]
        if isinstance(functions, str) or not isinstance(functions, Iterable)
        else list(functions)
    )
    orders = {
        check_integer("A moment in `functions` (or 'sigma')", n, at_least=-1, at_most=HIGHEST_ORDER)
        for n in chosen
        if n != "sigma"
    }
    if 0 in orders:
        raise InputError("The moment n = 0 is 1 for every detector. Leave it out of `functions`.")
    cross_section = [CROSS_SECTION] * ("sigma" in chosen and has_exposures(experiments))
    if not orders and not cross_section:
        raise InputError("No fit function is left: choose a moment, or give exposures for 'sigma'.")
    return np.array([*sorted(orders), *cross_section], dtype=np.int64)


def function_names(orders: Integers) -> list[str]:
    return ["sigma" if n == CROSS_SECTION else f"n={n}" for n in orders]


def check_options(
    orders: Integers, first_bin: float, error_on_error: bool, covariance: str
) -> MomentOptions:
    return MomentOptions(
        max(USUAL_ORDER, int(orders.max())),
        check_number("first_bin", first_bin, above=0),
        check_flag("error_on_error", error_on_error),
        check_choice("covariance", covariance, ("per-event", "analytic")) == "analytic",
    )


def check_matching(matching: str, match_mass: Any) -> tuple[int, float]:
    """The kernels' number for the mode, and the mass to match at (NaN unless it is "known")."""
    mode = MODES.index(check_choice("matching", matching, MODES))
    if (mode == KNOWN) != (match_mass is not None):
        raise InputError('matching="known" needs `match_mass` in GeV, and no other mode takes it.')
    return mode, np.nan if match_mass is None else check_number("match_mass", match_mass, above=0)


def new_moments(detectors: Detectors, orders: Integers, options: MomentOptions) -> Moments:
    """Room for the statistics of every detector, with the windows as given."""
    records = detectors.records
    count, statistics, functions = len(records), options.n_max + 2, len(orders)
    return Moments(
        orders,
        options,
        records["nuclear_mass"].copy(),
        np.column_stack([records["q_min"], records["q_max"]]),
        np.zeros((count, row_length(options.n_max))),
        np.zeros(count),
        np.zeros((count, statistics)),
        np.zeros((count, statistics, statistics)),
        np.zeros((count, functions)),
        np.zeros((count, functions, functions)),
        np.array([[np.nan if entry == LOW else 0.0 for entry in CONTENTS]] * count),
        np.full(2, np.nan),
    )


def new_events(
    energies: Floats, counts: Sequence[int], options: MomentOptions, *, with_prefix: bool
) -> SortedEvents:
    """Events of all detectors, one after another, with room for prefix sums if windows vary."""
    block = WIDTH * (1 + max(counts) // (WIDTH * _MOST_BLOCKS)) if with_prefix else 0
    blocks = max(counts) // block + 1 if with_prefix else 0
    prefix, rounding = np.zeros((2, len(counts), blocks, row_length(options.n_max)))
    return SortedEvents(energies, np.cumsum([0, *counts]), block, prefix, rounding)


@functools.lru_cache(maxsize=16)
def _fit_masses(axis: Axis) -> tuple[float, ...]:
    grid = (grid_point(axis, point % FIT_POINTS, FIT_POINTS) for point in range(FIT_LANES))
    return tuple(mass_at(axis, coordinate) for coordinate in grid)


def new_matching(
    detectors: Detectors, events: SortedEvents, orders: Integers, options: MomentOptions, axis: Axis
) -> Matching:
    """Room for one thread's matching loop. Only the energies and prefix sums are shared."""
    return Matching(
        detectors,
        events,
        new_moments(detectors, orders, options),
        axis,
        empty_scan(FIT_POINTS),
        np.array(_fit_masses(axis)),
        empty_scan(CONSISTENT_POINTS),
        np.zeros(TRACE_LENGTH, STEP),
    )


def varies_windows(mode: int) -> bool:
    """Whether a mode tries many windows, and so repays sorting and prefix sums."""
    return mode not in (NONE, KNOWN)

"""The moment method's sums over events, for any window, directly or from prefix sums.

With u = 1/efficiency and w_n = u Q^((n−1)/2) / F²(Q), the sums form the rows of one array.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from wimpmass._jit.lanes import (
    WIDTH,
    Lanes,
    multiply_add,
    spread,
    square_root,
    stack_lanes,
    total,
    where_at_most,
)
from wimpmass._jit.options import hot_kernel, inline_kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.inference.ideal_kernels import (
    Detectors,
    efficiency,
    form_squared,
    is_plain,
    load_energies,
)

USUAL_ORDER = 2
HIGHEST_ORDER = 12

# Rows, indexed by n: Σw_n;  Σw_0 w_n;  Σw_n⁴;  Σu w_n over the first bin;  then the counts below.
INTEGRALS, PRODUCTS, FOURTH_POWERS, BIN_INTEGRALS, COUNTS = range(5)
ROWS = 5
# Entries of COUNTS: events in the window, and over the first bin 1, u, uQ, u², u²Q and u²Q².
EVENTS, BIN_EVENTS, BIN_U, BIN_UQ, BIN_UU, BIN_UUQ, BIN_UUQQ = range(7)

_STRIDE = 2 * HIGHEST_ORDER + 1
_STACK_SIZE = ROWS * _STRIDE
_BATCH = 64
_HELD_SIZE = 4 * _BATCH


@inline_kernel
def row_length(n_max: int) -> int:
    return max(2 * n_max + 1, BIN_UUQQ + 1)


@inline_kernel
def _weigh(
    detectors: Detectors, detector: int, given: Lanes, low: float, high: float, plain: bool
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Q, √Q, u and w_0. Outside the window Q and w_0 are 0."""
    energy = where_at_most(low, given, where_at_most(given, high, given, 0.0), 0.0)
    root, accepted = square_root(energy), efficiency(detectors, detector, energy, plain)
    response = root * form_squared(detectors, detector, energy, plain) * accepted
    return energy, root, 1.0 / accepted, where_at_most(energy, 0.0, 0.0, 1.0 / response)


@inline_kernel
def _add_product(lanes: Any, index: int, left: Lanes, right: Lanes) -> None:
    lanes[index] = multiply_add(left, right, lanes[index])


@inline_kernel
def _add(
    lanes: Any, weighed: tuple[Lanes, Lanes, Lanes, Lanes], bin_end: float, n_max: int, plain: bool
) -> None:
    energy, root, u, weight = weighed
    counts, in_bin = COUNTS * _STRIDE, BIN_INTEGRALS * _STRIDE
    inside = where_at_most(energy, 0.0, 0.0, 1.0)
    lanes[counts + EVENTS] += inside
    lanes[counts + BIN_EVENTS] += where_at_most(energy, bin_end, inside, 0.0)
    u = spread(1.0) if plain else where_at_most(energy, 0.0, 0.0, u)
    u_energy = where_at_most(energy, bin_end, u * energy, 0.0)
    lanes[counts + BIN_UQ] += u_energy
    _add_product(lanes, counts + BIN_UUQQ, u_energy, u_energy)
    if not plain:
        lanes[counts + BIN_U] += where_at_most(energy, bin_end, u, 0.0)
        lanes[counts + BIN_UU] += where_at_most(energy, bin_end, u * u, 0.0)
        lanes[counts + BIN_UUQ] += u * u_energy
    for n in range(n_max + 1):
        square, following = weight * weight, weight * root
        lanes[INTEGRALS * _STRIDE + n] += weight
        lanes[PRODUCTS * _STRIDE + 2 * n] += square
        _add_product(lanes, FOURTH_POWERS * _STRIDE + n, square, square)
        before = lanes[in_bin + n]
        lanes[in_bin + n] = where_at_most(energy, bin_end, before + u * weight, before)
        if n < n_max:
            _add_product(lanes, PRODUCTS * _STRIDE + 2 * n + 1, weight, following)
        if n >= n_max - 1:
            _add_product(lanes, in_bin + n + 2, u_energy, weight)
        weight = following


@inline_kernel
def _accumulate(
    detectors: Detectors,
    detector: int,
    energies: Floats,
    cuts: tuple[float, float, float],
    n_max: int,
    plain: bool,
    sums: Floats,
) -> None:
    low, bin_end, high = cuts
    lanes, held = stack_lanes(_STACK_SIZE), stack_lanes(_HELD_SIZE)
    for row in range(ROWS):
        for n in range(row_length(n_max)):
            lanes[row * _STRIDE + n] = spread(0.0)
    # Two short loops over a batch that stays in the cache run faster than one long one, in which
    # the sums would clog the processor while they wait for the square root and the division.
    for first in range(0, len(energies), _BATCH * WIDTH):
        blocks = min(_BATCH, -((first - len(energies)) // WIDTH))
        for block in range(blocks):
            given, at = load_energies(energies, first + block * WIDTH), 4 * block
            weighed = _weigh(detectors, detector, given, low, high, plain)
            held[at], held[at + 1], held[at + 2], held[at + 3] = weighed
        for at in range(0, 4 * blocks, 4):
            _add(lanes, (held[at], held[at + 1], held[at + 2], held[at + 3]), bin_end, n_max, plain)
    for row in range(ROWS):
        for n in range(row_length(n_max)):
            sums[row, n] = total(lanes[row * _STRIDE + n])
    if plain:
        sums[COUNTS, BIN_U] = sums[COUNTS, BIN_UU] = sums[COUNTS, BIN_EVENTS]
        sums[COUNTS, BIN_UUQ] = sums[COUNTS, BIN_UQ]


@hot_kernel
def event_sums(
    detectors: Detectors,
    detector: int,
    energies: Floats,
    cuts: tuple[float, float, float],
    n_max: int,
    sums: Floats,
) -> None:
    """Fill `sums` from energies in any order. `cuts` are q_min, the first bin's end and q_max."""
    if n_max == USUAL_ORDER and is_plain(detectors, detector):
        # Constant arguments let the compiler unroll the loops and keep all sums in registers.
        _accumulate(detectors, detector, energies, cuts, USUAL_ORDER, True, sums)
    else:
        _accumulate(detectors, detector, energies, cuts, n_max, False, sums)


class SortedEvents(NamedTuple):
    """Each detector's sorted energies, `starts[d]` to `starts[d + 1]`, and their prefix sums.

    `prefix[d, k]` holds the sums over the first k × `block` events as two arrays: the rounded
    value and its rounding error. One event near Q = 0 can outweigh all others by 10¹⁶, and would
    otherwise wipe out every later difference. `partial` is room for two more sets of sums.
    """

    energies: Floats
    starts: Integers
    block: int
    prefix: Floats
    partial: Floats


@hot_kernel
def build_prefix(detectors: Detectors, events: SortedEvents, n_max: int) -> None:
    addend = events.partial[0]
    for detector in range(len(detectors.records)):
        energies = events.energies[events.starts[detector] : events.starts[detector + 1]]
        prefix = events.prefix[detector]
        for k in range(len(energies) // events.block):
            block = energies[k * events.block : (k + 1) * events.block]
            event_sums(detectors, detector, block, (0.0, math.inf, math.inf), n_max, addend)
            for row in range(ROWS):
                for n in range(row_length(n_max)):
                    before = prefix[k, 0, row, n]
                    after = before + addend[row, n]
                    added = after - before
                    lost = (before - (after - added)) + (addend[row, n] - added)
                    prefix[k + 1, 0, row, n] = after
                    prefix[k + 1, 1, row, n] = prefix[k, 1, row, n] + lost


@inline_kernel
def _count_up_to(energies: Floats, cut: float, inclusive: bool) -> int:
    low, high = 0, len(energies)
    while low < high:
        middle = (low + high) // 2
        if energies[middle] < cut or (inclusive and energies[middle] == cut):
            low = middle + 1
        else:
            high = middle
    return low


@hot_kernel
def _range_sums(
    detectors: Detectors,
    detector: int,
    events: SortedEvents,
    first: int,
    last: int,
    n_max: int,
    sums: Floats,
) -> None:
    """Sums over the detector's events `first` to `last`, all counted as within the first bin."""
    energies, block = events.energies[events.starts[detector] :], events.block
    everything = (0.0, math.inf, math.inf)
    begin, end = -(-first // block), last // block
    if begin >= end:
        event_sums(detectors, detector, energies[first:last], everything, n_max, sums)
        return
    prefix, loose = events.prefix[detector], events.partial[0]
    for row in range(ROWS):
        for n in range(row_length(n_max)):
            rounding = prefix[end, 1, row, n] - prefix[begin, 1, row, n]
            sums[row, n] = (prefix[end, 0, row, n] - prefix[begin, 0, row, n]) + rounding
    for low, high in ((first, begin * block), (end * block, last)):
        if low < high:
            event_sums(detectors, detector, energies[low:high], everything, n_max, loose)
            for row in range(ROWS):
                for n in range(row_length(n_max)):
                    sums[row, n] += loose[row, n]


@hot_kernel
def window_sums(
    detectors: Detectors,
    detector: int,
    events: SortedEvents,
    cuts: tuple[float, float, float],
    n_max: int,
    sums: Floats,
) -> None:
    """The same as `event_sums`, in a time that does not grow with the events in the window."""
    energies = events.energies[events.starts[detector] : events.starts[detector + 1]]
    if events.block == 0:  # no prefix sums were built
        event_sums(detectors, detector, energies, cuts, n_max, sums)
        return
    first = _count_up_to(energies, cuts[0], False)
    bin_last, last = _count_up_to(energies, cuts[1], True), _count_up_to(energies, cuts[2], True)
    in_bin = events.partial[1]
    _range_sums(detectors, detector, events, first, last, n_max, sums)
    _range_sums(detectors, detector, events, first, bin_last, n_max, in_bin)
    in_bin[COUNTS, EVENTS] = sums[COUNTS, EVENTS]
    for n in range(row_length(n_max)):
        sums[BIN_INTEGRALS, n], sums[COUNTS, n] = in_bin[BIN_INTEGRALS, n], in_bin[COUNTS, n]

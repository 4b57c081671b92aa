"""The moment method's sums over events, for any window, directly or from prefix sums.

They are sums of w_n = u Q^((n−1)/2) / F²(Q), with u = 1/efficiency; see `equations.event_weights`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from wimpmass._jit.lanes import (
    WIDTH,
    Lanes,
    multiply_add,
    onward,
    spread,
    square_root,
    stack_array,
    stack_lanes,
    total,
    where_at_most,
)
from wimpmass._jit.linear import search_sorted
from wimpmass._jit.options import hot_kernel, inline_kernel, inner_kernel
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


class Sums(NamedTuple):
    """Names for the parts of one flat row of sums. Those from `bin_events` on cover the first bin.

    The row holds floats, or lanes while it is being summed.
    """

    events: Any  # [0] = Σ 1
    integrals: Any  # [n] = Σ w_n
    products: Any  # [n + m] = Σ w_n w_m
    fourth_powers: Any  # [n] = Σ w_n⁴
    bin_events: Any  # [0] = Σ 1
    bin_u: Any  # [k] = Σ u Qᵏ, k ≤ 1
    bin_u_squared: Any  # [k] = Σ u² Qᵏ, k ≤ 2
    bin_integrals: Any  # [n] = Σ u w_n, n ≤ n_max + 2


@inline_kernel
def _bin_start(n_max: int) -> int:
    return 4 * n_max + 4


@inline_kernel
def row_length(n_max: int) -> int:
    return _bin_start(n_max) + n_max + 9


@inline_kernel
def named_sums(row: Any, n_max: int) -> Sums:
    in_bin = onward(row, _bin_start(n_max))
    return Sums(
        events=onward(row, 0),
        integrals=onward(row, 1),
        products=onward(row, n_max + 2),
        fourth_powers=onward(row, 3 * n_max + 3),
        bin_events=in_bin,
        bin_u=onward(in_bin, 1),
        bin_u_squared=onward(in_bin, 3),
        bin_integrals=onward(in_bin, 6),
    )


_LONGEST_ROW = row_length(HIGHEST_ORDER)
_BATCH = 64
_HELD_SIZE = 4 * _BATCH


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
def _add(
    sums: Sums, weighed: tuple[Lanes, Lanes, Lanes, Lanes], bin_end: float, n_max: int, plain: bool
) -> None:
    energy, root, u, weight = weighed
    inside = where_at_most(energy, 0.0, 0.0, 1.0)
    sums.events[0] += inside
    sums.bin_events[0] += where_at_most(energy, bin_end, inside, 0.0)
    u = spread(1.0) if plain else where_at_most(energy, 0.0, 0.0, u)
    u_energy = where_at_most(energy, bin_end, u * energy, 0.0)
    sums.bin_u[1] += u_energy
    sums.bin_u_squared[2] = multiply_add(u_energy, u_energy, sums.bin_u_squared[2])
    if not plain:
        sums.bin_u[0] += where_at_most(energy, bin_end, u, 0.0)
        sums.bin_u_squared[0] += where_at_most(energy, bin_end, u * u, 0.0)
        sums.bin_u_squared[1] += u * u_energy
    for n in range(n_max + 1):
        square, following = weight * weight, weight * root
        sums.integrals[n] += weight
        sums.products[2 * n] += square
        sums.fourth_powers[n] = multiply_add(square, square, sums.fourth_powers[n])
        before = sums.bin_integrals[n]
        sums.bin_integrals[n] = where_at_most(energy, bin_end, before + u * weight, before)
        if n < n_max:
            sums.products[2 * n + 1] = multiply_add(weight, following, sums.products[2 * n + 1])
        if n >= n_max - 1:
            sums.bin_integrals[n + 2] = multiply_add(u_energy, weight, sums.bin_integrals[n + 2])
        weight = following


@inline_kernel
def _accumulate(
    detectors: Detectors,
    detector: int,
    energies: Floats,
    cuts: tuple[float, float, float],
    n_max: int,
    plain: bool,
    row: Floats,
) -> None:
    low, bin_end, high = cuts
    lanes, held = stack_lanes(_LONGEST_ROW), stack_lanes(_HELD_SIZE)
    for entry in range(row_length(n_max)):
        lanes[entry] = spread(0.0)
    sums = named_sums(lanes, n_max)
    # Two short loops over a batch that stays in the cache run faster than one long one, in which
    # the sums would clog the processor while they wait for the square root and the division.
    for first in range(0, len(energies), _BATCH * WIDTH):
        blocks = min(_BATCH, -((first - len(energies)) // WIDTH))
        for block in range(blocks):
            given, at = load_energies(energies, first + block * WIDTH), 4 * block
            weighed = _weigh(detectors, detector, given, low, high, plain)
            held[at], held[at + 1], held[at + 2], held[at + 3] = weighed
        for at in range(0, 4 * blocks, 4):
            _add(sums, (held[at], held[at + 1], held[at + 2], held[at + 3]), bin_end, n_max, plain)
    if plain:  # u = 1
        sums.bin_u[0] = sums.bin_u_squared[0] = sums.bin_events[0]
        sums.bin_u_squared[1] = sums.bin_u[1]
    for entry in range(row_length(n_max)):
        row[entry] = total(lanes[entry])


@inner_kernel
def event_sums(
    detectors: Detectors,
    detector: int,
    energies: Floats,
    cuts: tuple[float, float, float],
    n_max: int,
    row: Floats,
) -> None:
    """Fill `row` from energies in any order. `cuts` are q_min, the first bin's end and q_max."""
    if n_max == USUAL_ORDER and is_plain(detectors, detector):
        # Constant arguments let the compiler unroll the loops and keep all sums in registers.
        _accumulate(detectors, detector, energies, cuts, USUAL_ORDER, True, row)
    else:
        _accumulate(detectors, detector, energies, cuts, n_max, False, row)


class SortedEvents(NamedTuple):
    """Each detector's sorted energies, `starts[d]` to `starts[d + 1]`, and their prefix sums.

    `prefix[d, k]` holds the sums over the first k × `block` events, and `rounding` their rounding
    errors: one event near Q = 0 can outweigh all others by 10¹⁶, and would wipe out every later
    difference. `block` is 0 if there are no prefix sums.
    """

    energies: Floats
    starts: Integers
    block: int
    prefix: Floats
    rounding: Floats


CONTENTS = FIRST, LAST, BIN_LAST, LOW, BIN_END = range(5)

_EVERYTHING = (0.0, math.inf, math.inf)


@hot_kernel
def build_prefix(detectors: Detectors, events: SortedEvents, n_max: int) -> None:
    addends = stack_array(_LONGEST_ROW, (row_length(n_max),))
    for detector in range(len(detectors.records)):
        energies = events.energies[events.starts[detector] : events.starts[detector + 1]]
        prefix, rounding = events.prefix[detector], events.rounding[detector]
        for k in range(len(energies) // events.block):
            block = energies[k * events.block : (k + 1) * events.block]
            event_sums(detectors, detector, block, _EVERYTHING, n_max, addends)
            for entry in range(len(addends)):  # Knuth's two-sum
                before, addend = prefix[k, entry], addends[entry]
                after = prefix[k + 1, entry] = before + addend
                added = after - before
                lost = (before - (after - added)) + (addend - added)
                rounding[k + 1, entry] = rounding[k, entry] + lost


@inner_kernel
def _range_sums(
    detectors: Detectors,
    detector: int,
    events: SortedEvents,
    first: int,
    last: int,
    n_max: int,
    row: Floats,
) -> None:
    """Sums over the detector's events `first` to `last`, all counted as within the first bin."""
    energies, block = events.energies[events.starts[detector] :], events.block
    begin, end = -(-first // block), last // block
    if begin >= end:
        event_sums(detectors, detector, energies[first:last], _EVERYTHING, n_max, row)
        return
    prefix, rounding = events.prefix[detector], events.rounding[detector]
    for entry in range(len(row)):
        lost = rounding[end, entry] - rounding[begin, entry]
        row[entry] = (prefix[end, entry] - prefix[begin, entry]) + lost
    loose = stack_array(_LONGEST_ROW, row.shape)
    for low, high in ((first, begin * block), (end * block, last)):
        if low < high:
            event_sums(detectors, detector, energies[low:high], _EVERYTHING, n_max, loose)
            for entry in range(len(row)):
                row[entry] += loose[entry]


@inner_kernel
def window_sums(
    detectors: Detectors,
    detector: int,
    events: SortedEvents,
    cuts: tuple[float, float, float],
    n_max: int,
    row: Floats,
    contents: Floats,
) -> bool:
    """The same as `event_sums`, in a time that does not grow with the events in the window.

    `contents` says what `row` holds: its first event, the ends of its window and first bin as
    events, and that bin in keV. Only what changed is summed again, and False means nothing did.
    """
    energies = events.energies[events.starts[detector] : events.starts[detector + 1]]
    if events.block == 0:
        event_sums(detectors, detector, energies, cuts, n_max, row)
        return True
    low, bin_end, high = cuts
    first, bin_last = int(contents[FIRST]), int(contents[BIN_LAST])
    new_bin = low != contents[LOW] or bin_end != contents[BIN_END]
    if new_bin:
        first = search_sorted(energies, low, False)
        bin_last = search_sorted(energies, bin_end, True)
    last, found = search_sorted(energies, high, True), stack_array(_LONGEST_ROW, row.shape)
    new_first = first != contents[FIRST] or math.isnan(contents[LOW])
    if new_first or bin_last != contents[BIN_LAST]:
        _range_sums(detectors, detector, events, first, bin_last, n_max, found)
        for entry in range(_bin_start(n_max), len(row)):
            row[entry] = found[entry]
    new_events = new_first or last != contents[LAST]
    if new_events:
        _range_sums(detectors, detector, events, first, last, n_max, found)
        for entry in range(_bin_start(n_max)):
            row[entry] = found[entry]
    contents[FIRST], contents[BIN_LAST], contents[LAST] = first, bin_last, last
    contents[LOW], contents[BIN_END] = low, bin_end
    return bool(new_bin or new_events)

"""The conditional method's statistic: given the pooled speeds, which detector saw each event?

The compiled form of `equations.labels`, which defines the probabilities p and the weights h.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from wimpmass._jit.lanes import (
    WIDTH,
    Lanes,
    clip,
    load,
    magnitude,
    multiply_add,
    spread,
    square_root,
    stack_array,
    stack_lanes,
    store,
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
from wimpmass.physics.kinematics import TYPICAL_SPEED, speed_per_root_energy

MOST_DETECTORS = 64

# Rows of `Pool.columns`: what does not depend on the mass. Padding has the root −1.
ROOT, OWN_RESPONSE = range(2)
# Planes of a table of labels.
PROBABILITY, WEIGHT = range(2)

TINY = 1e-300
AT_MASS_SIZE = 4 * MOST_DETECTORS


class Pool(NamedTuple):
    """All events, detector d's from `starts[d]`, each group padded to whole lanes.

    `inverse_edges[d]` holds 1/√q_min and 1/√q_max; `taper` is a width relative to the edge.
    """

    detectors: Detectors
    columns: Floats
    starts: Integers
    counts: Integers
    inverse_edges: Floats
    taper: float


class LabelSums(NamedTuple):
    """S, V, and Σ p |h|³, which says how far from Gaussian S can be."""

    statistic: float
    variance: float
    third_moment: float


class AtMass(NamedTuple):
    """For each detector at a trial mass: α in units of 300 km/s, 1/α, strength/α², dln α/dln m."""

    alphas: Floats
    inverse_alphas: Floats
    strengths: Floats
    slopes: Floats


@inline_kernel
def fill_at_mass(pool: Pool, mass: float, scales: Floats, room: Floats) -> AtMass:
    at_mass = AtMass(alphas=room[0], inverse_alphas=room[1], strengths=room[2], slopes=room[3])
    for d, record in enumerate(pool.detectors.records):
        alpha = speed_per_root_energy(mass, record.nuclear_mass) * (1 / TYPICAL_SPEED)
        inverse = 1 / alpha
        at_mass.alphas[d], at_mass.inverse_alphas[d] = alpha, inverse
        at_mass.strengths[d] = record.strength * scales[d] * (inverse * inverse)
        at_mass.slopes[d] = -record.nuclear_mass / (mass + record.nuclear_mass)
    return at_mass


@inline_kernel
def _smoothstep(x: Lanes) -> Lanes:
    y = clip(x, 0.0, 1.0)
    return y * y * multiply_add(y, -2.0, 3.0)


@inline_kernel
def edge_taper(pool: Pool, detector: int, root: Lanes) -> Lanes:
    steepness = 1 / pool.taper
    inverse_low, inverse_high = pool.inverse_edges[detector, 0], pool.inverse_edges[detector, 1]
    taper = _smoothstep(multiply_add(root, -steepness * inverse_high, steepness))
    if inverse_low < math.inf:
        taper *= _smoothstep(multiply_add(root, steepness * inverse_low, -steepness))
    return taper


@inline_kernel
def window_response(detectors: Detectors, detector: int, energy: Lanes, plain: bool) -> Lanes:
    record = detectors.records[detector]
    response = form_squared(detectors, detector, energy, plain)
    response *= efficiency(detectors, detector, energy, plain)
    return where_at_most(
        record.q_min, energy, where_at_most(energy, record.q_max, response, 0.0), 0.0
    )


@hot_kernel
def add_detector(pool: Pool, detector: int, energies: Floats) -> None:
    """Enter one detector's events. Detectors must be entered in order."""
    column = pool.starts[detector]
    for start in range(0, len(energies), WIDTH):
        energy = load_energies(energies, start)
        root = where_at_most(0.0, energy, square_root(energy), -1.0)
        # The floor keeps an event's own label possible, and gives padding that label for sure.
        response = clip(window_response(pool.detectors, detector, energy, False), 1e-200, math.inf)
        store(pool.columns[ROOT], column, root)
        store(pool.columns[OWN_RESPONSE], column, response)
        column += WIDTH
    pool.starts[detector + 1], pool.counts[detector] = column, len(energies)


@inline_kernel
def _own_events(
    pool: Pool,
    own: int,
    count: int,
    plain: bool,
    at_mass: AtMass,
    table: Floats,
    lean: bool,
    stride: int,
) -> tuple[Lanes, Lanes, Lanes]:
    alphas, inverse_alphas, strengths, slopes = at_mass
    intensities, tapers = stack_lanes(MOST_DETECTORS), stack_lanes(MOST_DETECTORS)
    statistic, variance, third_moment = spread(0.0), spread(0.0), spread(0.0)
    column = pool.starts[own] + stride // 2 * WIDTH
    while column < pool.starts[own + 1]:
        root = load(pool.columns[ROOT], column)
        energy = root * magnitude(root)  # padding stays below every window
        # Adding to −0.0 costs nothing, where 0.0 could change a sign.
        rate, tapered, slope_sum = spread(-0.0), spread(TINY), spread(-0.0)
        for d in range(count):
            if d == own:
                intensity = load(pool.columns[OWN_RESPONSE], column) * strengths[d]
                taper = edge_taper(pool, own, root)
            else:
                ratio = alphas[own] * inverse_alphas[d]
                intensity = (
                    window_response(pool.detectors, d, energy * (ratio * ratio), plain)
                    * strengths[d]
                )
                taper = edge_taper(pool, d, root * ratio)
                # Slopes count from the own detector's, so h is exactly 0 where it is alone.
                slope_sum += intensity * taper * (slopes[d] - slopes[own])
            rate += intensity
            tapered = multiply_add(intensity, taper, tapered)
            intensities[d], tapers[d] = intensity, taper
        mean_slope, inverse_rate = slope_sum / tapered, 1.0 / rate
        speed_squared = energy * (alphas[own] * alphas[own])
        for d in range(count):
            probability = intensities[d] * inverse_rate
            h = tapers[d] * speed_squared * ((slopes[d] - slopes[own]) - mean_slope)
            variance = multiply_add(probability * h, h, variance)
            if not lean:
                third_moment = multiply_add(probability * h * h, magnitude(h), third_moment)
            if d == own:
                statistic += h
            if not lean and table.size:
                store(table[PROBABILITY, d], column, probability)
                store(table[WEIGHT, d], column, h)
        column += stride * WIDTH
    return statistic, variance, third_moment


@inline_kernel
def _plain_pair(
    pool: Pool, at_mass: AtMass, table: Floats, lean: bool, stride: int
) -> tuple[Lanes, Lanes, Lanes]:
    """The usual case, with constants from which the compiler makes branch-free loops."""
    s, v, t = _own_events(pool, 0, 2, True, at_mass, table, lean, stride)
    more = _own_events(pool, 1, 2, True, at_mass, table, lean, stride)
    return s + more[0], v + more[1], t + more[2]


@hot_kernel
def label_statistic(
    pool: Pool, mass: float, scales: Floats, table: Floats, stride: int, lean: bool
) -> LabelSums:
    """The sums, with each detector's strength times its scale. Fills `table` unless it is empty.

    A `stride` above 1 estimates them from that fraction of the events. With `lean`, only S and
    V are asked for.
    """
    count = len(pool.counts)
    at_mass = fill_at_mass(pool, mass, scales, stack_array(AT_MASS_SIZE, (4, count)))
    if count == 2 and is_plain(pool.detectors, 0) and is_plain(pool.detectors, 1):
        if lean:
            s, v, t = _plain_pair(pool, at_mass, table, True, stride)
        else:
            s, v, t = _plain_pair(pool, at_mass, table, False, stride)
    else:
        s, v, t = spread(0.0), spread(0.0), spread(0.0)
        for own in range(count):
            more = _own_events(pool, own, count, False, at_mass, table, False, stride)
            s, v, t = s + more[0], v + more[1], t + more[2]
    return LabelSums(stride * total(s), stride * total(v), stride * total(t))

"""A detector's response to smooth steps of η, through a lattice in true energy.

Any smooth function of the true energy is known from its values on the lattice, by cubic
interpolation. So form factors, efficiencies and resolution reduce, once, to a few weights for each
event, and a trial mass costs only the steps' values on the lattice.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass.kernels.jit import Floats, Integers, hot_kernel, kernel

STEP_REACH = 8.0  # in widths; beyond it a step is 0 or 1 to rounding
TAPS = 4


@hot_kernel
def deposit(
    row: Integers,
    node: Integers,
    weight: Floats,
    positions: Floats,
    responses: Floats,
    first: Integers,
    deposits: Floats,
) -> None:
    """Spread each entry of a smearing matrix over the four lattice points around its node.

    `positions[node]` is in lattice units and at least 1, `responses[node, isotope]` multiplies the
    weight, and `deposits[row, isotope, j]` belongs to the lattice point `first[row] + j`.
    """
    for entry in range(row.size):
        i, j = row[entry], node[entry]
        cell = int(positions[j])
        t = positions[j] - cell
        outer, inner = weight[entry] * t * (t - 1) / 6, weight[entry] * (t + 1) * (t - 2) / 2
        tap = cell - 1 - first[i]
        for isotope in range(responses.shape[1]):
            response = responses[j, isotope]
            deposits[i, isotope, tap] += response * outer * (2 - t)
            deposits[i, isotope, tap + 1] += response * inner * (t - 1)
            deposits[i, isotope, tap + 2] -= response * inner * t
            deposits[i, isotope, tap + 3] += response * outer * (t + 1)


@kernel
def fold_steps(
    lattice: Floats,
    first: Integers,
    deposits: Floats,
    window: Floats,
    stretches: Floats,
    strengths: Floats,
    knots: Floats,
    width: float,
) -> tuple[Floats, Floats]:
    """Each step's density at each event, and its integral over the window.

    Step k is Φ((knots[k] − y)/width), where y = stretches[isotope] · lattice. `window` holds the
    weights of the window's integral, for each isotope and lattice point.
    """
    events, isotopes, taps = deposits.shape
    densities, totals = np.zeros((knots.size, events)), np.zeros(knots.size)
    values = np.zeros((isotopes, lattice.size + taps))
    for k in range(knots.size):
        for isotope in range(isotopes):
            for j in range(lattice.size):
                z = (stretches[isotope] * lattice[j] - knots[k]) / width
                if abs(z) < STEP_REACH:
                    step = 0.5 * math.erfc(z * math.sqrt(0.5))
                else:
                    step = 1.0 if z < 0 else 0.0
                values[isotope, j] = strengths[isotope] * step
                totals[k] += window[isotope, j] * values[isotope, j]
        for i in range(events):
            start, density = np.uint64(first[i]), 0.0
            for isotope in range(isotopes):
                part = 0.0
                for tap in range(taps):
                    part += deposits[i, isotope, tap] * values[isotope, start + np.uint64(tap)]
                density += part
            densities[k, i] = max(density, 0.0)  # far down a tail, interpolation may undershoot
    return densities, totals

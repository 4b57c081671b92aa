"""Warnings about data on which the moment method is known to mislead."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from wimpmass.inference.checks import FEW_EVENTS
from wimpmass.inference.ideal_detectors import factorised
from wimpmass.methods.moments.cost import MomentCost
from wimpmass.methods.moments.kernels.sums import named_sums
from wimpmass.physics.form_factors import first_zero

# The paper stops xenon at 75 keV, which is this share of the way to its zero.
_NEAR_ZERO = 0.8
_DOMINANT_SHARE = 0.4

_UNDER_COVERS = (
    'Intervals from matching="{}" are known to under-cover for WIMPs above about 100 GeV. '
    'Use matching="consistent", or quote the conditional method.'
)


def matching_warnings(matching: str) -> list[str]:
    if matching == "known":
        return ["The windows are matched at a given mass; the interval holds only if it is right."]
    return [] if matching == "consistent" else [_UNDER_COVERS.format(matching)]


def data_warnings(cost: MomentCost) -> Iterator[str]:
    """Warnings about the events within the cost's present windows."""
    for d, (label, statistics) in enumerate(cost.statistics.items()):
        experiment, top = cost.experiments[d], cost.moments.windows[d, 1]
        reached = top if np.isfinite(top) else experiment.events[-1]
        rate = factorised(experiment, cost.interaction)
        zero = first_zero(rate.form_factor, rate.nucleus, reached / _NEAR_ZERO)
        if zero is not None:
            yield (
                f"{label}: The window is near or past a zero of the form factor at {zero:.0f} keV, "
                f"where the weights 1/F² diverge. Keep q_max below {_NEAR_ZERO * zero:.0f} keV."
            )
        if statistics["events"] < FEW_EVENTS <= len(experiment.events):
            yield f"{label}: Few events are left in the matched window: {statistics['events']}."
        if statistics["first_bin_events"] < 3:
            count = statistics["first_bin_events"]
            state = f"holds only {count} of the events" if count else "is empty"
            yield (
                f"{label}: The first bin {state}, so the rate at threshold is unreliable. "
                "Widen first_bin or raise q_min."
            )
        used = slice(max(cost.orders.max(), 0) + 1)
        # (Σw⁴)^¼ is close to the largest weight whenever one stands out.
        sums = named_sums(cost.moments.sums[d], cost.options.n_max)
        shares = sums.fourth_powers[used] ** 0.25 / sums.integrals[used]
        if statistics["events"] >= FEW_EVENTS and shares.max() > _DOMINANT_SHARE:
            yield (
                f"{label}: One event dominates the sum I_{shares.argmax()} (about "
                f"{shares.max():.0%} of it), so its error is not Gaussian."
            )
        if experiment.exposure_uncertainty or experiment.energy_scale_uncertainty:
            yield f"{label}: The moment method ignores uncertainties on exposure and energy scale."
        if experiment.efficiency_uncertainty:
            yield f"{label}: The moment method ignores the efficiency's uncertainty."
        energies = np.linspace(
            experiment.q_min, min(experiment.q_max, 1.2 * experiment.events[-1]), 202
        )[1:-1]
        if len(blind := energies[experiment.acceptance(energies) == 0]):
            yield (
                f"{label}: The efficiency is zero at {blind[0]:.3g} keV, inside the window. The "
                "sums miss those speeds, so this mass is wrong. Narrow the window, or use "
                'method="conditional".'
            )

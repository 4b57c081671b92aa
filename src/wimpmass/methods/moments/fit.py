"""The moment method from events to a Result: match the windows, fit, and warn where it misleads."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.checks import FEW_EVENTS
from wimpmass.inference.ideal_detectors import factorised, natural_element_warnings
from wimpmass.inference.inversion import coordinates_at, mass_at
from wimpmass.inference.mass_test import MassTest
from wimpmass.inference.minos import MinosTest
from wimpmass.inference.panels import spectra_panel
from wimpmass.inference.result import Result, chi2_survival
from wimpmass.inference.result_builder import build_result
from wimpmass.inference.scanning import MASS_RANGE, Segment, invert_scan, mass_axis, mass_grid
from wimpmass.methods.moments import workspace
from wimpmass.methods.moments.cost import MomentCost
from wimpmass.methods.moments.kernels.sums import build_prefix, named_sums
from wimpmass.methods.moments.kernels.windows import (
    CONSISTENT,
    CONSISTENT_POINTS,
    CYCLED,
    FAILED,
    FIT_POINTS,
    OUTCOMES,
    Matching,
    choose_windows,
    consistent_deviate,
    consistent_estimate,
    match_windows,
)
from wimpmass.physics.form_factors import first_zero
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction

# The paper stops xenon at 75 keV, which is this share of the way to its zero.
_NEAR_ZERO = 0.8
_DOMINANT_SHARE = 0.4

_UNDER_COVERS = (
    'Intervals from matching="{}" are known to under-cover for WIMPs above about 100 GeV. '
    'Use matching="consistent", or quote the conditional method.'
)


class _Matched(NamedTuple):
    mass: float
    test: MassTest
    cost: MomentCost
    trace: np.ndarray
    details: dict[str, Any]
    warnings: list[str]


def fit_moments(
    experiments: Iterable[Experiment],
    *,
    matching: str = "consistent",
    match_mass: float | None = None,
    functions: workspace.FitFunctions = None,
    n_max: int = 2,
    first_bin: float = workspace.FIRST_BIN,
    error_on_error: bool = True,
    covariance: str = "per-event",
    fn_fp: float = 1.0,
    interaction: Interaction | None = None,
    mass_range: Segment = MASS_RANGE,
    max_speed: float | None = None,
) -> Result:
    """The method of Drees and Shan (2008): match the windows, then minimise `MomentCost`.

    Args:
        experiments: two or more ideal detectors, with different targets.
        matching: how the windows are cut to the same speeds: "none", "known", "iterate", "scan",
            "hybrid" or "consistent", the only one that covers without knowing the mass.
        match_mass: the mass in GeV at which "known" matches them.
        functions, n_max, first_bin, error_on_error, covariance: as for `MomentCost`.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p.
        mass_range: the least and the greatest mass in GeV that are searched.
        max_speed: assume that no WIMP is faster, in km/s in the laboratory.

    Returns:
        A Result with the single `estimators`, and the `trace` of the matching.
    """
    mode, known_mass = workspace.check_matching(matching, match_mass)
    given = MomentCost(
        experiments,
        functions=functions,
        n_max=n_max,
        first_bin=first_bin,
        error_on_error=error_on_error,
        covariance=covariance,
        interaction=resolve_interaction(interaction, fn_fp),
        log=True,
        mass_range=mass_range,
    )
    if mode == CONSISTENT:
        found = _fit_consistently(given)
    else:
        found = _fit_chosen_windows(given, mode, known_mass)
    cost = found.cost
    chi2, ndof = cost.profile(found.mass)[0], int(cost.ndata) - 1
    return build_result(
        "moments",
        found.mass,
        found.test,
        cost.experiments,
        interaction=cost.interaction,
        max_speed=max_speed,
        windows=cost.moments.windows.tolist(),
        warnings=[
            *_matching_warnings(matching),
            *found.warnings,
            *_data_warnings(cost),
            *natural_element_warnings(cost.experiments),
        ],
        settings={
            "matching": matching,
            "match_mass": match_mass,
            "functions": workspace.function_names(cost.orders),
            "first_bin": first_bin,
            "error_on_error": error_on_error,
            "covariance": covariance,
            **cost.interaction.settings(),
            "mass_range": cost.mass_range,
        },
        panels=(
            spectra_panel(cost.experiments, cost.labels),
            cost.comparison(found.mass, cost.nuisance_starts),
        ),
        chi2=chi2,
        ndof=ndof,
        goodness_of_fit=float(chi2_survival(chi2, ndof)) if ndof else None,
        estimators=cost.estimators,
        trace=_describe_trace(found.trace),
        details=found.details | {"statistics": cost.statistics},
    )


def _fit_chosen_windows(given: MomentCost, mode: int, known_mass: float) -> _Matched:
    matching = start_matching(given, mode)
    outcome, steps = choose_windows(matching, mode, known_mass)
    cost = given.in_windows(matching.moments.windows)
    if cost is None or outcome == FAILED:
        raise _unmatchable(given)
    masses = mass_grid(cost.experiments, cost.mass_range, FIT_POINTS)
    if any(math.isnan(cost.profile(mass)[0]) for mass in masses):
        raise _unmatchable(cost)
    test = MinosTest(cost)
    details = {"matching_outcome": OUTCOMES[outcome], "end_sources": test.end_sources}
    unsettled = "The iteration did not settle; the step that came closest to it is used."
    warnings = [unsettled] if outcome == CYCLED else []
    return _Matched(test.mass, test, cost, matching.trace[:steps], details, warnings)


def _fit_consistently(given: MomentCost) -> _Matched:
    test = ConsistentTest(given)
    if math.isnan(test.mass):
        raise _unmatchable(given)
    windows = np.empty_like(given.moments.windows)
    match_windows(given.detectors, test.mass, windows)
    cost = given.in_windows(windows)
    if cost is None or math.isnan(cost.profile(test.mass)[0]):
        raise _unmatchable(given)
    untested = test.trace["trial_mass"][np.isnan(test.trace["fitted_mass"])]
    warnings = []
    if len(untested):
        warnings.append(
            f"The data cannot test some masses between {untested[0]:.3g} and {untested[-1]:.3g} "
            "GeV, where the matched windows allow no fit. They count as accepted."
        )
    return _Matched(test.mass, test, cost, test.trace, {}, warnings)


def _unmatchable(cost: MomentCost) -> InputError:
    if cost.options.analytic:
        return InputError(
            "The analytic covariance is not positive for these events, or matching leaves a "
            'detector without any. Use covariance="per-event".'
        )
    return InputError(
        "After matching, the windows share no speeds or a detector has no events left. "
        'Use wider windows, matching="none" or method="conditional".'
    )


def start_matching(cost: MomentCost, mode: int) -> Matching:
    """The workspace in which the kernels match the windows of the cost's events."""
    events = cost.events
    if workspace.varies_windows(mode):
        counts = np.diff(events.starts).tolist()
        events = workspace.new_events(events.energies, counts, cost.options, with_prefix=True)
        build_prefix(cost.detectors, events, cost.options.n_max)
    axis = mass_axis(cost.experiments, cost.mass_range)
    return workspace.new_matching(cost.detectors, events, cost.orders, cost.options, axis)


def _describe_trace(trace: np.ndarray) -> list[dict[str, Any]]:
    """Each step's trial mass (None for the windows as given), fitted mass and least χ²."""
    keys = trace.dtype.names or ()
    return [
        {key: None if math.isnan(value) else value for key, value in zip(keys, step, strict=True)}
        for step in trace.tolist()
    ]


class ConsistentTest(MassTest):
    """Accepts a trial mass if the fit in the windows matched at that mass accepts it.

    At the true mass this is the test with known matching, so it covers as that does.
    `mass` is NaN if no trial mass leaves events in every detector.
    """

    def __init__(self, cost: MomentCost) -> None:
        self.mass_range = cost.mass_range
        self._scanned = start_matching(cost, CONSISTENT)
        estimate = consistent_estimate(self._scanned)
        self.mass = float(np.clip(mass_at(self._scanned.axis, estimate), *self.mass_range))
        self.trace = self._scanned.trace[:CONSISTENT_POINTS].copy()

    def _own_workspace(self) -> Matching:
        # The kernels write into their workspace, and threads may share a result.
        scanned = self._scanned
        orders, options = scanned.moments.orders, scanned.moments.options
        return workspace.new_matching(
            scanned.detectors, scanned.events, orders, options, scanned.axis
        )

    def deviate(self, mass: float) -> float:
        coordinate = float(coordinates_at(self._scanned.axis, mass))
        return consistent_deviate(self._own_workspace(), coordinate)

    def accepted(self, sigma: float) -> list[Segment]:
        matching = self._own_workspace()
        return invert_scan(consistent_deviate, matching, matching.axis, self._scanned.outer, sigma)


def _matching_warnings(matching: str) -> list[str]:
    if matching == "known":
        return ["The windows are matched at a given mass; the interval holds only if it is right."]
    return [] if matching == "consistent" else [_UNDER_COVERS.format(matching)]


def _data_warnings(cost: MomentCost) -> Iterator[str]:
    """Where the events within the cost's present windows are known to mislead the method."""
    for d, (label, statistics) in enumerate(cost.statistics.items()):
        experiment, q_max = cost.experiments[d], cost.moments.windows[d, 1]
        highest_energy = q_max if np.isfinite(q_max) else experiment.events[-1]
        rate = factorised(experiment, cost.interaction)
        zero = first_zero(rate.form_factor, rate.nucleus, highest_energy / _NEAR_ZERO)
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

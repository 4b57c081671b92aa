"""The moment method from events to a Result."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.ideal_detectors import natural_element_warnings
from wimpmass.inference.mass_test import MassTest
from wimpmass.inference.minos import MinosTest
from wimpmass.inference.panels import spectra_panel
from wimpmass.inference.result import Result, chi2_survival
from wimpmass.inference.result_builder import build_result
from wimpmass.inference.scanning import MASS_RANGE, Segment, mass_grid
from wimpmass.methods.moments import diagnostics, workspace
from wimpmass.methods.moments.cost import MomentCost
from wimpmass.methods.moments.kernels.windows import (
    CONSISTENT,
    CYCLED,
    FAILED,
    FIT_POINTS,
    OUTCOMES,
    choose_windows,
    match_windows,
)
from wimpmass.methods.moments.matching import ConsistentTest, describe_trace, start_matching
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction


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
            *diagnostics.matching_warnings(matching),
            *found.warnings,
            *diagnostics.data_warnings(cost),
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
        trace=describe_trace(found.trace),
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

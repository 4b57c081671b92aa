"""Forecasts without toys: intervals, significance, the best pair, and the exposure for a goal."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, overload

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.memo import remembering
from wimpmass._util.progress import tracked
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.response import Response
from wimpmass.inference.checks import require_two_targets
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.inference.significance import DISCOVERY
from wimpmass.methods.choice import METHODS, resolve_method
from wimpmass.studies.expectations import (
    expected_intervals,
    expected_method,
    expected_precision,
    expected_signals,
    expected_significance,
    exposure_factor,
    largest_factor,
    precision_of,
)
from wimpmass.studies.forecast_result import Expectation, Forecast
from wimpmass.studies.obstacles import obstacles
from wimpmass.studies.plan import ASSUMPTIONS, StudyPlan, as_plan
from wimpmass.studies.simulation import Scenario

_FACTOR_OF_TWO = 1.0  # the precision asked of an open interval, if the user asks for none
_FAR_AWAY = 100.0  # a factor on the exposure that calls for an explanation
_FEW_EVENTS = 5.0


@overload
def forecast(
    plan: StudyPlan | Iterable[Experiment],
    *,
    cross_section: Sequence[float] | Floats,
    precision: float | None = None,
    **settings: Any,
) -> list[Forecast]: ...
@overload
def forecast(
    plan: StudyPlan | Iterable[Experiment],
    *,
    cross_section: float | None = None,
    precision: float | None = None,
    **settings: Any,
) -> Forecast: ...
@remembering()  # most of its trials differ only in their exposures
def forecast(
    plan: StudyPlan | Iterable[Experiment], *, precision: float | None = None, **settings: Any
) -> Forecast | list[Forecast]:
    """The median intervals and significance to expect, from the expected spectra and without toys.

    The method is the plan's if it has only one, and one that can forecast these detectors; else
    the one that `fit` would choose.

    Args:
        plan: a `StudyPlan`, or the planned experiments.
        precision: a relative error of the mass, such as 0.1. Each row then gives the exposure that
            it needs, and says why if that is over a hundred times the planned one.
        **settings: the arguments of `StudyPlan`, such as `mass` in GeV, or changes to the plan.
            `cross_section` may be a list.

    Returns:
        A `Forecast`, with a row for each true mass. For a list of cross sections, a list of them.

    Example:
        >>> planned = [wm.Experiment(target, q_min=2, q_max=100) for target in ("Si", "Ge")]
        >>> row = wm.forecast(planned, mass=30, expected_events=500, precision=0.05).rows[0]
        >>> row.lower < 30 < row.upper, row.exposure_factor > 1
        (True, True)
    """
    given: Any = settings.get("cross_section")
    if np.iterable(given) and not isinstance(given, str):
        if not (cross_sections := list(given)):
            raise InputError("The list of cross sections is empty. Give at least one, in cm².")
        first = as_plan(plan, settings | {"cross_section": cross_sections[0]})
        return [forecast(first, precision=precision, cross_section=one) for one in cross_sections]
    planned = as_plan(plan, settings)
    if len(planned.experiments) == 1:
        raise InputError(
            "One experiment cannot give the mass without assuming a halo. Give at least two, with "
            "different targets. For the limit and the discovery reach of one, use `sensitivity`, "
            "or the command `limit`."
        )
    require_two_targets(planned.experiments)
    if precision is not None:
        precision = check_number("precision (a fraction)", precision, at_least=1e-3, at_most=10)
    count = len(planned.experiments)
    pairs = _pairs(planned) if count > 2 else []
    rows, ranking = [], []
    for mass in tracked(planned.masses, "Forecast"):
        rows.append(_with_goals(_narrowed(planned, mass, range(count)), precision))
        of_pairs = (_expect(_narrowed(planned, mass, pair)) for pair in pairs)
        ranking += sorted(of_pairs, key=lambda entry: (entry.precision, -entry.lower, entry.upper))
    sizes = dict.fromkeys(_size_warnings(planned, rows))
    warnings = [*planned.warnings(), *sizes]
    return Forecast(planned.describe() | {"precision": precision}, rows, ranking, warnings)


def _pairs(plan: StudyPlan) -> list[tuple[int, int]]:
    """The pairs of detectors that can give a mass: both see WIMPs, and on different isotopes."""
    assumed = plan.fit_options()["interaction"].at()
    scatterings = enumerate(Response(e, assumed).scattering for e in plan.experiments)
    isotopes = {d: set(one.nuclei) for d, one in scatterings if not one.is_blind}
    return [(d, e) for d, e in itertools.combinations(isotopes, 2) if isotopes[d] != isotopes[e]]


def _narrowed(plan: StudyPlan, mass: float, indices: Sequence[int]) -> StudyPlan:
    """The plan for some detectors, one mass and one method, with exposures in place of counts."""
    named = zip(plan.detectors(mass), unique_labels(plan.experiments), strict=True)
    detectors = [detector.replace(name=label) for detector, label in named]
    chosen = [detectors[index] for index in indices]
    # The plan's only method is kept if it can describe these detectors.
    method = METHODS[plan.methods[0]]
    unfit = method.forecast is None or (method.ideal and any(e.complications for e in chosen))
    if len(plan.methods) > 1 or unfit or "auto" in plan.asked_methods:
        method = METHODS[resolve_method("auto", chosen, plan.fit_options())]
    options = {
        key: value
        for key, value in plan.options.items()
        if ASSUMPTIONS.get(key, key) in method.defaults
        and (key != "calibration" or value in method.calibrations)
    }
    wimp: dict[str, Any] = {
        "halo": plan.halo,
        "cross_section": plan.cross_section,
        "interaction": plan.interaction,
    }
    return StudyPlan(chosen, mass=mass, methods=method.name, **wimp | options)


def _expect(plan: StudyPlan) -> Expectation:
    one, two = expected_intervals(plan, REPORTED_SIGMAS)
    scenario, signals = Scenario(plan, plan.masses[0]), expected_signals(plan)
    return Expectation(
        scenario.mass,
        expected_method(plan),
        tuple(detector.name for detector in scenario.detectors),
        tuple(detector.exposure or 0.0 for detector in scenario.detectors),
        tuple(spectrum.total for spectrum in scenario.spectra()),
        *one,
        *two,
        precision_of(one),
        signal_events=tuple(signals[index] for index in scenario.order),
        background_events=tuple(map(_background_events, scenario.detectors)),
        significance=expected_significance(plan),
    )


def _background_events(detector: Experiment) -> dict[str, float]:
    events: dict[str, float] = {}
    for number, background in enumerate(detector.background, 1):
        name = background.name or f"background {number}"
        events[name] = events.get(name, 0.0) + background.expected
    return events


def _with_goals(plan: StudyPlan, precision: float | None) -> Expectation:
    """The expectation, with the exposures for a discovery and for the precision."""
    row, goal = _expect(plan), precision or _FACTOR_OF_TWO
    has_signal, is_open = any(row.signal_events), row.precision == math.inf
    factor, discovery, reasons, largest = math.inf, math.inf, [], largest_factor(plan)
    if has_signal and row.significance is not None:
        discovery = exposure_factor(plan, lambda at: (expected_significance(at) or 0) / DISCOVERY)
    if has_signal and (precision or is_open):
        factor = exposure_factor(
            plan, lambda at: goal / max(expected_precision(at), 1e-12), largest
        )
    if is_open or (precision and factor > _FAR_AWAY):
        missed_at = largest if factor == math.inf else _FAR_AWAY if factor > _FAR_AWAY else 1
        reasons = obstacles(plan, missed_at, goal)
    if reasons and not precision and missed_at > 1:
        reasons.insert(0, "The interval is open, so larger exposures were tried for a factor of 2.")
    if reasons and not precision and factor < math.inf:
        reasons.append(f"The mass within a factor of 2 takes {factor:,.1f} times the exposure.")
    return dataclasses.replace(
        row,
        exposure_factor=factor if precision else None,
        discovery_factor=None if row.significance is None else discovery,
        reasons=tuple(reasons),
    )


def _size_warnings(plan: StudyPlan, rows: Sequence[Expectation]) -> Iterator[str]:
    for row in rows:
        factor = max(f for f in (1, row.exposure_factor or 1) if f < math.inf)
        yield from METHODS[row.method].caveats(plan.experiments, factor * sum(row.signal_events))
    few = [r for r in rows if sum(r.signal_events) * (r.discovery_factor or math.inf) < _FEW_EVENTS]
    if few:
        yield (
            f"At {', '.join(f'{row.true_mass:g}' for row in few)} GeV the exposure for "
            f"{DISCOVERY:g}σ holds fewer than {_FEW_EVENTS:g} signal events. That is too few for "
            "expected spectra to stand for the median: check it with a study."
        )

"""Expected intervals without toys, the best pair of targets, and the exposure that a goal needs."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.jsonable import document
from wimpmass._util.progress import tracked
from wimpmass._util.tables import Table, format_interval, format_number
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.inference.checks import require_two_targets
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.inference.scanning import Segment, check_mass_range, invert, mass_grid
from wimpmass.methods.choice import METHODS, resolve_method
from wimpmass.studies.plan import ASSUMPTIONS, StudyPlan, as_plan
from wimpmass.studies.simulation import Scenario

_SCAN_POINTS = 25
_LARGEST_FACTOR = 1e6


@dataclass(frozen=True)
class Expectation:
    """The median intervals of some detectors at one true mass. An open end is 0.0 or inf.

    Where a wrong assumption leaves no mass accepted, both ends are NaN.

    `precision` is √(upper/lower) − 1 at 1σ, about the relative error. `exposure_factor` is how
    many times every exposure (and background) must grow for the wanted precision, if one was given;
    it is infinite if a millionfold would not do.
    """

    true_mass: float
    method: str
    detectors: tuple[str, ...]
    exposures: tuple[float, ...]
    expected_events: tuple[float, ...]
    lower: float
    upper: float
    lower_2sigma: float
    upper_2sigma: float
    precision: float
    exposure_factor: float | None = None


@dataclass(frozen=True, repr=False)
class Forecast:
    """`rows` has all detectors together. With three or more, `pairs` has each pair, best first."""

    settings: dict[str, Any]
    rows: list[Expectation]
    pairs: list[Expectation]
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return document(
            settings=self.settings, rows=self.rows, pairs=self.pairs, warnings=self.warnings
        )

    def table(self) -> Table:
        headers = ["true\nmass", "detectors", "method", "events", "1σ interval", "2σ interval"]
        headers += ["precision", f"exposure needed\nfor {self.settings['precision'] or 0:.1%}"]
        entries = sorted([*self.rows, *self.pairs], key=lambda entry: entry.true_mass)
        columns = len(headers) - (self.settings["precision"] is None)
        return Table(
            headers[:columns], [_table_row(entry)[:columns] for entry in entries], self.warnings
        )

    def __repr__(self) -> str:
        return self.table().text()

    def _repr_html_(self) -> str:
        return self.table().html()


def _table_row(entry: Expectation) -> list[str]:
    return [
        f"{entry.true_mass:g}",
        " + ".join(entry.detectors),
        entry.method,
        format_number(sum(entry.expected_events)),
        *(
            format_interval(None if math.isnan(ends[0]) else ends)
            for ends in ((entry.lower, entry.upper), (entry.lower_2sigma, entry.upper_2sigma))
        ),
        f"{entry.precision:.1%}" if entry.precision < math.inf else "none",
        "" if entry.exposure_factor is None else f"× {format_number(entry.exposure_factor)}",
    ]


def forecast(
    plan: StudyPlan | Iterable[Experiment], *, precision: float | None = None, **settings: Any
) -> Forecast:
    """The median intervals to expect, from the expected spectra and without toys.

    Give a StudyPlan, or the experiments and then its arguments. The method is the plan's if it has
    only one, and one that can forecast these detectors; else the one that `fit` would choose.
    With `precision` (0.1 for ±10%) each row also tells the exposure needed.
    """
    planned = as_plan(plan, settings)
    require_two_targets(planned.experiments)
    if precision is not None:
        precision = check_number("precision (a fraction)", precision, at_least=1e-3, at_most=10)
    count = len(planned.experiments)
    pairs = [
        pair
        for pair in itertools.combinations(range(count), 2)
        if count > 2 and len({planned.experiments[index].target.nuclei for index in pair}) == 2
    ]
    rows, ranking = [], []
    for mass in tracked(planned.masses, "Forecast"):
        whole = _narrowed(planned, mass, range(count))
        rows.append(_expect(whole))
        if precision is not None:
            rows[-1] = dataclasses.replace(rows[-1], exposure_factor=_factor_for(whole, precision))
        of_pairs = (_expect(_narrowed(planned, mass, pair)) for pair in pairs)
        ranking += sorted(of_pairs, key=lambda entry: (entry.precision, -entry.lower, entry.upper))
    return Forecast(
        planned.describe() | {"precision": precision}, rows, ranking, planned.warnings()
    )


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


def _intervals(plan: StudyPlan, sigmas: Sequence[int]) -> list[Segment]:
    mass = plan.masses[0]
    fit = plan.fits(mass)[0]
    scenario, expect = Scenario(plan, mass), METHODS[fit.method].forecast
    assert expect is not None
    deviate = expect(scenario.detectors, scenario.wimp, fit.options)
    limits = check_mass_range(fit.options["mass_range"])
    masses = np.union1d(mass_grid(plan.experiments, limits, _SCAN_POINTS), np.clip(mass, *limits))
    values = np.array([deviate(trial) for trial in masses])
    accepted = (invert(deviate, masses, values, sigma) for sigma in sigmas)
    return [(found[0][0], found[-1][1]) if found else (math.nan, math.nan) for found in accepted]


def _precision(interval: Segment) -> float:
    return math.sqrt(interval[1] / interval[0]) - 1 if interval[0] > 0 else math.inf


def _expect(plan: StudyPlan) -> Expectation:
    one, two = _intervals(plan, REPORTED_SIGMAS)
    scenario = Scenario(plan, plan.masses[0])
    return Expectation(
        scenario.mass,
        plan.methods[0],
        tuple(detector.name for detector in scenario.detectors),
        tuple(detector.exposure or 0.0 for detector in scenario.detectors),
        tuple(spectrum.total for spectrum in scenario.spectra()),
        *one,
        *two,
        _precision(one),
    )


def _factor_for(plan: StudyPlan, precision: float) -> float:
    """The factor on all exposures that gives this precision, to 1%."""

    def suffices(factor: float) -> bool:
        scaled = plan.replace(experiments=[_scaled(e, factor) for e in plan.experiments])
        return _precision(_intervals(scaled, [1])[0]) <= precision

    low = high = 1.0
    while not suffices(high):
        low, high = high, high * 10
        if high > _LARGEST_FACTOR:
            return math.inf
    while low == high or (high <= 1 and suffices(low)):
        low, high = low / 10, low
    while high / low > 1.01:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


def _scaled(experiment: Experiment, factor: float) -> Experiment:
    backgrounds = [
        dataclasses.replace(b, expected=b.expected * factor, uncertainty=b.uncertainty * factor)
        for b in experiment.background
    ]
    return experiment.replace(
        exposure=(experiment.exposure or 0.0) * factor, background=backgrounds
    )

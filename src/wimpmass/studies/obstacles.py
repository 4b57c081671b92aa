"""Why a plan misses a precision. Each cause is found by forecasting again without it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator

from wimpmass._util.tables import format_number
from wimpmass.detector.background import Background
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.scanning import check_mass_range, mass_axis
from wimpmass.studies.expectations import (
    expected_intervals,
    expected_precision,
    expected_signals,
    precision_of,
    scaled,
)
from wimpmass.studies.plan import StudyPlan

_UNCERTAINTIES = {
    "exposure_uncertainty": "the exposures",
    "efficiency_uncertainty": "the efficiencies",
    "energy_scale_uncertainty": "the energy scales",
}


def obstacles(plan: StudyPlan, factor: float, goal: float) -> list[str]:
    """What keeps a plan of one mass from this precision, at `factor` times its exposures."""
    grown, mass = scaled(plan, factor), plan.masses[0]
    low, high = check_mass_range(plan.fits(mass)[0].options["mass_range"])
    if not (plan.cross_section and low <= mass <= high):
        return []  # the plan's own warnings say so
    when = "as planned" if factor == 1 else f"at {factor:,.0f} times the exposure"
    interval = expected_intervals(grown, [1])[0]
    found = f"{when} the precision is {_percent(precision_of(interval))}"
    if precision_of(interval) == math.inf:
        found = f"{when} the 1σ interval is {'empty' if math.isnan(interval[0]) else 'open'}"
    head = f"{found[0].upper()}{found[1:]}."
    if missing := _missing_target(grown):
        return [head, missing]
    if math.isnan(interval[0]):
        return [
            head,
            "No mass fits all detectors: the fit's assumptions are not those of the WIMP.",
        ]
    return [head, *_too_heavy(grown, goal), *_detector_causes(grown, goal)]


def _percent(precision: float) -> str:
    return f"{precision:.1%}" if precision < math.inf else "none"


def _missing_target(plan: StudyPlan) -> str | None:
    signals = list(zip(plan.experiments, expected_signals(plan), strict=True))
    if len({e.target.nuclei for e, events in signals if events >= 1}) >= 2:
        return None
    counts = ", ".join(f"{e.name} {events:.2g}" for e, events in signals)
    return f"A mass needs a signal in two targets, and no two expect even one event ({counts})."


def _too_heavy(plan: StudyPlan, goal: float) -> Iterator[str]:
    nuclei = mass_axis(plan.experiments, (1.0, 2.0))
    if plan.masses[0] <= nuclei.heaviest:
        return
    lighter = plan.replace(mass=round(math.sqrt(nuclei.lightest * nuclei.heaviest)))
    if not (signal := sum(expected_signals(lighter))):
        return
    cross_section = plan.cross_section * sum(expected_signals(plan)) / signal
    if (found := expected_precision(lighter.replace(cross_section=cross_section))) <= goal:
        yield (
            f"The WIMP is heavier than the nuclei (up to {format_number(nuclei.heaviest)} GeV), so "
            f"its recoils depend little on its mass: as many events from {lighter.masses[0]:g} GeV "
            f"would give {found:.1%}."
        )


def _detector_causes(plan: StudyPlan, goal: float) -> Iterator[str]:
    """Take away the uncertainties, then the backgrounds, then the cuts, until the goal is met."""
    groups = _uncertain_groups(plan.experiments)
    if groups and expected_precision(_without(plan, groups)) <= goal:
        ranked = sorted(groups, key=lambda group: expected_precision(_without(plan, [group])))
        for count in range(1, len(ranked) + 1):
            if (found := expected_precision(_without(plan, ranked[:count]))) <= goal:
                names = " and ".join(_UNCERTAINTIES.get(g, g) for g in ranked[:count])
                yield f"The limit is the uncertainty of {names}: without it, {found:.1%}."
                return
    clean = [e.replace(background=None) for e in _without(plan, groups).experiments]
    if (found := expected_precision(plan.replace(experiments=clean))) <= goal:
        yield f"The limit is the backgrounds: without them or any uncertainty, {found:.1%}."
        return
    perfect = [
        Experiment(
            e.target, q_min=0, q_max=math.inf, exposure=e.exposure, form_factor=e.form_factor
        )
        for e in plan.experiments
    ]
    if (found := expected_precision(plan.replace(experiments=perfect))) <= goal:
        yield (
            "The limit is the windows, efficiencies and resolutions: detectors that measured "
            f"every recoil exactly would give {found:.1%}."
        )
    else:
        yield f"There are too few recoils even for perfect detectors ({_percent(found)})."


def _group(experiment: Experiment, index: int) -> str:
    name = experiment.background[index].name
    return f"the background {name}" if name else f"{experiment.name}'s background {index + 1}"


def _uncertain_groups(experiments: tuple[Experiment, ...]) -> list[str]:
    """Each kind of a detector's uncertainty, in all detectors at once, and each background's."""
    groups = [key for key in _UNCERTAINTIES if any(getattr(e, key) for e in experiments)]
    groups += [
        _group(e, i) for e in experiments for i, b in enumerate(e.background) if b.uncertainty
    ]
    return list(dict.fromkeys(groups))


def _without(plan: StudyPlan, groups: list[str]) -> StudyPlan:
    def known(experiment: Experiment) -> Experiment:
        # As counts, which no change of a setting makes the detector work out again.
        backgrounds = [
            Background(b.expected, b.shape, b.uncertainty, scale=b.scale, name=b.name)
            for b in experiment.background
        ]
        for index, background in enumerate(backgrounds):
            if _group(experiment, index) in groups:
                backgrounds[index] = dataclasses.replace(background, uncertainty=0.0)
        exact = {key: 0.0 for key in _UNCERTAINTIES if key in groups}
        return experiment.replace(background=backgrounds, **exact)

    return plan.replace(experiments=[known(experiment) for experiment in plan.experiments])

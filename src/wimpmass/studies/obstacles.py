"""Why a plan misses a precision. Each cause is found by forecasting again without it."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator

from wimpmass._util.tables import format_number
from wimpmass.detector.background import Background
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.checks import has_two_targets
from wimpmass.inference.scanning import check_mass_range, mass_axis
from wimpmass.studies.expectations import (
    expected_intervals,
    expected_precision,
    expected_signals,
    precision_of,
    scaled,
)
from wimpmass.studies.plan import StudyPlan

_NOTABLE = 1.5  # the factor by which a cause must worsen the precision to be named
_UNCERTAINTIES = {
    "exposure_uncertainty": "the exposures",
    "efficiency_uncertainty": "the efficiencies",
    "energy_scale_uncertainty": "the energy scales",
    "resolution_uncertainty": "the resolutions",
}


def obstacles(plan: StudyPlan, factor: float, goal: float) -> list[str]:
    """What keeps a plan of one mass from this precision, at `factor` times its exposures."""
    grown = scaled(plan, factor)
    if not (plan.cross_section and _is_searched(plan)):
        return []  # the plan's own warnings say so
    when = "As planned" if factor == 1 else f"At {factor:,.0f} times the exposure"
    if missing := _missing_target(grown):
        return [f"{when}, {missing}"]
    interval = expected_intervals(grown, [1])[0]
    if math.isnan(interval[0]):
        return [f"{when}, no mass fits all detectors. Check what the fit assumes."]
    found = precision_of(interval)
    causes = [*_far_from_nuclei(grown, found, goal), *_detector_causes(grown, found, goal)]
    return [f"{when}, expect {_described(found)}.", *causes]


def _is_searched(plan: StudyPlan) -> bool:
    low, high = check_mass_range(plan.fits(plan.masses[0])[0].options["mass_range"])
    return low <= plan.masses[0] <= high


def _percent(precision: float) -> str:
    return f"{format_number(100 * precision, 2)}%"


def _described(precision: float) -> str:
    return (
        f"a precision of {_percent(precision)}" if precision < math.inf else "an open 1σ interval"
    )


def _matters(goal: float, before: float, after: float) -> bool:
    return after <= goal or _NOTABLE * after < before


def _missing_target(plan: StudyPlan) -> str | None:
    signals = list(zip(plan.experiments, expected_signals(plan), strict=True))
    if has_two_targets([e for e, events in signals if events >= 1]):
        return None
    counts = ", ".join(f"{e.name} {events:.2g}" for e, events in signals)
    return f"no second target expects even one signal event ({counts}). A mass needs two."


def _far_from_nuclei(plan: StudyPlan, found: float, goal: float) -> Iterator[str]:
    """Targets tell masses apart only where their reduced masses with the WIMP change unequally."""
    nuclei, mass = mass_axis(plan.experiments, (1.0, 2.0)), plan.masses[0]
    if nuclei.lightest / 2 <= mass <= nuclei.heaviest:
        return
    best = plan.replace(mass=round(math.sqrt(nuclei.lightest * nuclei.heaviest)))
    if not ((signal := sum(expected_signals(best))) and _is_searched(best)):
        return
    cross_section = plan.cross_section * sum(expected_signals(plan)) / signal
    better = expected_precision(best.replace(cross_section=cross_section))
    if _matters(goal, found, better):
        yield (
            f"The WIMP is {'heavier' if mass > nuclei.heaviest else 'lighter'} than the nuclei "
            f"({nuclei.lightest:.0f}–{nuclei.heaviest:.0f} GeV), which then hardly tell its mass: "
            f"as many events from {best.masses[0]:g} GeV would give {_percent(better)}."
        )


def _detector_causes(plan: StudyPlan, found: float, goal: float) -> Iterator[str]:
    """Take away the uncertainties, then the backgrounds, then the cuts, until the goal is met."""
    matters = functools.partial(_matters, goal)
    groups = _uncertain_groups(plan.experiments)
    exact = _without(plan, groups)
    known = expected_precision(exact) if groups else found
    if matters(found, known):
        wanted = max(goal, min(_NOTABLE * known, math.sqrt(known * found)))
        names, without = _culprits(plan, groups, known, wanted)
        yield f"Without the uncertainty of {names} it would be {_percent(without)}."
    if known <= goal:
        return
    clean = known
    if any(e.background for e in plan.experiments):
        bare = [e.replace(background=None) for e in exact.experiments]
        if matters(known, clean := expected_precision(plan.replace(experiments=bare))):
            yield f"Without backgrounds or any uncertainty it would be {_percent(clean)}."
    if clean <= goal:
        return
    perfect = [
        Experiment(
            e.target, q_min=0, q_max=math.inf, exposure=e.exposure, form_factor=e.form_factor
        )
        for e in plan.experiments
    ]
    if matters(clean, best := expected_precision(plan.replace(experiments=perfect))):
        signals = zip(plan.experiments, expected_signals(plan), strict=True)
        blind = "".join(f" ({e.name} sees no signal)" for e, events in signals if events < 1)
        yield (
            f"The windows, efficiencies and resolutions limit it{blind}: perfect detectors would "
            f"give {_percent(best)}."
        )
    if best > goal:
        yield "There are too few recoils, even for perfect detectors."


def _culprits(plan: StudyPlan, groups: list[str], found: float, wanted: float) -> tuple[str, float]:
    """The uncertainties that must go for the wanted precision, and the precision without them.

    Without all it is `found`. Each is put back in turn, and stays if it does no harm.
    """
    for group in reversed(groups):
        rest = [other for other in groups if other != group]
        if rest and (trial := expected_precision(_without(plan, rest))) <= wanted:
            groups, found = rest, trial
    *names, last = (_UNCERTAINTIES.get(group, group) for group in groups)
    return f"{', '.join(names)} and {last}" if names else last, found


def _group(experiment: Experiment, index: int) -> str:
    name = experiment.background[index].name
    return f"the background {name}" if name else f"{experiment.name}'s background {index + 1}"


def _uncertain_groups(experiments: tuple[Experiment, ...]) -> list[str]:
    """Each kind of a detector's uncertainty, in all detectors at once, and each background's."""
    groups = [key for key in _UNCERTAINTIES if any(getattr(e, key) for e in experiments)]
    groups += [
        _group(e, i)
        for e in experiments
        for i, b in enumerate(e.background)
        if b.uncertainty or b.variations
    ]
    return list(dict.fromkeys(groups))


def _without(plan: StudyPlan, groups: list[str]) -> StudyPlan:
    def known(experiment: Experiment) -> Experiment:
        # As counts, which no change of a setting makes the detector work out again.
        backgrounds = [
            Background(
                b.expected,
                b.shape,
                b.uncertainty,
                scale=b.scale,
                name=b.name,
                variations=b.variations,
            )
            for b in experiment.background
        ]
        for index, background in enumerate(backgrounds):
            if _group(experiment, index) in groups:
                backgrounds[index] = dataclasses.replace(
                    background, uncertainty=0.0, variations=None
                )
        exact = {key: 0.0 for key in _UNCERTAINTIES if key in groups}
        return experiment.replace(background=backgrounds, **exact)

    return plan.replace(experiments=[known(experiment) for experiment in plan.experiments])

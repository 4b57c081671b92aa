"""From a method's test of the mass to a Result, with all that the methods report alike."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import jsonable
from wimpmass._util.tables import format_number
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.response import scattering_in
from wimpmass.inference.checks import input_warnings, interaction_notes
from wimpmass.inference.mass_test import REPORTED_SIGMAS, MassTest
from wimpmass.inference.plausibility import (
    missed_window_warnings,
    repeated_detector_warnings,
    speed_warnings,
    typical_speeds,
)
from wimpmass.inference.result import (
    POOR_FIT,
    Result,
    chi2_survival,
    describe_experiment,
    is_at_limit,
)
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.inference.significance import no_signal_warning, significance, significances_of
from wimpmass.inference.speed_bound import BoundedTest, SpeedBound, speed_bound_warnings
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION

_GALACTIC_SPEED = 800.0  # km/s: about the escape speed plus the Earth's


def build_result(
    method: str,
    mass: float,
    test: MassTest,
    experiments: Sequence[Experiment],
    *,
    interaction: Interaction = DEFAULT_INTERACTION,
    warnings: Iterable[str] = (),
    windows: Sequence[Segment] | None = None,
    max_speed: float | None = None,
    **fields: Any,
) -> Result:
    """A Result with the detectors' summaries and the warnings that every method shares.

    `windows` are those used, if the method narrowed them. `fields` are the Result's own.
    """
    used = windows or [(experiment.q_min, experiment.q_max) for experiment in experiments]
    if "significance" not in fields:
        shape_only = fields["settings"].get("shape_only", False)
        fields["significance"] = significance(experiments, interaction.at(), shape_only)
    if max_speed is not None:
        bound = SpeedBound(experiments, interaction, max_speed, test.mass_range)
        test = bounded = BoundedTest(test, mass, bound)
        mass, described = bounded.mass, bounded.describe()
        warnings = [*warnings, *speed_bound_warnings(described)]
        fields["settings"] = fields["settings"] | {"max_speed": bound.max_speed}
        fields["details"] = fields.get("details", {}) | {"speed_bound": jsonable(described)}
        if bounded.misfit is not None and fields.get("chi2") is not None:
            chi2, ndof = fields["chi2"] + bounded.misfit, fields["ndof"] + 1
            fields.update(chi2=chi2, ndof=ndof, goodness_of_fit=float(chi2_survival(chi2, ndof)))
    result = Result(
        method,
        mass,
        test,
        detectors=functools.partial(_summaries, experiments, used),
        _significances=functools.partial(significances_of, experiments, interaction.at()),
        **fields,
    )
    suspect = [
        *repeated_detector_warnings(experiments),
        *missed_window_warnings(experiments),
        *speed_warnings(experiments, _mass_for_speeds(result), interaction.at()),
    ]
    if suspect:
        result.details["suspect_input"] = True
    found = [
        *input_warnings(experiments, interaction),
        *interaction_notes(interaction, experiments),
        *warnings,
        *_verdict_warnings(result, interaction),
        *_fast_wimp_warning(result, experiments, interaction),
        *suspect,
    ]
    result.warnings.extend(dict.fromkeys(found))
    return result


def _mass_for_speeds(result: Result) -> float:
    """Speeds are absurdly low only if they are so at the lightest mass that the data favour."""
    if (interval := result.interval(1) or result.interval(2)) is None:
        return result.test.mass_range[0]
    return interval[0] or result.mass


def free_parameter_entry(
    best: float, accepted: Mapping[int, list[Segment]], solutions: list[float]
) -> dict[str, Any]:
    """For `Result.parameters`. Its error is half the width of the 1σ stretch at the best value."""
    stretches = accepted[1] or [(-math.inf, math.inf)]
    low, high = min(stretches, key=lambda ends: max(ends[0] - best, best - ends[1]))
    return {
        "value": best,
        "error": (high - low) / 2 if math.isfinite(high - low) else None,
        "intervals": [{"sigma": sigma, "accepted": ends} for sigma, ends in accepted.items()],
        "solutions": solutions,
    }


def _summaries(
    experiments: Sequence[Experiment], windows: Sequence[Segment]
) -> list[dict[str, Any]]:
    return list(map(_summary, unique_labels(experiments), experiments, windows))


def _summary(label: str, experiment: Experiment, window: Segment) -> dict[str, Any]:
    events, given = experiment.events, len(experiment.energies)
    used = int(np.searchsorted(events, window[1], "right") - np.searchsorted(events, window[0]))
    if isinstance(experiment.observed, Bins):
        used, given = round(experiment.data.total), round(experiment.observed.total)
    return describe_experiment(experiment) | {
        "name": label,
        "composition": experiment.target.composition,
        "window": jsonable(window),
        "energy_unit": experiment.energy_unit,
        "events_used": used,
        "events_cut": given - used,
        "events_sha256": experiment.data.digest,
    }


def _verdict_warnings(result: Result, interaction: Interaction) -> Iterable[str]:
    yield from no_signal_warning(result.significance)
    if is_at_limit(result):
        advice = ": quote the interval" if result.advice.startswith("quote") else ""
        yield (
            f"The best fit lies at the limit of the search, {result.mass:g} GeV. "
            f"It is no measurement{advice}."
        )
    one, two = (result.accepted(sigma) for sigma in REPORTED_SIGMAS)
    if not one:
        usual = interaction.at() == DEFAULT_INTERACTION
        wimp = "elastic spin-independent WIMP" if usual else "WIMP with this interaction"
        yield (
            f"No mass is accepted at {1 if two else 2}σ: at that level no {wimp} explains "
            "these detectors together."
            + " A narrow 2σ interval may then show that tension, and not precision."
            * bool(two)
        )
    elif one[0][0] == 0 or one[-1][1] == math.inf:
        sides = ["below"] * (one[0][0] == 0) + ["above"] * (one[-1][1] == math.inf)
        yield f"The 1σ interval is open: the data do not bound the mass from {' or '.join(sides)}."
    if len(one) > 1:
        yield f"The masses accepted at 1σ form {len(one)} stretches; the interval spans them all."
    if result.compatibility is not None and result.compatibility < POOR_FIT:
        yield (
            f"The detectors are in conflict: at no mass does one halo explain them all with p "
            f"above {result.compatibility:.2g}."
        )
    elif result.goodness_of_fit is not None and result.goodness_of_fit < POOR_FIT:
        yield (
            f"The fit is poor (p = {result.goodness_of_fit:.2g}): the detectors do not look "
            "like one WIMP signal. Check backgrounds, windows and exposures."
        )


def _fast_wimp_warning(
    result: Result, experiments: Sequence[Experiment], interaction: Interaction
) -> Iterable[str]:
    """Say which of the masses to be quoted need WIMPs that the Galaxy cannot hold."""
    if result.settings.get("max_speed") or "halo" in result.settings:
        return
    if not result.advice.startswith("quote"):
        return
    sigma = 1 if result.interval(1) else 2
    low, high = np.clip(result.interval(sigma) or (0, 0), *result.test.mass_range).tolist()
    lightest = result.test.lightest_within(_GALACTIC_SPEED, (low, high))
    if lightest is None:
        lightest = _lightest_by_end_points(experiments, interaction, low, high)
    if lightest <= low:
        return
    start = f"need WIMPs faster than {_GALACTIC_SPEED:g} km/s, which the Galaxy cannot hold"
    remedy = f"Give max_speed={_GALACTIC_SPEED:g} to leave such masses out."
    if lightest <= high:
        yield f"The accepted masses below {format_number(lightest)} GeV {start}. {remedy}"
        return
    needed = _speed_for_same_recoils(experiments, interaction.at(), lightest, high)
    least = f": at least {needed:,.0f} km/s at {format_number(high)} GeV" if needed else ""
    yield f"All masses accepted at {sigma}σ {start}{least}. {remedy}"


def _lightest_by_end_points(
    experiments: Sequence[Experiment], interaction: Interaction, low: float, high: float
) -> float:
    # The speed bound takes longer than a small fit, so it is only made where it could matter.
    for experiment in experiments:
        speeds = typical_speeds(experiment, interaction.at(), low, high)
        if max(speeds) > _GALACTIC_SPEED:
            try:
                return SpeedBound(experiments, interaction, _GALACTIC_SPEED, MASS_RANGE).observed()[
                    0
                ]
            except InputError:
                return math.inf
    return 0.0


def _speed_for_same_recoils(
    experiments: Sequence[Experiment], interaction: Interaction, heavy: float, light: float
) -> float | None:
    """What the light mass needs for the hardest recoils of the heavy one at the Galactic speed."""
    if heavy == math.inf:
        return None
    needed = []
    for experiment in experiments:
        scattering = scattering_in(experiment, interaction)
        hardest = scattering.energies_at(np.array([_GALACTIC_SPEED]), heavy)[1].ravel()
        needed += scattering.speeds(hardest, light).diagonal().tolist()
    least = float(np.min(needed))
    return round(least, -1) if least > _GALACTIC_SPEED else None

"""From a method's test of the mass to a Result, with all that the methods report alike."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from wimpmass._util.jsonable import jsonable
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.inference.checks import input_warnings, interaction_notes
from wimpmass.inference.mass_test import REPORTED_SIGMAS, MassTest
from wimpmass.inference.plausibility import speed_warnings
from wimpmass.inference.result import (
    POOR_FIT,
    Result,
    chi2_survival,
    describe_experiment,
    is_at_limit,
)
from wimpmass.inference.scanning import Segment
from wimpmass.inference.significance import no_signal_warning, significance
from wimpmass.inference.speed_bound import BoundedTest, SpeedBound, speed_bound_warnings
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION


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
    rows = zip(unique_labels(experiments), experiments, used, strict=True)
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
    result = Result(method, mass, test, detectors=[_summary(*row) for row in rows], **fields)
    found = [
        *input_warnings(experiments),
        *interaction_notes(interaction, experiments),
        *warnings,
        *_interval_warnings(result, interaction),
    ]
    found += speed_warnings(experiments, mass, interaction.at())
    result.warnings.extend(dict.fromkeys(found))
    return result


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


def _interval_warnings(result: Result, interaction: Interaction) -> Iterable[str]:
    yield from no_signal_warning(result.significance)
    if is_at_limit(result):
        yield (
            f"The best fit lies at the limit of the search, {result.mass:g} GeV. "
            "It is no measurement: quote the interval."
        )
    one, two = (result.accepted(sigma) for sigma in REPORTED_SIGMAS)
    if not one:
        usual = interaction.at() == DEFAULT_INTERACTION
        wimp = "elastic spin-independent WIMP" if usual else "WIMP with this interaction"
        yield (
            f"No mass is accepted at {1 if two else 2}σ: at that level no {wimp} explains "
            "these detectors together."
        )
    elif one[0][0] == 0 or one[-1][1] == math.inf:
        sides = ["below"] * (one[0][0] == 0) + ["above"] * (one[-1][1] == math.inf)
        yield f"The 1σ interval is open: the data do not bound the mass from {' or '.join(sides)}."
    if len(one) > 1:
        yield f"The masses accepted at 1σ form {len(one)} stretches; the interval spans them all."
    if result.goodness_of_fit is not None and result.goodness_of_fit < POOR_FIT:
        yield (
            f"The fit is poor (p = {result.goodness_of_fit:.2g}): the detectors do not look "
            "like one WIMP signal. Check backgrounds, windows and exposures."
        )

"""The deviate that a typical experiment would give each mass, from the expected spectra."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.methods.conditional import ConditionalCost
from wimpmass.methods.conditional.workspace import TAPERS
from wimpmass.methods.likelihood import expected_deviance
from wimpmass.studies.plan import PlannedFit
from wimpmass.studies.simulation import Scenario

_IDEAL_EVENTS = 20_000


def expected_deviate(scenario: Scenario, fit: PlannedFit) -> Callable[[float], float]:
    """The median signed deviate in σ, as a function of the trial mass."""
    if fit.method == "conditional":
        return _conditional_deviate(scenario, fit)
    assumed = {key: fit.options[key] for key in ("shape_only", "steps")}
    deviance = expected_deviance(
        scenario.detectors, assumed_fn_fp=fit.options["fn_fp"], **assumed, **scenario.wimp
    )
    return lambda mass: math.copysign(math.sqrt(max(deviance(mass), 0.0)), mass - scenario.mass)


def _conditional_deviate(scenario: Scenario, fit: PlannedFit) -> Callable[[float], float]:
    """χ² grows in proportion to the exposure, so a large sample without noise can be scaled."""
    spectra = scenario.spectra()
    expected = sum(float(np.trapezoid(rates, energies)) for energies, rates in spectra)
    if not expected > 0:
        return lambda mass: math.nan
    boost = _IDEAL_EVENTS / expected
    detectors = zip(scenario.detectors, spectra, strict=True)
    usual_taper = TAPERS["gaussian" if scenario.is_uncertain else fit.options["calibration"]]
    options: dict[str, Any] = fit.options | {
        "calibration": "gaussian",
        "taper": fit.options["taper"] or usual_taper,
    }
    if options["fn_fp"] == "free":
        options |= {"fn_fp": 1.0, "shape_only": True}
    cost = _BoostedCost(
        [_without_noise(d, q, rates, boost) for d, (q, rates) in detectors], **options
    )
    cost.boost = boost

    def deviate(mass: float) -> float:
        nominal = cost.deviate(mass, cost.nuisance_starts) / math.sqrt(boost)
        if not cost.nuisances or math.isnan(nominal):
            return nominal
        return math.copysign(math.sqrt(cost.profile(mass)[0]), nominal)

    return deviate


class _BoostedCost(ConditionalCost):
    """The cost of a sample `boost` times too large, scaled back. The constraints are not scaled."""

    boost: float

    def evaluate(self, mass: float, nuisances: Floats) -> float:
        return self.deviate(mass, nuisances) ** 2 / self.boost + self.constraint_chi2(nuisances)


def _without_noise(
    detector: Experiment, energies: Floats, rates: Floats, boost: float
) -> Experiment:
    """The detector with `boost` times its exposure, and events at the quantiles of its spectrum."""
    cumulative = boost * np.append(0.0, np.cumsum(np.diff(energies) * (rates[1:] + rates[:-1]) / 2))
    count = round(cumulative[-1])
    spacing = cumulative[-1] / count if count else 1.0
    return detector.replace(
        energies=np.interp((np.arange(count) + 0.5) * spacing, cumulative, energies),
        exposure=(detector.exposure or 0.0) * boost / spacing,
    )

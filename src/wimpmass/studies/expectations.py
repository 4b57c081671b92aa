"""What a plan of one mass and one method can expect, at its own exposure or at any other."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from wimpmass._util.memo import remembered
from wimpmass.detector.background import DerivedBackground
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.spectra import expected_spectrum, signal_rate
from wimpmass.inference.scanning import Segment, check_mass_range, invert, mass_grid
from wimpmass.inference.significance import binned_significance, has_backgrounds
from wimpmass.inference.speed_bound import SpeedBound, within_bound
from wimpmass.methods.checked import expected_choice
from wimpmass.methods.choice import METHODS
from wimpmass.model.binned import background_cells
from wimpmass.model.sample import bin_sample
from wimpmass.studies.plan import StudyPlan
from wimpmass.studies.simulation import Scenario

_SMALLEST_FACTOR, _LARGEST_FACTOR = 1e-12, 1e6
_MOST_SIGNAL_EVENTS = 1e6  # about as far as the coverage for real detectors has been tested
_SCAN_POINTS = 25


@remembered(id)
def expected_method(plan: StudyPlan) -> str:
    """The plan's method; for "auto", the one that its expected counts would get."""
    fit = plan.fits(plan.masses[0])[0]
    if fit.method != "auto":
        return fit.method
    scenario = Scenario(plan, plan.masses[0])
    return expected_choice(scenario.detectors, scenario.wimp, fit.options)


def expected_intervals(plan: StudyPlan, sigmas: Sequence[int]) -> list[Segment]:
    """The median intervals. Both ends are NaN if no mass is accepted."""
    mass = plan.masses[0]
    fit, method, scenario = plan.fits(mass)[0], METHODS[expected_method(plan)], Scenario(plan, mass)
    assert method.forecast is not None
    deviate = method.forecast(scenario.detectors, scenario.wimp, fit.options)
    limits = check_mass_range(fit.options["mass_range"])
    masses = np.union1d(mass_grid(plan.experiments, limits, _SCAN_POINTS), np.clip(mass, *limits))
    values = np.array([deviate(trial) for trial in masses])
    accepted = [invert(deviate, masses, values, sigma) for sigma in sigmas]
    if fit.options.get("max_speed") is not None and not method.bounds_speed:
        spectra = scenario.spectra()
        reach = max(spectrum.energies[-1] for spectrum in spectra)
        allowed = SpeedBound.of_options(scenario.detectors, fit.options, reach).expected(spectra)
        accepted = [within_bound(segments, allowed) for segments in accepted]
    return [(found[0][0], found[-1][1]) if found else (math.nan, math.nan) for found in accepted]


def precision_of(interval: Segment) -> float:
    return math.sqrt(interval[1] / interval[0]) - 1 if interval[0] > 0 else math.inf


def expected_precision(plan: StudyPlan) -> float:
    return precision_of(expected_intervals(plan, [1])[0])


def expected_signals(plan: StudyPlan) -> list[float]:
    """Each detector's signal events, in the plan's order."""
    wimp = plan.wimp(plan.masses[0])
    return [(e.exposure or 0.0) * signal_rate(e, wimp) for e in plan.experiments]


def expected_significance(plan: StudyPlan) -> float | None:
    """`Result.significance` of data that equal their expectation; None without backgrounds."""
    if not has_backgrounds(plan.experiments):
        return None
    scenario, options = Scenario(plan, plan.masses[0]), plan.fits(plan.masses[0])[0].options
    detectors, assumed = scenario.detectors, options["interaction"].at()
    signals = [
        expected_spectrum(e, scenario.wimp, backgrounds=np.zeros(len(e.background)))
        for e in detectors
    ]
    binned = background_cells(detectors, assumed, max(signal.energies[-1] for signal in signals))
    # The test's own backgrounds, so that no error of a quadrature can pass for a signal.
    counts = np.diff(binned.tables.backgrounds[0]) + binned.asimov(signals)
    sample = bin_sample(binned.tables, counts)
    return binned_significance(binned, sample, assumed, options["shape_only"])


def scaled(plan: StudyPlan, factor: float) -> StudyPlan:
    """The plan with every exposure and every background this many times larger."""

    def grown(experiment: Experiment) -> Experiment:
        backgrounds = [
            b
            if isinstance(b, DerivedBackground)
            else dataclasses.replace(
                b, expected=b.expected * factor, uncertainty=b.uncertainty * factor
            )
            for b in experiment.background
        ]
        exposure = (experiment.exposure or 0.0) * factor
        return experiment.replace(exposure=exposure, background=backgrounds)

    return plan.replace(experiments=[grown(experiment) for experiment in plan.experiments])


def largest_factor(plan: StudyPlan) -> float:
    """The factor on the exposures up to which the intervals are forecast."""
    signal = 0.0 if METHODS[plan.methods[0]].ideal else sum(expected_signals(plan))
    factor = _MOST_SIGNAL_EVENTS / max(signal, _MOST_SIGNAL_EVENTS / _LARGEST_FACTOR)
    return max(float(f"{factor:.1g}"), 1.0)


def exposure_factor(
    plan: StudyPlan, share_of_goal: Callable[[StudyPlan], float], largest: float = _LARGEST_FACTOR
) -> float:
    """The factor on the exposures, to 1%, at which a share that grows with them reaches 1.

    It is infinite if the `largest` would not do.
    """
    from scipy.optimize import brentq

    @functools.cache
    def excess(decades: float) -> float:
        return math.log(min(max(share_of_goal(scaled(plan, 10**decades)), 1e-2), 1e2))

    near, is_short = 0.0, excess(0.0) < 0
    last = math.log10(largest if is_short else _SMALLEST_FACTOR)
    while near != last:
        far = min(near + 1, last) if is_short else max(near - 1, last)
        if (excess(far) < 0) != is_short:
            return float(10 ** brentq(excess, near, far, xtol=0.004))
        near = far
    return math.inf if is_short else _SMALLEST_FACTOR

"""The likelihood fits: for any halo, and for an assumed one."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wimpmass._util.arguments import check_choice, check_integer, check_seed
from wimpmass._util.jsonable import jsonable
from wimpmass._util.progress import reporting_progress
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.spectra import Spectrum
from wimpmass.inference.mass_test import MassTest
from wimpmass.inference.minos import ProfileTest
from wimpmass.inference.result import POOR_FIT, Result, chi2_survival
from wimpmass.inference.result_builder import build_result
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.methods.likelihood import basis, diagnostics
from wimpmass.methods.likelihood.calibration import ToyTest
from wimpmass.methods.likelihood.cost import LikelihoodCost
from wimpmass.methods.likelihood.extended import ExtendedCost
from wimpmass.methods.likelihood.fitted import Fitted
from wimpmass.methods.likelihood.fixed_halo import FixedHaloCost
from wimpmass.methods.likelihood.region import fit_cross_section
from wimpmass.physics.halo_models import HaloLike
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction

CALIBRATIONS = ("gaussian", "toys")
SCAN_POINTS = 25
_CHANCE_GAIN = 1e-3  # the p-value below which more steps count as needed


class _BestFit(NamedTuple):
    cost: ExtendedCost
    profile: ProfileTest
    model: Fitted
    spectra: list[Spectrum]
    chi2: float
    ndof: int

    @classmethod
    def of(cls, cost: ExtendedCost) -> _BestFit:
        with reporting_progress("Likelihood fit"):
            profile = ProfileTest(cost, scan_points=SCAN_POINTS)
        model = cost.fitted(profile.mass, profile.nuisances)
        # Bins of many events call for an accurate expectation, and cost no time elsewhere.
        spectra = model.spectra(every=1 if any(own.is_binned for own in cost.terms) else 8)
        return cls(
            cost, profile, model, spectra, *diagnostics.binned_deviance(cost, model, spectra)
        )

    @property
    def goodness_of_fit(self) -> float | None:
        return float(chi2_survival(self.chi2, self.ndof)) if self.ndof > 0 else None


def fit_likelihood(
    experiments: Iterable[Experiment],
    *,
    calibration: str = "gaussian",
    calibration_toys: int = 300,
    seed: int = 0,
    fn_fp: float | str = 1.0,
    interaction: Interaction | None = None,
    shape_only: bool = False,
    steps: int | None = None,
    refinement: int = 1,
    mass_range: Segment = MASS_RANGE,
    max_speed: float | None = None,
) -> Result:
    """The mass for any halo, from the profile of `LikelihoodCost`.

    Args:
        experiments: two or more, with different targets.
        calibration: "gaussian" puts the nσ ends where the profile has risen by n². "toys" finds
            those levels from toys of the fitted halo, at each of five masses.
        calibration_toys, seed: the number of those toys at each mass, and their seed.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. One number of
            it may be "free".
        shape_only: ignore the exposures, as the fit does anyway if one is missing.
        steps: the number of smooth steps that η is made of. If it is not given, the usual number
            is doubled where it cannot follow the spectra.
        refinement: make all numerical grids this many times finer, as a check.
        mass_range: the least and the greatest mass in GeV that are searched.
        max_speed: assume that no WIMP is faster, in km/s in the laboratory.

    Returns:
        A Result with the nuisance parameters, a goodness of fit, and the significance.
    """
    check_choice("calibration of the likelihood", calibration, CALIBRATIONS)
    toys = check_integer("calibration_toys", calibration_toys, at_least=50, at_most=1_000_000)
    seed = check_seed(seed)
    options: dict[str, Any] = {
        "shape_only": shape_only,
        "steps": steps,
        "refinement": refinement,
        "mass_range": mass_range,
    }
    make_cost: Callable[..., LikelihoodCost] = functools.partial(
        LikelihoodCost,
        log=True,
        profile_backgrounds=True,
        interaction=resolve_interaction(interaction, fn_fp),
        **options,
    )
    cost = make_cost(experiments)
    best, count = _BestFit.of(cost), cost.steps
    details, warnings = {}, list(cost.warnings)
    if steps is None:
        best, count = _sharpened(best, count, make_cost)
    if count > cost.steps:
        make_cost = functools.partial(make_cost, steps=count)
        warnings.append(
            f"The usual {cost.steps} steps could not follow the spectra, so {count} are used: the "
            "halo has a sharp feature, or some events are not WIMPs."
        )
    warnings += diagnostics.few_bins_warning(best.cost, count)
    settings = {"calibration": calibration, **options, "steps": count}
    test: MassTest = best.profile
    if calibration == "toys":
        test = calibrated = ToyTest(best.profile, best.cost, make_cost, toys, seed)
        settings |= {"calibration_toys": toys, "seed": seed}
        details["calibration"] = calibrated.describe()
        if failed := calibrated.failed.sum():
            warnings.append(f"{failed} of the calibration's toys had no events or no fit.")
        warnings.append(calibrated.caveat)
    else:
        warnings += diagnostics.coverage_warnings(best.cost, best.model)
    return _result("likelihood", best, test, settings, details, warnings, max_speed)


def _sharpened(
    best: _BestFit, steps: int, make_cost: Callable[..., LikelihoodCost]
) -> tuple[_BestFit, int]:
    """Double the steps for as long as the fit is poor and gains far more than chance would give."""
    while steps < basis.MOST_STEPS and (p := best.goodness_of_fit) is not None and p < POOR_FIT:
        more = min(2 * steps, basis.MOST_STEPS)
        finer = _BestFit.of(make_cost(best.cost.experiments, steps=more))
        gain = max(best.profile.minimum - finer.profile.minimum, 0.0)
        # Of steps that the data do not need, about half stay at zero.
        if chi2_survival(gain, (more - steps) / 2) > _CHANCE_GAIN:
            break
        best, steps = finer, more
    return best, steps


def fit_fixed_halo(
    experiments: Iterable[Experiment],
    *,
    halo: HaloLike = "shm",
    fn_fp: float | str = 1.0,
    interaction: Interaction | None = None,
    shape_only: bool = False,
    mass_range: Segment = MASS_RANGE,
) -> Result:
    """The mass and the cross section if the halo is the given one.

    Args:
        experiments: one or more.
        halo: as `make_halo` takes it. Its density sets the scale of the cross section.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. One number of
            it may be "free".
        shape_only: ignore the exposures, as the fit does anyway if one is missing.
        mass_range: the least and the greatest mass in GeV that are searched.

    Returns:
        A Result. With exposures, its `cross_section` has an interval and a joint region with the
        mass.

    Example:
        >>> germanium = wm.Experiment("Ge", [6.1, 9.4, 21.0], q_min=5, q_max=50, exposure=1e4)
        >>> section = wm.fit_fixed_halo([germanium]).cross_section
        >>> section.interval(1)[0] < section.value < section.interval(1)[1]
        True
    """
    options: dict[str, Any] = {"shape_only": shape_only, "mass_range": mass_range}
    cost = FixedHaloCost(
        experiments,
        halo=halo,
        interaction=resolve_interaction(interaction, fn_fp),
        log=True,
        profile_backgrounds=True,
        **options,
    )
    best = _BestFit.of(cost)
    settings = {"halo": halo if isinstance(halo, str) else repr(cost.halo), **options}
    details = {} if cost.shape_only else {"cross_section": best.model.cross_section}
    warnings = ["This fit assumes the halo. If the real one differs, its intervals do not hold."]
    if (name := cost.interaction.free_name) and not cost.shape_only:
        warnings.append(
            f"The cross section's region follows the best solution for {name} at each mass. "
            "Another solution may allow other cross sections."
        )
    result = _result("fixed-halo", best, best.profile, settings, details, warnings)
    if cost.shape_only:
        return result
    region = functools.partial(fit_cross_section, cost, best.profile)
    return dataclasses.replace(result, _cross_section=region)


def _result(
    method: str,
    best: _BestFit,
    test: MassTest,
    settings: dict[str, Any],
    details: dict[str, Any],
    warnings: Sequence[str],
    max_speed: float | None = None,
) -> Result:
    cost, profile, model, spectra, chi2, ndof = best
    signals = dict(zip(cost.labels, model.signals.tolist(), strict=True))
    return build_result(
        method,
        profile.mass,
        test,
        cost.experiments,
        interaction=cost.interaction,
        max_speed=max_speed,
        warnings=[*warnings, *diagnostics.model_warnings(cost, model)],
        settings=jsonable(settings | cost.interaction.settings() | {"shape_only": cost.shape_only}),
        panels=(model.panel(spectra), diagnostics.eta_panel(cost, model, spectra)),
        chi2=chi2 if ndof > 0 else None,
        ndof=ndof if ndof > 0 else None,
        goodness_of_fit=best.goodness_of_fit,
        parameters=_parameters(cost, model),
        details={"signal_events": signals, **details},
    )


def _parameters(cost: ExtendedCost, model: Fitted) -> dict[str, dict[str, Any]]:
    """The nuisance parameters with HESSE errors, also the backgrounds that were fitted inside."""
    if not model.values:
        return {}
    named = cost.with_named_backgrounds()
    minuit = named.minuit(model.mass, np.array([model.values[n.name] for n in named.nuisances]))
    minuit.hesse()
    # A parabola says nothing about a background that the fit has pushed to zero.
    vanished = [n.name for n in cost.pool.backgrounds if model.values[n.name] <= n.limits[0]]
    return {
        name: {
            "value": float(value),
            "error": minuit.errors[name] if minuit.accurate and name not in vanished else None,
        }
        for name, value in model.values.items()
    }

"""The conditional method from events to a Result: the test of every mass, and what it reports."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.checks import no_events_error, require_ideal
from wimpmass.inference.cost import in_canonical_order
from wimpmass.inference.ideal_detectors import natural_element_warnings
from wimpmass.inference.inversion import Scan, mass_at
from wimpmass.inference.mass_test import MassTest
from wimpmass.inference.panels import Panel, spectra_panel
from wimpmass.inference.result import Result, chi2_survival
from wimpmass.inference.result_builder import build_result
from wimpmass.inference.scanning import MASS_RANGE, Segment, invert, invert_scan, pair_up
from wimpmass.methods.conditional import agreement, couplings, workspace
from wimpmass.methods.conditional.cost import ConditionalCost
from wimpmass.methods.conditional.kernels.deviate import deviate_at
from wimpmass.methods.conditional.kernels.estimate import ScreenedScan, estimate_mass, settle
from wimpmass.methods.conditional.kernels.p_value import GAUSSIAN_ERROR, ROUTES
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction

# Below this many events that either detector could have seen, χ² is no longer Gaussian.
_FEW_SHARED_EVENTS = 30
_REGION_MASSES = 48


class ConditionalTest(MassTest):
    """Accepts the masses whose p-value is high enough, with any nuisance parameters nominal.

    `mass` is NaN if no mass can be tested.
    """

    def __init__(self, cost: ConditionalCost) -> None:
        self.cost, self.mass_range = cost, cost.mass_range
        test = cost.test_at(cost.nuisance_starts)
        self._scan = workspace.new_scan(cost.axis, cost.options)
        estimate = estimate_mass(test, self._scan)
        self.mass = float(np.clip(estimate.mass, *self.mass_range))
        self.routes = {name for route, name in enumerate(ROUTES) if estimate.routes >> route & 1}

    @property
    def scanned_masses(self) -> np.ndarray:
        return np.asarray(np.clip(mass_at(self.cost.axis, self._scan.grid), *self.mass_range))

    @property
    def untested(self) -> list[Segment]:
        """The segments of the scan at which the test cannot be made."""
        if not (blind := np.isnan(self._scan.values)).any():
            return []
        changes = np.flatnonzero(np.diff(blind, prepend=False, append=False))
        changes[1::2] -= 1
        return pair_up(self.scanned_masses[changes])

    def deviate(self, mass: float) -> float:
        return self.cost.deviate(mass, self.cost.nuisance_starts)

    def accepted(self, sigma: float) -> list[Segment]:
        # The kernel writes into its workspace, and threads may share a result.
        test = self.cost.test_at(self.cost.nuisance_starts)
        screened = self._scan
        if sigma not in (1, 2):  # `estimate_mass` has settled these
            screened = ScreenedScan(*map(np.copy, screened))
            settle(test, screened, sigma)
        scan = Scan(screened.grid, screened.values)
        return invert_scan(deviate_at, (test, test.exact), test.axis, scan, sigma)


class ProfiledTest(ConditionalTest):
    """The same with MIGRAD minimising over the nuisance parameters at each mass."""

    def __init__(self, cost: ConditionalCost) -> None:
        super().__init__(cost)
        if not math.isnan(self.mass):
            self._scanned_z = np.array([self.deviate(mass) for mass in self.scanned_masses])

    def deviate(self, mass: float) -> float:
        nominal = super().deviate(mass)
        if math.isnan(nominal):
            return nominal
        return math.copysign(math.sqrt(min(self.cost.profile(mass)[0], nominal**2)), nominal)

    def accepted(self, sigma: float) -> list[Segment]:
        return invert(self.deviate, self.scanned_masses, self._scanned_z, sigma)


def fit_conditional(
    experiments: Iterable[Experiment],
    *,
    calibration: str = "exact",
    shape_only: bool = False,
    fn_fp: float | str = 1.0,
    interaction: Interaction | None = None,
    taper: float | None = None,
    seed: int = 0,
    mass_range: Segment = MASS_RANGE,
    max_speed: float | None = None,
) -> Result:
    """The mass for any halo, from ideal detectors: all masses that `ConditionalCost` accepts.

    Args:
        experiments: two or more ideal detectors, with different targets.
        calibration: "exact" p-values, which hold for any number of events, or "gaussian" ones.
        shape_only: ignore the exposures, as the fit does anyway if one is missing.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. A ratio of
            couplings may be "free".
        taper: over what fraction of its speed a window's edge is faded out. By default 0.05 with
            the exact calibration, and 0.1 with the Gaussian one.
        seed: for the rare exact p-values that need resampling.
        mass_range: the least and the greatest mass in GeV that are searched.
        max_speed: assume that no WIMP is faster, in km/s in the laboratory.

    Returns:
        A Result with a goodness of fit, and with any uncertain exposures and energy scales.
    """
    ordered = in_canonical_order(experiments)
    require_ideal(ordered, "conditional")
    interaction = resolve_interaction(interaction, fn_fp)
    options = workspace.check_options(ordered, calibration, shape_only, interaction, taper, seed)
    if workspace.factors_that_matter(ordered, options.shape_only):
        calibration = "gaussian"
    settings: dict[str, Any] = {
        "calibration": calibration,
        "shape_only": options.shape_only,
        "taper": taper,
        "seed": seed,
        "mass_range": mass_range,
    }
    cost = ConditionalCost(ordered, log=True, interaction=interaction.at(), **settings)
    _require_events(ordered)
    test = ProfiledTest(cost) if cost.nuisances else ConditionalTest(cost)
    if math.isnan(test.mass):
        raise InputError(
            "The data cannot test any mass: at none do the windows share speeds at which there "
            "are events. Widen the windows."
        )
    nuisances = cost.profile(test.mass)[1] if cost.nuisances else cost.nuisance_starts
    labelled = cost.labels_at(test.mass, nuisances)
    shared, ladder = agreement.shared_speeds(labelled, test.mass)
    chi2, ndof = agreement.label_chi2(labelled, test.mass, shared, ladder)
    result = build_result(
        "conditional",
        test.mass,
        test,
        ordered,
        interaction=interaction,
        max_speed=max_speed,
        warnings=[*_warnings(test, shared, max_speed), *natural_element_warnings(ordered)],
        settings=settings | interaction.settings() | {"taper": cost.options.taper},
        panels=functools.partial(_panels, cost, test.mass, nuisances),
        chi2=chi2 if ndof else None,
        ndof=ndof or None,
        goodness_of_fit=float(chi2_survival(chi2, ndof)) if ndof else None,
        parameters=_parameters(cost, test.mass, nuisances),
        details={"events_in_overlap": shared, "calibration_routes": sorted(test.routes)},
    )
    if interaction.is_free:
        _add_coupling(result, cost, interaction)
    return result


def _panels(cost: ConditionalCost, mass: float, nuisances: Floats) -> tuple[Panel, Panel]:
    return spectra_panel(cost.experiments, cost.labels), cost.comparison(mass, nuisances)


def _parameters(cost: ConditionalCost, mass: float, values: Floats) -> dict[str, dict[str, Any]]:
    """Each nuisance parameter's value and HESSE error, which is None if that fails."""
    if not cost.nuisances:
        return {}
    minuit = cost.minuit(mass, values)
    low, high = cost.mass_range
    minuit.fixed[0] = not low * 1.001 < mass < high / 1.001  # at a limit it has no curvature
    minuit.hesse()
    return {
        name: {"value": float(value), "error": minuit.errors[name] if minuit.accurate else None}
        for name, value in zip(cost.nuisances.names, values, strict=True)
    }


def _require_events(experiments: Sequence[Experiment]) -> None:
    """A detector may have seen nothing if two other targets did, but not have all events cut."""
    seen = {e.target.nuclei for e in experiments if len(e.events)}
    for experiment in experiments:
        if len(experiment.events) == 0 and (len(seen) < 2 or len(experiment.energies)):
            raise no_events_error(experiment)


def _add_coupling(result: Result, cost: ConditionalCost, interaction: Interaction) -> None:
    masses = np.union1d(np.geomspace(*result.mass_span, _REGION_MASSES), [result.mass])
    test = cost.test_at(cost.nuisance_starts)
    ratio, region = couplings.fit_coupling(test, masses, cost.experiments, interaction)
    result.parameters[interaction.free_name], result.details["coupling_region"] = ratio, region
    result.warnings.append(
        "The mass comes from the shapes alone. The ratio comes from the counts, in the Gaussian "
        "approximation and at nominal exposures and energy scales; it may have two solutions."
    )


def _warnings(test: ConditionalTest, shared: int, max_speed: float | None) -> Iterator[str]:
    cost = test.cost
    unless = "" if max_speed is None else ", unless the bound on the speed rules them out"
    for low, high in test.untested:
        masses = f"from {low:.3g} to {high:.3g}" if low < high else f"near {low:.3g}"
        yield (
            f"The data cannot test masses {masses} GeV: there the windows share no speeds at "
            f"which there are events. These masses count as accepted{unless}."
        )
    if cost.nuisances:
        yield (
            "With an uncertain exposure or energy scale the interval is approximate: "
            "it is profiled, and uses the Gaussian calibration."
        )
    if not cost.options.exact and shared < _FEW_SHARED_EVENTS:
        remedy = (
            "The exact one needs exposures and energy scales without uncertainties."
            if cost.nuisances
            else 'Prefer calibration="exact".'
        )
        yield (
            f"Only {shared} events lie at speeds that the detectors share, so the Gaussian "
            f"calibration may under-cover. {remedy}"
        )
    if "gaussian limit" in test.routes:
        bound = "of the order of" if cost.options.shape_only else "provably below"
        yield (
            "With this many events the Gaussian limit stands in for the exact distribution. "
            f"The error of a p-value is {bound} {GAUSSIAN_ERROR} (Berry–Esseen)."
        )

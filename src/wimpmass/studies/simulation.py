"""Toy experiments."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_flag, check_integer
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.response import Response
from wimpmass.detector.sampling import EventSource, VaryingSource
from wimpmass.detector.spectra import Spectrum, expected_spectrum
from wimpmass.detector.unquenching import as_measured, in_recoil_energy
from wimpmass.inference.checks import as_experiments, canonical_order
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.nuclei import Target, parse_target
from wimpmass.studies.expected_data import with_expected_counts
from wimpmass.studies.plan import MAX_TOY_FITS, StudyPlan, as_plan


class Scenario:
    """The toys of a plan at one true mass. The detectors are in canonical order.

    Clean quenched detectors are in recoil energy, as every fit would put them.
    """

    def __init__(self, plan: StudyPlan, mass: float) -> None:
        given = [in_recoil_energy(detector) for detector in plan.detectors(mass)]
        self.order = canonical_order(given)
        self.detectors = [given[index] for index in self.order]
        self.mass, self.seed = mass, plan.seed
        self.wimp = plan.wimp(mass)

    def spectra(self) -> list[Spectrum]:
        """Each detector's expected events per keV of measured energy, signal and background."""
        return [expected_spectrum(detector, self.wimp) for detector in self.detectors]

    def source(self) -> EventSource:
        """Declared uncertainties are real: each toy has its own true conditions."""
        if np.isfinite(Nuisances(self.detectors).widths).any():
            return VaryingSource(self.detectors, self.wimp)
        return EventSource(self.spectra())

    def toy(self, source: EventSource, index: int) -> list[Experiment]:
        drawn = zip(self.detectors, source.draw(self.seed, index), strict=True)
        return [detector.replace(energies=energies) for detector, energies in drawn]


def simulate(
    plan: StudyPlan | Iterable[Experiment], *, toy: int = 0, asimov: bool = False, **settings: Any
) -> list[Experiment]:
    """One simulated data set, ready for `fit`: the toy of this number in a study of the plan.

    Declared uncertainties are real: the toy's true exposure, energy scale and backgrounds are
    drawn.

    Args:
        plan: a `StudyPlan` with one mass, or the planned detectors.
        toy: the toy's number, from 0.
        asimov: give the expected counts instead, with all conditions as declared: in the bins of a
            detector that has some, and else in narrow ones.
        settings: the arguments of `StudyPlan`, such as `mass=50`; or changes to the plan.

    Returns:
        The detectors in their given order, each with its exposure and its measured energies.

    Example:
        >>> planned = [wm.Experiment(target, q_min=0, q_max=100) for target in ("Si", "Ge")]
        >>> si, ge = wm.simulate(planned, mass=50, expected_events=400, seed=1)
        >>> 320 < len(ge.events) < 480
        True
    """
    source = plan if isinstance(plan, StudyPlan) else as_experiments(plan)
    planned = as_plan(source, settings)
    if len(planned.masses) > 1:
        raise InputError(f"The plan has {len(planned.masses)} masses. Choose one with `mass`.")
    index = check_integer("toy", toy, at_least=0, at_most=MAX_TOY_FITS)
    if check_flag("asimov", asimov):
        wimp = planned.wimp(planned.masses[0])
        binned = planned.experiments if isinstance(source, StudyPlan) else source
        pairs = zip(planned.detectors(wimp.mass), binned, strict=True)
        return [with_expected_counts(detector, wimp, given.data) for detector, given in pairs]
    scenario = Scenario(planned, planned.masses[0])
    experiments = scenario.toy(scenario.source(), index)
    places = zip(np.argsort(scenario.order), planned.detectors(scenario.mass), strict=True)
    return [as_measured(experiments[place], given) for place, given in places]


def idealised(experiment: Experiment, interaction: Interaction) -> Experiment:
    """The detector as a method for ideal ones would see it, to measure the bias that follows.

    Backgrounds and resolution are forgotten, and a compound becomes its dominant element.
    """
    if experiment.energy_maps:
        raise InputError(
            f"{experiment.name} has {' and '.join(experiment.complications)}, and does not measure "
            'recoil energies. No method for ideal detectors can fit it. Use "score".'
        )
    target = experiment.target
    changes: dict[str, Any] = {
        "background": None,
        "resolution": None,
        "resolution_uncertainty": 0.0,
    }
    if experiment.efficiency_band is not None:
        changes["efficiency_uncertainty"] = 0.0
    if target.is_compound:
        scattering = Response(experiment, interaction).scattering
        rates = (scattering.fractions * scattering.weights(np.ones(1), 1.0)[0])[:, 0]
        symbols = np.array([nucleus.element for nucleus in scattering.nuclei])
        element = max(target.elements, key=lambda symbol: rates[symbols == symbol].sum())
        changes["target"] = _element_of(target, element)
        changes["exposure"] = (experiment.exposure or 0.0) * target.composition[element]
        for key in ("efficiency", "measured_efficiency", "form_factor"):
            if isinstance(given := getattr(experiment, key), dict):
                changes[key] = given[element]
    return experiment.replace(**changes)


def _element_of(compound: Target, element: str) -> Target:
    """One element with the isotopes that it has in the compound, which may be enriched."""
    pairs = zip(compound.nuclei, compound.mass_fractions, strict=True)
    own = {n: share / compound.composition[element] for n, share in pairs if n.element == element}
    natural = parse_target(element)
    if tuple(own) == natural.nuclei and np.allclose([*own.values()], natural.mass_fractions):
        return natural  # to the last bit, so that it counts as the same target as another's
    return Target(element, tuple(own), tuple(own.values()))

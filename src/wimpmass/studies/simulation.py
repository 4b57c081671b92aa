"""Toy experiments."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_integer
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.background import Background
from wimpmass.detector.backgrounds import background_spectrum
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.grids import spectrum_grid
from wimpmass.detector.response import signal_spectrum
from wimpmass.detector.sampling import EventSource
from wimpmass.inference.checks import canonical_order
from wimpmass.studies.plan import MAX_TOY_FITS, StudyPlan, as_plan


class Scenario:
    """The toys of a plan at one true mass. The detectors are in canonical order."""

    def __init__(self, plan: StudyPlan, mass: float) -> None:
        given = plan.detectors(mass)
        self.order = canonical_order(given)
        self.detectors = [given[index] for index in self.order]
        self.mass, self.seed = mass, plan.seed
        self.wimp: dict[str, Any] = {
            "mass": mass,
            "halo": plan.halo,
            "cross_section": plan.cross_section,
            "fn_fp": plan.fn_fp,
        }

    @property
    def is_uncertain(self) -> bool:
        """Whether each toy has its own true exposures, energy scales or background counts."""
        return any(
            e.exposure_uncertainty
            or e.energy_scale_uncertainty
            or any(0 < background.uncertainty < math.inf for background in e.background)
            for e in self.detectors
        )

    def spectra(self) -> list[tuple[Floats, Floats]]:
        """Each detector's expected events per keV of measured energy, signal and background."""
        return [self._spectrum(detector, 1.0) for detector in self.detectors]

    def _spectrum(self, detector: Experiment, energy_scale: float) -> tuple[Floats, Floats]:
        energies = spectrum_grid(detector, mass=self.mass, halo=self.wimp["halo"])
        if energy_scale != 1:  # the spectrum's corners and its end move with the scale
            moved = np.clip(energies * energy_scale, detector.q_min, detector.q_max)
            energies = np.union1d(energies, moved)
        signal = signal_spectrum(detector, energies, energy_scale=energy_scale, **self.wimp)
        rates = (detector.exposure or 0.0) * signal
        return energies, rates + background_spectrum(detector, energies)

    def source(self, toy: int = 0) -> EventSource:
        """The source of a toy's events. It is the same for all toys unless `is_uncertain`."""
        if not self.is_uncertain:
            return EventSource(self.spectra())
        generator = np.random.default_rng([self.seed, toy])
        return EventSource([self._varied(detector, generator) for detector in self.detectors])

    def _varied(
        self, detector: Experiment, generator: np.random.Generator
    ) -> tuple[Floats, Floats]:
        widths = [detector.exposure_uncertainty, detector.energy_scale_uncertainty]
        exposure, energy_scale = np.maximum(generator.normal(1.0, widths), 0.05)
        actual = detector.replace(
            exposure=(detector.exposure or 0.0) * exposure,
            background=[_varied_background(b, generator) for b in detector.background],
        )
        return self._spectrum(actual, energy_scale)

    def toy(self, source: EventSource, index: int) -> list[Experiment]:
        drawn = zip(self.detectors, source.draw(self.seed, index), strict=True)
        return [detector.replace(energies=energies) for detector, energies in drawn]


def _varied_background(background: Background, generator: np.random.Generator) -> Background:
    if not 0 < background.uncertainty < math.inf:
        return background
    actual = max(generator.normal(background.expected, background.uncertainty), 0.0)
    return dataclasses.replace(background, expected=actual)


def simulate(
    plan: StudyPlan | Iterable[Experiment], *, toy: int = 0, **settings: Any
) -> list[Experiment]:
    """One simulated data set, ready for `fit`: the toy of this number in a study of the plan.

    Give a StudyPlan, or the experiments and then its arguments, such as `mass=50`. Declared
    uncertainties are real: the toy's true exposure, energy scale and backgrounds are drawn.
    """
    planned = as_plan(plan, settings)
    if len(planned.masses) > 1:
        raise InputError(f"The plan has {len(planned.masses)} masses. Choose one with `mass`.")
    index = check_integer("toy", toy, at_least=0, at_most=MAX_TOY_FITS)
    scenario = Scenario(planned, planned.masses[0])
    experiments = scenario.toy(scenario.source(index), index)
    return [experiments[place] for place in np.argsort(scenario.order)]


def idealised(experiment: Experiment) -> Experiment:
    """The detector as a method for ideal ones would see it, to measure the bias that follows.

    Backgrounds and resolution are forgotten, and a compound becomes its dominant element.
    """
    target = experiment.target
    changes: dict[str, Any] = {"background": None, "resolution": None}
    if target.is_compound:
        shares = dict.fromkeys(target.elements, 0.0)
        for nucleus, fraction in zip(target.nuclei, target.mass_fractions, strict=True):
            shares[nucleus.element] += fraction
        squares = {nucleus.element: nucleus.mass_number**2 for nucleus in target.nuclei}
        element = max(shares, key=lambda symbol: shares[symbol] * squares[symbol])
        changes |= {"target": element, "exposure": (experiment.exposure or 0.0) * shares[element]}
        for key in ("efficiency", "measured_efficiency"):
            if isinstance(by_element := getattr(experiment, key), dict):
                changes[key] = by_element[element]
    return experiment.replace(**changes)

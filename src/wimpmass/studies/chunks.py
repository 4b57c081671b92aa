"""The unit of a study's work: all its fits on some consecutive toys of one mass."""

from __future__ import annotations

from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.sampling import EventSource
from wimpmass.inference.checks import canonical_order, require_two_targets
from wimpmass.inference.result import Result
from wimpmass.inference.toy_batch import FIELDS, Toys
from wimpmass.methods.choice import METHODS
from wimpmass.methods.conditional.batch import ConditionalBatch
from wimpmass.methods.moments.batch import MomentBatch
from wimpmass.studies.plan import PlannedFit, StudyPlan
from wimpmass.studies.simulation import Scenario, idealised

_BATCHES: dict[str, Any] = {"moments": MomentBatch, "conditional": ConditionalBatch}


class MassPoint:
    """All that a worker needs for one true mass. It pickles, and threads may share it."""

    def __init__(self, plan: StudyPlan, mass: float) -> None:
        scenario = Scenario(plan, mass)
        self.mass, self.seed, self.fits = mass, plan.seed, plan.fits(mass)
        if any(fit.method != "fixed-halo" for fit in self.fits):
            require_two_targets(scenario.detectors)
        self.source = scenario.source()
        ideal = [idealised(detector) for detector in scenario.detectors]
        self._sources = np.array(canonical_order(ideal))
        ordered = [ideal[index] for index in self._sources]
        reach = self.source.highest_energy
        # A batch is built even if it will not run, since that checks its options.
        batches = [
            _BATCHES[fit.method](ordered, reach, fit.options) if fit.method in _BATCHES else None
            for fit in self.fits
        ]
        _check_options([fit for fit in self.fits if fit.method not in _BATCHES], scenario)
        self._batches = [None if scenario.is_uncertain else batch for batch in batches]
        # Compiled fits need only arrays, so a user's functions do not have to be pickled.
        self._scenario = scenario if None in self._batches else None

    @property
    def is_compiled(self) -> bool:
        return self._scenario is None

    def run(self, first: int, count: int) -> Floats:
        """Records of shape (fits, toys, fields) for the toys from number `first` on."""
        records = np.full((len(self.fits), count, len(FIELDS)), np.nan)
        toys = Toys(self.source.spectra, self._sources, self.seed, first, self.mass)
        for batch, of_one_fit in zip(self._batches, records, strict=True):
            if batch is not None:
                batch.run(toys, self.source.most_events, of_one_fit)
        if (scenario := self._scenario) is not None:
            for offset in range(count):
                source = scenario.source(first + offset) if scenario.is_uncertain else self.source
                experiments = scenario.toy(source, first + offset)
                for row, fit in enumerate(self.fits):
                    if self._batches[row] is None:
                        records[row, offset] = _record(fit, experiments, self.mass)
        return records


def _check_options(fits: list[PlannedFit], scenario: Scenario) -> None:
    """Fit one ample toy, so that a bad option is an error and does not pass for failed toys."""
    spectra = scenario.spectra() if fits else []
    areas = [np.trapezoid(rates, energies) for energies, rates in spectra]
    if any(areas):
        ample = [
            (q, rates * 50 / (area or 1)) for (q, rates), area in zip(spectra, areas, strict=True)
        ]
        for fit in fits:
            _fit(fit, scenario.toy(EventSource(ample), 0))


def _fit(fit: PlannedFit, experiments: list[Experiment]) -> Result:
    if fit.method in _BATCHES:
        experiments = [idealised(experiment) for experiment in experiments]
    return METHODS[fit.method](experiments, **fit.options)


def _record(fit: PlannedFit, experiments: list[Experiment], true_mass: float) -> list[float]:
    try:
        result = _fit(fit, experiments)
    except InputError:  # such as a detector without events; the toy counts as failed
        return [np.nan] * len(FIELDS)
    ends = [end for sigma in (1, 2) for end in result.interval(sigma) or (np.nan, np.nan)]
    chi2 = result.test.deviate(result.mass) ** 2 if fit.method == "conditional" else result.chi2
    return [result.mass, *ends, np.nan if chi2 is None else chi2, result.test.deviate(true_mass)]

"""The unit of a study's work: all its fits on some consecutive toys of one mass."""

from __future__ import annotations

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.sampling import EventSource
from wimpmass.detector.spectra import Spectrum
from wimpmass.inference.checks import canonical_order, require_two_targets
from wimpmass.inference.method import Batch, BoundedBatch
from wimpmass.inference.result import Result
from wimpmass.inference.toy_batch import FIELDS, Toys
from wimpmass.methods.choice import METHODS
from wimpmass.studies.plan import PlannedFit, StudyPlan
from wimpmass.studies.result import PARAMETER_FIELDS
from wimpmass.studies.simulation import Scenario, idealised


class MassPoint:
    """All that a worker needs for one true mass. It pickles, and threads may share it."""

    def __init__(self, plan: StudyPlan, mass: float) -> None:
        scenario = Scenario(plan, mass)
        self.mass, self.seed, self.fits = mass, plan.seed, plan.fits(mass)
        if not all(METHODS[fit.method].assumes_halo for fit in self.fits):
            require_two_targets(scenario.detectors)
        self.source = scenario.source()
        self.parameters = tuple(Nuisances(scenario.detectors).names if plan.keep_parameters else ())
        self.fields = len(FIELDS) + len(PARAMETER_FIELDS) * len(self.parameters)
        self._batches: list[tuple[Batch, Integers] | None] = []
        for fit in self.fits:
            seen = _as_seen_by(fit, scenario.detectors)
            order = np.array(canonical_order(seen))
            ordered = [seen[index] for index in order]
            reach, method = self.source.highest_energy, METHODS[fit.method]
            batch = None if self.parameters else method.batch(ordered, reach, fit.options)
            if batch is None:
                _check_options(fit, scenario)
            elif not method.bounds_speed:
                batch = BoundedBatch.of(batch, ordered, reach, fit.options)
            self._batches.append(None if batch is None else (batch, order))
        # Compiled fits need only arrays, so a user's functions do not have to be pickled.
        self._scenario = scenario if None in self._batches else None

    @property
    def is_compiled(self) -> bool:
        return all(entry is not None and entry[0].is_compiled for entry in self._batches)

    def run(self, first: int, count: int) -> Floats:
        """Records of shape (fits, toys, fields) for the toys from number `first` on."""
        return self.run_toys(np.arange(first, first + count))

    def run_toys(self, numbers: Integers) -> Floats:
        """The same for any toys."""
        records = np.full((len(self.fits), len(numbers), self.fields), np.nan)
        for compiled, of_one_fit in zip(self._batches, records, strict=True):
            if compiled is not None:
                batch, sources = compiled
                draws = self.source.for_toys(self.seed, numbers)
                batch.run(Toys(draws, sources, self.mass), draws.most_events, of_one_fit)
        if (scenario := self._scenario) is not None:
            for offset, number in enumerate(numbers.tolist()):
                experiments, truth = scenario.toy(self.source, number), {}
                if self.parameters:
                    truth = Nuisances(scenario.detectors).true_values(self.seed, number)
                for row, fit in enumerate(self.fits):
                    if self._batches[row] is None:
                        records[row, offset] = _record(fit, experiments, self.mass, truth)
        return records


def _check_options(fit: PlannedFit, scenario: Scenario) -> None:
    """Fit one ample toy, so that a bad option is an error and does not pass for failed toys."""
    spectra = scenario.spectra()
    if any(spectrum.total for spectrum in spectra):
        ample = [Spectrum(s.energies, s.rates * 50 / (s.total or 1)) for s in spectra]
        # A toy that breaks the speed bound is a failed toy, and no bad option.
        options = fit.options | {key: None for key in fit.options if key == "max_speed"}
        _fit(fit._replace(options=options), scenario.toy(EventSource(ample), 0))


def _as_seen_by(fit: PlannedFit, experiments: list[Experiment]) -> list[Experiment]:
    if not METHODS[fit.method].ideal:
        return experiments
    return [idealised(experiment, fit.options["interaction"].at()) for experiment in experiments]


def _fit(fit: PlannedFit, experiments: list[Experiment]) -> Result:
    return METHODS[fit.method].fit(_as_seen_by(fit, experiments), **fit.options)


def _record(
    fit: PlannedFit, experiments: list[Experiment], true_mass: float, truth: dict[str, float]
) -> list[float]:
    """`truth` has the nuisance parameters to keep."""
    try:
        result = _fit(fit, experiments)
    except InputError:  # such as a detector without events; the toy counts as failed
        return [np.nan] * (len(FIELDS) + len(PARAMETER_FIELDS) * len(truth))
    ends = [end for sigma in (1, 2) for end in result.interval(sigma) or (np.nan, np.nan)]
    chi2 = METHODS[fit.method].toy_chi2(result)
    fields = [result.mass, *ends, chi2, result.test.deviate(true_mass), result.significance]
    fields += [result.compatibility, result.method == "streams" if fit.method == "auto" else None]
    for name, true in truth.items():
        entry = result.parameters.get(name, {}) | {"true": true}
        fields += [entry.get(key) for key in PARAMETER_FIELDS]
    return [np.nan if value is None else value for value in fields]

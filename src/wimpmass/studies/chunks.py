"""The unit of a study's work: all its fits on some consecutive toys of one mass."""

from __future__ import annotations

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.sampling import EventSource
from wimpmass.detector.spectra import Spectrum
from wimpmass.inference.checks import canonical_order, require_two_targets
from wimpmass.inference.method import Batch
from wimpmass.inference.result import Result
from wimpmass.inference.speed_bound import SpeedBound, with_bound
from wimpmass.inference.toy_batch import FIELDS, MASS, TRUE_DEVIATE, Toys
from wimpmass.methods.choice import METHODS
from wimpmass.studies.plan import PlannedFit, StudyPlan
from wimpmass.studies.simulation import Scenario, idealised


class MassPoint:
    """All that a worker needs for one true mass. It pickles, and threads may share it."""

    def __init__(self, plan: StudyPlan, mass: float) -> None:
        scenario = Scenario(plan, mass)
        self.mass, self.seed, self.fits = mass, plan.seed, plan.fits(mass)
        if not all(METHODS[fit.method].assumes_halo for fit in self.fits):
            require_two_targets(scenario.detectors)
        self.source = scenario.source()
        self._batches: list[tuple[Batch, Integers, SpeedBound | None] | None] = []
        for fit in self.fits:
            seen = _as_seen_by(fit, scenario.detectors)
            order = np.array(canonical_order(seen))
            ordered = [seen[index] for index in order]
            reach, bound = self.source.highest_energy, None
            batch = METHODS[fit.method].batch(ordered, reach, fit.options)
            if batch is None:
                _check_options(fit, scenario)
            elif fit.options.get("max_speed") is not None:
                bound = SpeedBound.of_options(ordered, fit.options, reach)
            self._batches.append(None if batch is None else (batch, order, bound))
        # Compiled fits need only arrays, so a user's functions do not have to be pickled.
        self._scenario = scenario if None in self._batches else None

    @property
    def is_compiled(self) -> bool:
        return self._scenario is None and not any(
            f.options["interaction"].is_free for f in self.fits
        )

    def run(self, first: int, count: int) -> Floats:
        """Records of shape (fits, toys, fields) for the toys from number `first` on."""
        return self.run_toys(np.arange(first, first + count))

    def run_toys(self, numbers: Integers) -> Floats:
        """The same for any toys."""
        records = np.full((len(self.fits), len(numbers), len(FIELDS)), np.nan)
        for compiled, of_one_fit in zip(self._batches, records, strict=True):
            if compiled is not None:
                batch, sources, bound = compiled
                draws = self.source.for_toys(self.seed, numbers)
                toys = Toys(draws, sources, self.mass)
                if bound is None:
                    batch.run(toys, draws.most_events, of_one_fit)
                else:
                    _run_bounded(batch, toys, bound, of_one_fit)
        if (scenario := self._scenario) is not None:
            for offset, number in enumerate(numbers.tolist()):
                experiments = scenario.toy(self.source, number)
                for row, fit in enumerate(self.fits):
                    if self._batches[row] is None:
                        records[row, offset] = _record(fit, experiments, self.mass)
        return records


def _run_bounded(batch: Batch, toys: Toys, bound: SpeedBound, records: Floats) -> None:
    allowed = bound.of_toys(toys, len(records))
    batch.run(toys._replace(allowed=allowed), toys.draws.most_events, records)
    low, high = allowed.T
    deviates = records[:, TRUE_DEVIATE]
    deviates[:] = with_bound(deviates, toys.true_mass, low, high, bound.rejection)
    records[np.isnan(records[:, MASS]), TRUE_DEVIATE] = np.nan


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


def _record(fit: PlannedFit, experiments: list[Experiment], true_mass: float) -> list[float]:
    try:
        result = _fit(fit, experiments)
    except InputError:  # such as a detector without events; the toy counts as failed
        return [np.nan] * len(FIELDS)
    ends = [end for sigma in (1, 2) for end in result.interval(sigma) or (np.nan, np.nan)]
    chi2 = METHODS[fit.method].toy_chi2(result)
    fields = [result.mass, *ends, chi2, result.test.deviate(true_mass), result.significance]
    return [np.nan if value is None else value for value in fields]

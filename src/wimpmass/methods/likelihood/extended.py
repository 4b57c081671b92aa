"""The extended likelihood and its nuisance parameters, for any signal that is linear in η."""

from __future__ import annotations

import abc
import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from wimpmass._util.arguments import check_array, check_flag, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.backgrounds import background_spectrum
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.grids import spectrum_grid
from wimpmass.detector.response import signal_spectrum
from wimpmass.inference.checks import check_couplings, has_exposures, no_events_error, unique_labels
from wimpmass.inference.cost import MassCost
from wimpmass.inference.panels import Panel, Series, spectra_panel
from wimpmass.inference.scanning import Segment
from wimpmass.methods.likelihood import parameters
from wimpmass.methods.likelihood.observed import DENSITY_FLOOR, Observed, PooledEvents, Solution
from wimpmass.physics.halos import Halo

# A detector's densities of the signal's components at its events, and their integrals.
Components = tuple[Floats, Floats]


class Fitted(NamedTuple):
    """The model that fits best at one mass and one set of nuisance parameters.

    Without exposures `exposures` and `cross_section` mean something only as a product.
    """

    mass: float
    halo: Halo
    cross_section: float
    fn_fp: float
    exposures: Floats
    energy_scales: Floats
    signals: Floats  # events in each detector
    backgrounds: Floats  # events in each background, detector by detector
    components: int  # of the signal, in use
    unexplained: list[Floats]  # each detector's events at which the model has no density


class _Point(NamedTuple):
    fn_fp: float
    energy_scales: Floats
    exposures: Floats
    components: list[Components]
    solution: Solution


class ExtendedCost(MassCost):
    """−2 ln L = 2 Σ_detectors [expected events − Σ_events ln(events per keV)] + constraints.

    Attributes:
        centres, precisions: the Gaussian constraints on the first nuisance parameters, which are
            the factors on rates and energy scales. A precision is 1/σ², or 0 if there is none.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        *,
        log: bool,
        fn_fp: float | str,
        shape_only: bool,
        profile_backgrounds: bool,
        mass_range: Segment,
    ) -> None:
        self.observed = self._observe(experiments)
        self.pool = PooledEvents(experiments, self.observed)
        self.shape_only = check_flag("shape_only", shape_only) or not has_exposures(experiments)
        self.profile_backgrounds = check_flag("profile_backgrounds", profile_backgrounds)
        self.fn_fp = check_couplings(fn_fp, experiments, self.shape_only)
        labels = unique_labels(experiments)
        self.background_parameters = parameters.background_parameters(self.pool, labels)
        named = [] if profile_backgrounds else self.background_parameters
        self._counts = np.array([seen.counts.sum() for seen in self.observed])
        rates, scales = parameters.detector_parameters(
            experiments, labels, self._counts, self.shape_only
        )
        factors = [*rates.values(), *scales.values()]
        parameters.require_distinct_names([*factors, *self.background_parameters])
        ratio = [parameters.COUPLING_RATIO] if self.fn_fp is None else []
        super().__init__(
            experiments, log=log, mass_range=mass_range, nuisances=[*factors, *named, *ratio]
        )
        self._with_rate, self._with_scale = list(rates), list(scales)
        self.centres = np.array([factor.start for factor in factors])
        self.precisions = np.array([factor.step**-2 for factor in factors])
        if self.shape_only:
            self.precisions[: len(rates)] = 0.0
        self._exposures = np.array([e.exposure or 0.0 for e in experiments])
        self._latest: tuple[Any, list[Components]] = (None, [])

    def with_named_backgrounds(self) -> Self:
        """A cost that profiles its backgrounds inside, with them as parameters instead."""
        twin, factors = copy.copy(self), len(self.centres)
        twin.profile_backgrounds = False
        nuisances = [
            *self.nuisances[:factors],
            *self.background_parameters,
            *self.nuisances[factors:],
        ]
        MassCost.__init__(
            twin, self.experiments, log=self.log, mass_range=self.mass_range, nuisances=nuisances
        )
        return twin

    def _observe(self, experiments: Sequence[Experiment]) -> list[Observed]:
        if not any(len(experiment.events) for experiment in experiments):
            if filled := [experiment for experiment in experiments if len(experiment.energies)]:
                raise no_events_error(filled[0])
            raise InputError("No detector has any events, so there is nothing to fit.")
        return [Observed.of(experiment) for experiment in experiments]

    @abc.abstractmethod
    def _components(self, mass: float, fn_fp: float, energy_scales: Floats) -> list[Components]:
        """Each detector's response, for one kg day, to each component of the signal."""

    @abc.abstractmethod
    def _wimp(self, mass: float, energy_scales: Floats, coefficients: Floats) -> tuple[Halo, float]:
        """The halo and the cross section that these coefficients of the components stand for."""

    def _solve(self, mass: float, nuisances: Floats) -> _Point:
        rates, factors = len(self._with_rate), len(self.centres)
        fn_fp = float(nuisances[-1]) if self.fn_fp is None else self.fn_fp
        scales = np.ones(len(self.experiments))
        scales[self._with_scale] = nuisances[rates:factors]
        # Most steps of a minimiser move a parameter that leaves the components as they are.
        key, (latest, components) = (mass, fn_fp, scales.tobytes()), self._latest
        if key != latest:
            components = self._components(mass, fn_fp, scales)
            self._latest = key, components
        totals = np.array([integrals for _, integrals in components])
        if self.shape_only:  # scaled to the counts, so that the log rates are near 0 at any mass
            sums = totals.sum(axis=1)
            exposures = self._counts / np.where(sums > 1e-150, sums, np.inf)
            exposures[self._with_rate] *= np.exp(nuisances[:rates])
        else:
            exposures = self._exposures.copy()
            exposures[self._with_rate] *= nuisances[:rates]
        densities = np.empty((totals.shape[1], len(self.pool.counts)))
        for block, exposure, (part, _) in zip(self.pool.blocks, exposures, components, strict=True):
            np.multiply(part, exposure, out=densities[:, block])
        named = nuisances[factors : factors + len(self.background_parameters)]
        solution = self.pool.solve(
            densities, exposures @ totals, None if self.profile_backgrounds else named
        )
        return _Point(fn_fp, scales, exposures, components, solution)

    def evaluate(self, mass: float, nuisances: Floats) -> float:
        limits = (nuisance.limits for nuisance in self.nuisances)
        if not all(low <= x <= high for x, (low, high) in zip(nuisances, limits, strict=True)):
            return math.inf
        pulls = nuisances[: len(self.centres)] - self.centres
        return self._solve(mass, nuisances).solution.value + float(self.precisions @ pulls**2)

    def profile(self, mass: float) -> tuple[float, Floats]:
        if self.fn_fp is not None:
            return super().profile(mass)
        # Rates go as (Z + N f_n/f_p)², so there is a minimum on either side of each zero.
        ratios = parameters.trial_ratios(self.experiments)
        starts = np.tile(self.nuisance_starts, (len(ratios), 1))
        starts[:, -1] = ratios
        values = np.nan_to_num([self.evaluate(mass, start) for start in starts], nan=np.inf)
        padded = np.concatenate([[np.inf], values, [np.inf]])
        dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
        found = [self.profile_from(mass, starts[dip]) for dip in dips[np.argsort(values[dips])[:3]]]
        # Of solutions that are equally good, the one nearest to equal couplings is taken.
        return min(found, key=lambda one: one[0] + 1e-4 * abs(math.atan(one[1][-1]) - math.pi / 4))

    def fitted(self, mass: float, nuisances: Floats | None = None) -> Fitted:
        """The best model at this mass. Nuisance parameters that are not given are profiled."""
        mass = check_number("mass", mass, above=0)
        values = self.profile(mass)[1] if nuisances is None else check_array("nuisances", nuisances)
        if values.shape != (len(self.nuisances),):
            names = [nuisance.name for nuisance in self.nuisances]
            raise InputError(f"nuisances must hold one value for each of {names}.")
        point = self._solve(mass, values)
        coefficients, backgrounds = point.solution.coefficients, point.solution.backgrounds
        noise = backgrounds @ self.pool.shapes
        signals, unexplained = [], []
        for d, (densities, totals) in enumerate(point.components):
            signals.append(point.exposures[d] * (coefficients @ totals))
            model = point.exposures[d] * (coefficients @ densities) + noise[self.pool.blocks[d]]
            unexplained.append(self.observed[d].energies[model < 1e6 * DENSITY_FLOOR])
        return Fitted(
            mass,
            *self._wimp(mass, point.energy_scales, coefficients),
            point.fn_fp,
            point.exposures,
            point.energy_scales,
            np.array(signals),
            backgrounds,
            int(np.count_nonzero(coefficients)),
            unexplained,
        )

    def spectra(self, model: Fitted, *, every: int = 1) -> list[tuple[Floats, Floats]]:
        """Each detector's measured energies and events per keV; `every` thins the grid out."""
        spectra = []
        for d, experiment in enumerate(self.experiments):
            grid = spectrum_grid(experiment, mass=model.mass, halo=model.halo)
            grid = np.append(grid[:-1:every], grid[-1])
            counts = model.backgrounds[self.pool.owners == d]
            rates = background_spectrum(experiment, grid, counts)
            if model.signals[d] > 0:
                rates += model.exposures[d] * signal_spectrum(
                    experiment,
                    grid,
                    mass=model.mass,
                    halo=model.halo,
                    cross_section=model.cross_section,
                    fn_fp=model.fn_fp,
                    energy_scale=model.energy_scales[d],
                )
            spectra.append((grid, rates))
        return spectra

    def spectra_panel(self, spectra: Sequence[tuple[Floats, Floats]]) -> Panel:
        curves = []
        for label, seen, (grid, rates) in zip(self.labels, self.observed, spectra, strict=True):
            shown = grid <= 1.1 * seen.energies.max(initial=0.0)
            curves.append(Series(label, grid[shown], rates[shown]))
        return spectra_panel(self.experiments, self.labels, curves)

    def comparison(self, mass: float, nuisances: Floats) -> Panel:
        return self.spectra_panel(self.spectra(self.fitted(mass, nuisances), every=8))

    def data_points(self) -> float:
        return math.inf  # as for iminuit's own unbinned costs, whose minimum is no χ²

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
from wimpmass.detector.experiment import Experiment, has_exposures
from wimpmass.detector.nuisances import BACKGROUND, Nuisances, fitted_nuisances
from wimpmass.detector.spectra import Spectrum, expected_spectrum, spectrum_grid
from wimpmass.inference.checks import check_interaction, require_some_events
from wimpmass.inference.cost import MassCost
from wimpmass.inference.panels import Panel, Series, spectra_panel
from wimpmass.inference.scanning import Segment
from wimpmass.methods.likelihood.pooled import DENSITY_FLOOR, PooledEvents, Solution
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import Wimp

# A detector's densities of the signal's components at its events, and their integrals.
Components = tuple[Floats, Floats]


class Fitted(NamedTuple):
    """The model that fits best at one mass and one set of nuisance parameters.

    Without exposures `exposures` and `cross_section` mean something only as a product.
    """

    mass: float
    halo: Halo
    cross_section: float
    interaction: Interaction
    exposures: Floats
    energy_scales: Floats
    signals: Floats  # events in each detector
    backgrounds: Floats  # events in each background, detector by detector
    components: int  # of the signal, in use
    unexplained: list[Floats]  # each detector's events at which the model has no density
    values: dict[str, float]  # of all nuisance parameters, also those profiled inside

    @property
    def wimp(self) -> Wimp:
        return Wimp(self.mass, self.halo, self.cross_section, self.interaction)


class _Point(NamedTuple):
    interaction: Interaction
    energy_scales: Floats
    exposures: Floats
    components: list[Components]
    solution: Solution


class ExtendedCost(MassCost):
    """−2 ln L = 2 Σ_detectors [expected events − Σ_events ln(events per keV)] + constraints.

    Attributes:
        all_nuisances: `nuisances`, and the backgrounds' parameters even if profiled inside.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        *,
        log: bool,
        interaction: Interaction,
        shape_only: bool,
        profile_backgrounds: bool,
        mass_range: Segment,
        constraints: Nuisances | None = None,
    ) -> None:
        require_some_events(experiments)
        self.shape_only = check_flag("shape_only", shape_only) or not has_exposures(experiments)
        self.profile_backgrounds = check_flag("profile_backgrounds", profile_backgrounds)
        self.interaction = check_interaction(interaction, experiments, self.shape_only)
        self.all_nuisances = fitted_nuisances(
            experiments, interaction, self.shape_only, constraints
        )
        self.pool = PooledEvents(experiments, self.all_nuisances.of_kind(BACKGROUND))
        named = [n for n in self.all_nuisances if n.kind != BACKGROUND or not profile_backgrounds]
        super().__init__(experiments, log=log, mass_range=mass_range, nuisances=named)
        self._counts = np.array([experiment.data.total for experiment in experiments])
        self._exposures = np.array([e.exposure or 0.0 for e in experiments])
        self._latest: tuple[Any, list[Components]] = (None, [])

    def with_named_backgrounds(self) -> Self:
        """A cost that profiles its backgrounds inside, with them as parameters instead."""
        twin = copy.copy(self)
        twin.profile_backgrounds = False
        MassCost.__init__(
            twin,
            self.experiments,
            log=self.log,
            mass_range=self.mass_range,
            nuisances=self.all_nuisances,
        )
        return twin

    @abc.abstractmethod
    def _components(
        self, mass: float, interaction: Interaction, energy_scales: Floats
    ) -> list[Components]:
        """Each detector's response, for one kg day, to each component of the signal."""

    @abc.abstractmethod
    def _wimp(
        self, mass: float, interaction: Interaction, energy_scales: Floats, coefficients: Floats
    ) -> tuple[Halo, float]:
        """The halo and the cross section that these coefficients of the components stand for."""

    def _solve(self, mass: float, nuisances: Floats) -> _Point:
        interaction = (
            self.interaction.at(float(nuisances[-1])) if len(nuisances) else self.interaction
        )
        rates, scales, _ = self.nuisances.conditions(nuisances)
        # Most steps of a minimiser move a parameter that leaves the components as they are.
        key, (latest, components) = (mass, interaction, scales.tobytes()), self._latest
        if key != latest:
            components = self._components(mass, interaction, scales)
            self._latest = key, components
        totals = np.array([integrals for _, integrals in components])
        exposures = rates * self._exposures
        if self.shape_only:  # scaled to the counts, so that the log rates are near 0 at any mass
            sums = totals.sum(axis=1)
            exposures = rates * self._counts / np.where(sums > 1e-150, sums, np.inf)
        densities = np.empty((totals.shape[1], len(self.pool.counts)))
        for block, exposure, (part, _) in zip(self.pool.blocks, exposures, components, strict=True):
            np.multiply(part, exposure, out=densities[:, block])
        named = None if self.profile_backgrounds else nuisances[self.nuisances.is_kind(BACKGROUND)]
        solution = self.pool.solve(densities, exposures @ totals, named)
        return _Point(interaction, scales, exposures, components, solution)

    def evaluate(self, mass: float, nuisances: Floats) -> float:
        limits = (nuisance.limits for nuisance in self.nuisances)
        if not all(low <= x <= high for x, (low, high) in zip(nuisances, limits, strict=True)):
            return math.inf
        pulls = self.nuisances.pulls(nuisances)
        return self._solve(mass, nuisances).solution.value + float(pulls @ pulls)

    def profile(self, mass: float) -> tuple[float, Floats]:
        free = self.interaction.free_parameter([e.target for e in self.experiments])
        if free is None:
            return super().profile(mass)
        starts = np.tile(self.nuisance_starts, (len(free.trials), 1))
        starts[:, -1] = free.trials
        values = np.nan_to_num([self.evaluate(mass, start) for start in starts], nan=np.inf)
        padded = np.concatenate([[np.inf], values, [np.inf]])
        dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
        found = [self.profile_from(mass, starts[dip]) for dip in dips[np.argsort(values[dips])[:3]]]
        # Of solutions that are equally good, the one nearest to the start is taken.
        return min(
            found,
            key=lambda one: one[0] + 1e-4 * abs(math.atan(one[1][-1]) - math.atan(free.start)),
        )

    def fitted(self, mass: float, nuisances: Floats | None = None) -> Fitted:
        """The best model at this mass. Nuisance parameters that are not given are profiled."""
        mass = check_number("mass", mass, above=0)
        values = self.profile(mass)[1] if nuisances is None else check_array("nuisances", nuisances)
        if values.shape != (len(self.nuisances),):
            raise InputError(f"nuisances must hold one value for each of {self.nuisances.names}.")
        point = self._solve(mass, values)
        _, coefficients, inner = point.solution
        backgrounds = self.pool.backgrounds.conditions(inner).backgrounds
        noise = backgrounds @ self.pool.shapes
        signals, unexplained = [], []
        for d, (densities, totals) in enumerate(point.components):
            signals.append(point.exposures[d] * (coefficients @ totals))
            model = point.exposures[d] * (coefficients @ densities) + noise[self.pool.blocks[d]]
            unexplained.append(self.experiments[d].data.energies[model < 1e6 * DENSITY_FLOOR])
        return Fitted(
            mass,
            *self._wimp(mass, point.interaction, point.energy_scales, coefficients),
            point.interaction,
            point.exposures,
            point.energy_scales,
            np.array(signals),
            backgrounds,
            int(np.count_nonzero(coefficients)),
            unexplained,
            dict(
                zip(
                    self.nuisances.names + self.pool.backgrounds.names,
                    [*values.tolist(), *inner.tolist()],
                    strict=True,
                )
            ),
        )

    def spectra(self, model: Fitted, *, every: int = 1) -> list[Spectrum]:
        """Each detector's measured energies and events per keV; `every` thins the grid out."""
        spectra = []
        for d, experiment in enumerate(self.experiments):
            grid = spectrum_grid(experiment, model.wimp)
            spectrum = expected_spectrum(
                experiment,
                model.wimp,
                grid=np.append(grid[:-1:every], grid[-1]),
                exposure=model.exposures[d],
                energy_scale=model.energy_scales[d],
                backgrounds=model.backgrounds[self.nuisances.owners == d],
            )
            spectra.append(spectrum)
        return spectra

    def spectra_panel(self, spectra: Sequence[Spectrum]) -> Panel:
        curves = []
        for label, experiment, (grid, rates) in zip(
            self.labels, self.experiments, spectra, strict=True
        ):
            shown = grid <= 1.1 * experiment.data.energies.max(initial=0.0)
            curves.append(Series(label, grid[shown], rates[shown]))
        return spectra_panel(self.experiments, self.labels, curves)

    def comparison(self, mass: float, nuisances: Floats) -> Panel:
        return self.spectra_panel(self.spectra(self.fitted(mass, nuisances), every=8))

    def data_points(self) -> float:
        return math.inf  # as for iminuit's own unbinned costs, whose minimum is no χ²

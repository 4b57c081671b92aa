"""The extended likelihood and its nuisance parameters, for any signal that is linear in η."""

from __future__ import annotations

import abc
import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from wimpmass._util.arguments import check_array, check_flag, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.data import Events
from wimpmass.detector.experiment import has_exposures, require_known_backgrounds
from wimpmass.detector.nuisances import (
    BACKGROUND,
    EXPOSURE,
    LOG_RATE,
    Conditions,
    Nuisance,
    Nuisances,
    fitted_nuisances,
)
from wimpmass.detector.spectra import Spectrum
from wimpmass.inference.checks import check_interaction, require_some_events
from wimpmass.inference.cost import CROSS_SECTION, MassCost, without_constraints
from wimpmass.inference.panels import Panel
from wimpmass.inference.scanning import Segment
from wimpmass.methods.likelihood.descent import Slopes, descend
from wimpmass.methods.likelihood.fitted import Fitted
from wimpmass.methods.likelihood.pooled import DENSITY_FLOOR, PooledTerms, Solution
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import DEFAULT_CROSS_SECTION

# A detector's densities of the signal's components in its terms, and their integrals.
Components = tuple[Floats, Floats]

_DIFFERENCE = 1e-4  # of a parameter's rough error, for the response's derivative by it
_MASS_DIFFERENCE = 1e-6  # relative
_LOG_UNIT = math.log(DEFAULT_CROSS_SECTION)  # the cross section of a coefficient of 1


class _Signal(NamedTuple):
    """The components in all terms, and their integrals with a row for each detector.

    `pool` has the backgrounds in the same conditions.
    """

    interaction: Interaction
    conditions: Conditions
    exposures: Floats
    densities: Floats
    totals: Floats
    pool: PooledTerms


class ExtendedCost(MassCost):
    """−2 ln L = 2 Σ_detectors [expected events − Σ_events ln(events per keV)] + constraints.

    An event in a bin has the bin's mean density.

    Attributes:
        all_nuisances: `nuisances`, and the backgrounds' parameters even if profiled inside.
    """

    has_gradient = True
    _held: Floats | None = None  # the signal's coefficients, if they are not profiled

    def __init__(
        self,
        terms: Sequence[Terms],
        *,
        log: bool,
        interaction: Interaction,
        shape_only: bool,
        profile_backgrounds: bool,
        mass_range: Segment,
        constraints: Nuisances | None = None,
        unconstrained: Iterable[str] = (),
        cross_section: Nuisance | None = None,
    ) -> None:
        self.terms, experiments = terms, [own.experiment for own in terms]
        require_known_backgrounds(experiments, "an unbinned likelihood")
        if cross_section is None:  # else a null result is a part of a sum like any other
            require_some_events(experiments)
        self.shape_only = check_flag("shape_only", shape_only) or not has_exposures(experiments)
        self.profile_backgrounds = check_flag("profile_backgrounds", profile_backgrounds)
        self.interaction = check_interaction(interaction, experiments, self.shape_only)
        declared = fitted_nuisances(experiments, interaction, self.shape_only, constraints)
        self.all_nuisances = Nuisances(experiments, without_constraints(declared, unconstrained))
        self.pool = PooledTerms(terms, self.all_nuisances.of_kind(BACKGROUND))
        named = [n for n in self.all_nuisances if n.kind != BACKGROUND or not profile_backgrounds]
        for before, after in zip(declared, self.all_nuisances, strict=True):
            if before != after and after not in named:
                raise InputError(
                    f"{after.name} is fitted inside, where no other cost can constrain it. "
                    "Set profile_backgrounds=False."
                )
        self._names_cross_section = cross_section is not None
        if cross_section is not None:
            named.insert(0, cross_section)
        super().__init__(experiments, log=log, mass_range=mass_range, nuisances=named)
        self._counts = np.array([experiment.data.total for experiment in experiments])
        self._exposures = np.array([e.exposure or 0.0 for e in experiments])
        self._latest: tuple[Any, list[Components]] = (None, [])
        self._solved: tuple[Any, Any] = (None, None)

    def fitted_inside(self) -> list[tuple[Nuisance, str]]:
        inner = self.pool.backgrounds if self.profile_backgrounds else ()
        return [(nuisance, "Set profile_backgrounds=False.") for nuisance in inner]

    def with_named_backgrounds(self) -> Self:
        """A cost that profiles its backgrounds inside, with them as parameters instead."""
        twin = copy.copy(self)
        named = self.all_nuisances if self.profile_backgrounds else self.nuisances
        twin.profile_backgrounds, twin._solved = False, (None, None)
        MassCost.__init__(
            twin,
            self.experiments,
            log=self.log,
            mass_range=self.mass_range,
            nuisances=named,
        )
        return twin

    def holding(self, coefficient: float) -> Self:
        """`with_named_backgrounds`, and the signal's only component held at this coefficient."""
        twin = self.with_named_backgrounds()
        twin._held = np.array([coefficient])
        return twin

    def events_per_coefficient(self, mass: float, nuisances: Floats) -> float:
        """The signal's events in all detectors, if each of its coefficients is 1."""
        return float(self._signal(mass, nuisances).totals.sum())

    def signal_events(self, mass: float, nuisances: Floats) -> tuple[Floats, Floats]:
        """Each detector's fitted signal, and its variance if these parameters were known."""
        signal, (_, coefficients, _) = self._solve(mass, nuisances)
        events = signal.totals * coefficients
        slopes = coefficients[:, None] * signal.densities / self._model(mass, nuisances)
        covariance = np.linalg.pinv((slopes * self.pool.counts) @ slopes.T, 1e-12, hermitian=True)
        return events.sum(axis=1), ((events @ covariance) * events).sum(axis=1)

    @abc.abstractmethod
    def _components(
        self, mass: float, interaction: Interaction, conditions: Conditions
    ) -> list[Components]:
        """Each detector's response, for one kg day, to each component of the signal."""

    @abc.abstractmethod
    def _wimp(
        self, mass: float, interaction: Interaction, energy_scales: Floats, coefficients: Floats
    ) -> tuple[Halo, float]:
        """The halo and the cross section that these coefficients of the components stand for."""

    def _signal(self, mass: float, nuisances: Floats) -> _Signal:
        name, interaction, free = self.interaction.free_name, self.interaction, None
        if name:
            free = float(nuisances[self.nuisances.names.index(name)])
            interaction = interaction.at(free)
        conditions = self.nuisances.conditions(nuisances)
        rates, scales, _, shifts, _ = conditions
        # Most steps of a minimiser move a parameter that leaves the components as they are.
        key = mass, free, scales.tobytes(), shifts.tobytes(), self.nuisances.resolutions(conditions)
        latest, components = self._latest
        if key != latest:
            components = self._components(mass, interaction, conditions)
            self._latest = key, components
        totals = np.array([integrals for _, integrals in components])
        exposures = rates * self._exposures
        if self.shape_only:  # scaled to the counts, so that the log rates are near 0 at any mass
            sums = totals.sum(axis=1)
            exposures = rates * self._counts / np.where(sums > 1e-150, sums, np.inf)
        densities = np.empty((totals.shape[1], len(self.pool.counts)))
        for block, exposure, (part, _) in zip(self.pool.blocks, exposures, components, strict=True):
            np.multiply(part, exposure, out=densities[:, block])
        pool = (
            self.pool.in_states(self.nuisances.states(nuisances)) if self.pool.moves else self.pool
        )
        totals = exposures[:, None] * totals
        return _Signal(interaction, conditions, exposures, densities, totals, pool)

    def _held_at(self, nuisances: Floats) -> Floats | None:
        if self._held is None and self._names_cross_section:
            return np.exp(nuisances[[self.nuisances.names.index(CROSS_SECTION)]] - _LOG_UNIT)
        return self._held

    def _solve(self, mass: float, nuisances: Floats) -> tuple[_Signal, Solution]:
        key, (latest, solved) = (mass, nuisances.tobytes()), self._solved
        if key != latest:
            signal, is_background = (
                self._signal(mass, nuisances),
                self.nuisances.is_kind(BACKGROUND),
            )
            named = None if self.profile_backgrounds else nuisances[is_background]
            totals, held = signal.totals.sum(axis=0), self._held_at(nuisances)
            if held is None or named is None:
                solved = signal, signal.pool.solve(signal.densities, totals, named)
            else:
                noise, penalty = signal.pool.held(named)
                fit = self.pool.counts @ np.log(noise + held @ signal.densities)
                solved = signal, Solution(float(penalty + 2 * (held @ totals - fit)), held, named)
            self._solved = key, solved
        return solved[0], solved[1]

    def _is_allowed(self, nuisances: Floats) -> bool:
        pairs = zip(self.nuisances, nuisances.tolist(), strict=True)
        return all(nuisance.limits[0] <= x <= nuisance.limits[1] for nuisance, x in pairs)

    def evaluate(self, mass: float, nuisances: Floats) -> float:
        if not self._is_allowed(nuisances):
            return math.inf
        pulls = self.nuisances.pulls(nuisances)
        return self._solve(mass, nuisances)[1].value + float(pulls @ pulls)

    def _model(self, mass: float, nuisances: Floats) -> Floats:
        """The fitted density in each term."""
        signal, (_, coefficients, backgrounds) = self._solve(mass, nuisances)
        return np.asarray(coefficients @ signal.densities + signal.pool.held(backgrounds)[0])

    def _slopes(self, mass: float, nuisances: Floats) -> Slopes:
        """By the nuisance parameters: exact where one only scales, and else a difference."""
        signal, (_, coefficients, backgrounds) = self._solve(mass, nuisances)
        of_kind, shifts = self.nuisances.slopes, nuisances - self.nuisances.nominal
        growths = of_kind(LOG_RATE) + of_kind(EXPOSURE) / (1 + of_kind(EXPOSURE) @ shifts)[:, None]
        growths[:, self.nuisances.is_kind(CROSS_SECTION)] = 1.0
        sizes = [len(own.counts) for own in self.terms]
        densities = np.repeat(growths.T, sizes, axis=1) * (coefficients @ signal.densities)
        totals = signal.totals @ coefficients @ growths
        if not self.profile_backgrounds:
            named = self.nuisances.is_kind(BACKGROUND)
            densities[named], totals[named] = (
                signal.pool.background_slopes,
                signal.pool.background_totals,
            )
        for index, nuisance in enumerate(self.nuisances):
            if nuisance.kind in (LOG_RATE, BACKGROUND, CROSS_SECTION):
                continue
            moves_backgrounds = self.pool.moves and self.nuisances.moves_backgrounds(nuisance)
            if nuisance.kind != EXPOSURE or moves_backgrounds:
                moved, step = nuisances.copy(), _DIFFERENCE * nuisance.step
                step *= 1 if moved[index] + step <= nuisance.limits[1] else -1
                moved[index] += step
                other = self._signal(mass, moved)
                densities[index], totals[index] = _difference(signal, other, coefficients / step)
                if moves_backgrounds:
                    before, after = signal.pool.held(backgrounds), other.pool.held(backgrounds)
                    densities[index] += (after[0] - before[0]) / step
                    totals[index] += (after[1] - before[1]) / (2 * step)
        return Slopes(densities, totals)

    def _nuisance_gradient(self, mass: float, nuisances: Floats, slopes: Slopes) -> Floats:
        constraints = 2 * self.nuisances.pulls(nuisances) / self.nuisances.widths
        return slopes.gradient(self.pool.counts, self._model(mass, nuisances)) + constraints

    def gradient(self, mass: float, nuisances: Floats) -> Floats:
        if not self._is_allowed(nuisances):
            return np.zeros(1 + len(nuisances))
        signal, (_, coefficients, _) = self._solve(mass, nuisances)
        step = _MASS_DIFFERENCE * mass
        slope = _difference(signal, self._signal(mass + step, nuisances), coefficients / step)
        by_mass = Slopes(*slope).gradient(self.pool.counts, self._model(mass, nuisances))
        others = self._nuisance_gradient(mass, nuisances, self._slopes(mass, nuisances))
        return np.append(by_mass, others)

    def _curvature(self, mass: float, nuisances: Floats, slopes: Slopes) -> Floats:
        signal, (_, coefficients, backgrounds) = self._solve(mass, nuisances)
        fitted = (backgrounds > 0) & self.profile_backgrounds
        profiled = coefficients * (self._held_at(nuisances) is None)
        inner = profiled[:, None] * signal.densities, signal.pool.background_slopes[fitted]
        precisions = np.append(0 * coefficients, self.pool.backgrounds.widths[fitted] ** -2)
        model = self._model(mass, nuisances)
        curvature = slopes.curvature(self.pool.counts, model, np.vstack(inner), precisions)
        # The second term keeps the first step in bounds where the data say next to nothing.
        floor = [2 / n.width**2 + 0.01 / n.step**2 for n in self.nuisances]
        return curvature + np.diag(floor)

    def profile_from(self, mass: float, starts: Floats) -> tuple[float, Floats]:
        if not self.nuisances or not math.isfinite(self.evaluate(mass, starts)):
            return self.evaluate(mass, starts), starts
        first = self._slopes(mass, starts)

        def gradient_at(point: Floats) -> Floats:
            slopes = first if point is starts else self._slopes(mass, point)
            return self._nuisance_gradient(mass, point, slopes)

        value, found, converged = descend(
            lambda point: self.evaluate(mass, point),
            gradient_at,
            starts,
            self._curvature(mass, starts, first),
            self.nuisances,
        )
        if converged:
            return value, found
        # A jump of an efficiency that no resolution smooths leaves the cost without a gradient.
        return min((value, found), super().profile_from(mass, found), key=lambda one: one[0])

    def profile(self, mass: float) -> tuple[float, Floats]:
        free = self.interaction.free_parameter([e.target for e in self.experiments])
        if free is None:
            return super().profile(mass)
        starts = np.tile(self.starts_at(mass), (len(free.trials), 1))
        index = self.nuisances.names.index(free.name)
        starts[:, index] = free.trials
        values = np.nan_to_num([self.evaluate(mass, start) for start in starts], nan=np.inf)
        padded = np.concatenate([[np.inf], values, [np.inf]])
        dips = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
        found = [self.profile_from(mass, starts[dip]) for dip in dips[np.argsort(values[dips])[:3]]]
        # Of solutions that are equally good, the one nearest to the start is taken.
        return min(
            found,
            key=lambda one: one[0] + 1e-4 * abs(math.atan(one[1][index]) - math.atan(free.start)),
        )

    def fitted(self, mass: float, nuisances: Floats | None = None) -> Fitted:
        """The best model at this mass. Nuisance parameters that are not given are profiled."""
        mass = check_number("mass", mass, above=0)
        values = self.profile(mass)[1] if nuisances is None else check_array("nuisances", nuisances)
        if values.shape != (len(self.nuisances),):
            raise InputError(f"nuisances must hold one value for each of {self.nuisances.names}.")
        signal, (_, coefficients, inner) = self._solve(mass, values)
        missed = self._model(mass, values) < 1e6 * DENSITY_FLOOR
        names = self.nuisances.names + self.pool.backgrounds.names
        by_name = dict(zip(names, [*values.tolist(), *inner.tolist()], strict=True))
        scales = signal.conditions.energy_scales
        halo, cross_section = self._wimp(mass, signal.interaction, scales, coefficients)
        return Fitted(
            experiments=self.experiments,
            mass=mass,
            halo=halo,
            cross_section=cross_section,
            interaction=signal.interaction,
            exposures=signal.exposures,
            energy_scales=scales,
            efficiency_shifts=signal.conditions.efficiency_shifts,
            signals=signal.totals @ coefficients,
            backgrounds=signal.pool.events(inner),
            states=self.all_nuisances.states(
                np.array([by_name[n] for n in self.all_nuisances.names])
            ),
            components=int(np.count_nonzero(coefficients)),
            unexplained=[
                Events(own.energies[missed[block]], own.counts[missed[block]])
                for own, block in zip(self.terms, self.pool.blocks, strict=True)
            ],
            values=by_name,
        )

    def spectra(self, model: Fitted, *, every: int = 1) -> list[Spectrum]:
        """The same as `model.spectra`."""
        return model.spectra(every=every)

    def comparison(self, mass: float, nuisances: Floats) -> Panel:
        model = self.fitted(mass, nuisances)
        return model.panel(model.spectra(every=8))

    def data_points(self) -> float:
        return math.inf  # as for iminuit's own unbinned costs, whose minimum is no χ²


def _difference(signal: _Signal, other: _Signal, coefficients: Floats) -> tuple[Floats, Any]:
    """By how much the second signal's densities and its integral exceed the first's."""
    totals = (other.totals - signal.totals).sum(axis=0)
    return coefficients @ (other.densities - signal.densities), totals @ coefficients

"""The score method's profile as an iminuit cost."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_flag
from wimpmass._util.arrays import Floats
from wimpmass._util.progress import reporting_progress
from wimpmass.detector.experiment import Experiment, highest_energy
from wimpmass.detector.nuisances import Nuisance
from wimpmass.inference.checks import require_some_events
from wimpmass.inference.cost import (
    MassCost,
    check_unconstrained,
    in_canonical_order,
    without_constraints,
)
from wimpmass.inference.inversion import coordinates_at
from wimpmass.inference.panels import Panel
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.methods.score.diagnostics import fit_falling_halo, halo_panel, nuisance_estimates
from wimpmass.methods.score.kernels.profile import slope_at
from wimpmass.methods.score.kernels.projection import Linearised
from wimpmass.methods.score.model import ScoredData, ScoreModel
from wimpmass.methods.score.profiles import Profiles
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction


class ScoreCost(MassCost):
    """Λ(m): the score of the mass, less all that the halo could imitate, integrated over the mass.

    This is Neyman's C(α) test. Λ is 0 at the estimate, and a rise of k² gives the kσ ends for any
    halo. The detectors may have backgrounds, resolution, compounds, bins and uncertainties. The
    work is done once, here, so that a call costs microseconds.

    Args:
        experiments: two or more, with different targets.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. What is "free"
            becomes the last parameter.
        shape_only: ignore the exposures, as the cost does anyway if one is missing.
        profile_nuisances: fit the nuisance parameters inside. If False they follow the mass as
            parameters, named as in `LikelihoodCost` and in a Gaussian approximation, so that
            other costs can share them.
        log: make the first parameter `log_mass` instead of `mass`.
        mass_range: the masses in GeV that are scanned. Beyond them the cost is flat.
        max_speed: in km/s in the laboratory. It narrows the mass's limits to the masses at which
            WIMPs no faster than this can cause the recoils.
        unconstrained: the names of nuisance parameters that lose their Gaussian constraint, so
            that another cost can constrain them instead. They follow the mass in any case.
    """

    def __init__(
        self,
        experiments: Iterable[Experiment],
        *,
        fn_fp: float | str = 1.0,
        interaction: Interaction | None = None,
        shape_only: bool = False,
        profile_nuisances: bool = True,
        log: bool = False,
        mass_range: Segment = MASS_RANGE,
        max_speed: float | None = None,
        unconstrained: Iterable[str] = (),
    ) -> None:
        ordered = in_canonical_order(experiments)
        self.interaction = resolve_interaction(interaction, fn_fp)
        self.model = ScoreModel(
            ordered, self.interaction, shape_only, mass_range, highest_energy(ordered)
        )
        require_some_events(ordered)
        self.data = ScoredData(self.model, self.model.binned.cell_counts())
        with reporting_progress("Scanning"):
            self.profiles = Profiles(self.data)
        inside = check_flag("profile_nuisances", profile_nuisances)
        declared = self.model.binned.nuisances
        freed = check_unconstrained(unconstrained, declared)
        every = without_constraints(declared, freed)
        self._named = [q for q, one in enumerate(every) if one.name in freed or not inside]
        named = [every[q] for q in self._named]
        # The estimates hold all declared constraints, so those that are not wanted come out again.
        self._centres = declared.centres[self._named]
        self._unwanted = (np.isin(declared.names, freed) / declared.widths**2)[self._named]
        if (free := self.model.free) is not None:
            best = self.model.value_at(self.profiles.best_rank(self.profiles.mass.best))
            named.append(Nuisance(free.name, float(best), free.step, free.limits))
        super().__init__(ordered, log=log, mass_range=mass_range, nuisances=named)
        self.has_gradient = free is None
        self._bound_speed(max_speed)

    def fitted_inside(self) -> list[tuple[Nuisance, str]]:
        inner = [n for n in self.model.binned.nuisances if n.name not in self.nuisances.names]
        return [(nuisance, "Set profile_nuisances=False.") for nuisance in inner]

    def evaluate(self, mass: float, nuisances: Floats) -> float:
        coordinate = float(coordinates_at(self.model.axis, mass))
        if self.model.free is None:
            value = self.profiles.mass(coordinate)
        else:
            free = nuisances[self.nuisances.names.index(self.model.free.name)]
            rank = self.model.rank_of(np.clip(free, *self.model.free.limits))
            value = self.profiles.joint(coordinate, float(rank))
        if self._named:
            fitted = self._estimates(np.clip(coordinate, *self.model.places[[0, -1]]))
            named = nuisances[: len(self._named)]
            pulls = np.linalg.solve(fitted[1:], named - fitted[0])
            value += float(pulls @ pulls - self._unwanted @ (named - self._centres) ** 2)
        return value

    def gradient(self, mass: float, nuisances: Floats) -> Floats:
        if not self.has_gradient:
            return super().gradient(mass, nuisances)
        light, heavy = self.model.axis.lightest, self.model.axis.heaviest
        coordinate = float(coordinates_at(self.model.axis, mass))
        slope, others = slope_at(self.profiles.mass.profile, coordinate), []
        if self._named:
            scanned = np.clip(coordinate, *self.model.places[[0, -1]])
            fitted, moves = self._estimates(scanned), self._estimates(scanned, 1)
            pulls = np.linalg.solve(fitted[1:], nuisances - fitted[0])
            by_value = 2 * np.linalg.solve(fitted[1:].T, pulls)
            if scanned == coordinate:
                slope -= by_value @ (moves[0] + moves[1:] @ pulls)
            others = (by_value - 2 * self._unwanted * (nuisances - self._centres)).tolist()
        return np.array([slope * (heavy - light) / ((mass + light) * (mass + heavy)), *others])

    @functools.cached_property
    def _estimates(self) -> Any:
        """Over the coordinate: the nuisance parameters' values, above their Cholesky factor."""
        from scipy.interpolate import PchipInterpolator

        grid, rows = self.profiles.mass.profile.grid, []
        for coordinate in grid.tolist():
            counts = self.linearised(coordinate)
            values, covariance = nuisance_estimates(self.model, counts, at_fixed_mass=True)
            values, covariance = values[self._named], covariance[np.ix_(self._named, self._named)]
            rows.append(
                np.vstack([values, np.linalg.cholesky(covariance + 1e-30 * np.eye(len(values)))])
            )
        return PchipInterpolator(grid, rows)

    def linearised(self, coordinate: float) -> Linearised:
        """The counts and their derivatives at one value of the scan's coordinate."""
        return self.data.linearised(coordinate, self.profiles.best_rank(coordinate))

    def comparison(self, mass: float, nuisances: Floats) -> Panel:
        counts = self.linearised(float(coordinates_at(self.model.axis, mass)))
        fit = fit_falling_halo(self.data, counts, [0] * len(counts.directions))
        return halo_panel(self.data, counts, fit, mass)

    def data_points(self) -> float:
        return 1 + len(self.nuisances)

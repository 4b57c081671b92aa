"""The least cross section with which some halo fits the data, at one mass.

Any halo is a sum of cold streams. If stream k has the share σ_k/σ of the WIMPs, the counts are
linear in the σ_k ≥ 0, and σ = Σ σ_k. Adding 2 · penalty · σ to −2 ln L keeps the fit convex, and
raising the penalty traces the profile of σ downward.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment, highest_energy
from wimpmass.detector.nuisances import fitted_nuisances
from wimpmass.inference.result import chi2_survival
from wimpmass.inference.scanning import MASS_RANGE, mass_grid
from wimpmass.model.binned import BinnedModel
from wimpmass.model.goodness import grouped_deviance
from wimpmass.model.linear_fit import PoissonFit, Problem, fit_linear
from wimpmass.model.sample import BINS, bin_sample
from wimpmass.model.streams import IN_USE, StreamBasis
from wimpmass.physics.constants import SPEED_OF_LIGHT
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import rate_scale

_STREAMS, _SURVEYED_MASSES = 300, 5
# The response is linear between its nodes. That overrates a cold stream just above a threshold by
# up to this share, which is taken off every bound.
LATTICE_ERROR = 0.015
_LEAST_IN_A_GROUP = 5.0  # expected events
_PENALTY_STEP, _MOST_STEPS = math.log(4), 100


class _Solution(NamedTuple):
    """A fit whose strengths are cross sections, and its deviance without the penalty."""

    fit: PoissonFit
    deviance: float
    streams: int


class StreamFit:
    """Detectors in canonical order, with exposures, in bins that suit their events."""

    def __init__(
        self, experiments: Sequence[Experiment], interaction: Interaction, max_speed: float | None
    ) -> None:
        nuisances = fitted_nuisances(experiments, interaction, False)
        binned = BinnedModel(experiments, interaction, nuisances, highest_energy(experiments))
        self._binned, self._interaction = binned, interaction
        self._fastest = max_speed or SPEED_OF_LIGHT
        self._basis = StreamBasis(binned, bin_sample(binned.tables, binned.cell_counts()))
        self._effects = binned.parameter_effects()
        self._exposures = np.array([experiment.exposure for experiment in experiments])
        self._usual_streams = max(
            self._solve(self._matrix(mass)).streams
            for mass in mass_grid(experiments, MASS_RANGE, _SURVEYED_MASSES)
        )

    def goodness_of_fit(self, mass: float) -> float:
        """The p-value of the best halo at this mass, in groups of bins.

        No degree of freedom is taken off for the streams, so it errs on the high side.
        """
        fit, sample = self._solve(self._matrix(mass)).fit, self._basis.sample
        chi2, ndof = float(np.sum((fit.shifts / self._effects.widths) ** 2)), 0
        rows = (one.reshape(-1, BINS) for one in (sample.counts, fit.signal + fit.backgrounds))
        for is_unknown, counts, expected in zip(self._effects.is_unknown, *rows, strict=True):
            filled_up = np.maximum(expected, counts) if is_unknown else expected
            deviance, groups = grouped_deviance(counts, filled_up, _LEAST_IN_A_GROUP)
            chi2, ndof = chi2 + deviance, ndof + groups
        return float(chi2_survival(chi2, ndof))

    def lower_bound(self, mass: float, cl: float, density: float) -> float:
        """In cm²: the least with which −2 ln L lies within a χ² quantile of its minimum.

        That χ² has a degree of freedom for each stream that the best fit uses: with only one, the
        streams that fit noise would pass for signal. So that chance does not make the bound jump
        from mass to mass, it has at least as many as any of a few fixed masses needs.
        """
        from scipy.optimize import brentq
        from scipy.special import chdtri

        matrix = self._matrix(mass) * rate_scale(mass, 1.0, density)
        best = self._solve(matrix)
        level = chdtri(max(best.streams, self._usual_streams, 1), 1 - cl)
        if self._solve(0 * matrix).deviance <= best.deviance + level:
            return 0.0

        @functools.cache
        def at(log_penalty: float) -> _Solution:
            return self._solve(matrix, math.exp(log_penalty), best.fit)

        def excess(log_penalty: float) -> float:
            return math.sqrt(max(at(log_penalty).deviance - best.deviance, 0.0)) - math.sqrt(level)

        # The penalty at which a fit by the most efficient stream alone would reach the level.
        near = math.log(matrix[0].sum(axis=1).max() * math.sqrt(level / best.fit.signal.sum()))
        step = -math.copysign(_PENALTY_STEP, excess(near))
        for _ in range(_MOST_STEPS):
            if excess(near + step) * step >= 0:
                root = brentq(excess, near, near + step, xtol=2e-3)
                return float(at(root).fit.strengths.sum()) * (1 - LATTICE_ERROR)
            near += step
        raise _no_fit()

    def _matrix(self, mass: float) -> Floats:
        """With more streams than the bins can tell apart, since the most efficient ones count."""
        recoils = self._binned.recoils(mass, self._interaction, self._exposures)
        speeds = np.quantile(recoils[0], np.linspace(0, 1, _STREAMS))
        speeds = np.append(speeds, np.geomspace(speeds[-1], SPEED_OF_LIGHT, 12)[1:])
        return self._basis.matrix(recoils, np.unique(speeds.clip(1e-3, self._fastest)))

    def _solve(
        self, matrix: Floats, penalty: float = 0.0, start: PoissonFit | None = None
    ) -> _Solution:
        sample, nominal = self._basis.sample, np.zeros(len(self._effects.widths))
        problem = Problem(sample, self._effects, matrix, 0, sample.counts, nominal, penalty)
        if start is None:
            fit = fit_linear(problem, np.zeros(matrix.shape[1]), nominal)
        else:
            fit = fit_linear(problem, start.strengths, start.shifts)
        if math.isnan(fit.deviance):
            raise _no_fit()
        streams = np.count_nonzero(fit.strengths * matrix[0].sum(axis=1) > IN_USE)
        streams = min(streams, np.count_nonzero(sample.counts))  # any more repeat each other
        return _Solution(fit, fit.deviance - 2 * penalty * fit.strengths.sum(), int(streams))


def _no_fit() -> InputError:
    return InputError(
        "The fit of the halo did not converge. Check the backgrounds, or try another mass."
    )

"""The least cross section with which some halo fits the data, at one mass.

Any halo is a sum of cold streams. If stream k has the share σ_k/σ of the WIMPs, the counts are
linear in the σ_k ≥ 0, and σ = Σ σ_k. Adding 2 · price · σ to −2 ln L keeps the fit convex, and
raising the price traces the profile of σ downward.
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
from wimpmass.detector.nuisances import BACKGROUND, fitted_nuisances
from wimpmass.inference.scanning import MASS_RANGE, mass_grid
from wimpmass.model.binned import BinnedModel
from wimpmass.model.mixture import background_mixture, fit_mixture
from wimpmass.model.sample import BINS, bin_sample
from wimpmass.model.streams import stream_matrix
from wimpmass.physics.constants import SPEED_OF_LIGHT
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import rate_scale

_SURVEYED_MASSES = 5
# The response is linear between its nodes. That overrates a cold stream just above a threshold by
# up to this share, which is taken off every bound.
LATTICE_ERROR = 0.015
_IN_USE = 1e-3  # events of a stream
_PRICE_STEP, _MOST_STEPS = math.log(4), 100


class _Solution(NamedTuple):
    """−2 ln L with its constraints, each stream's events and cross section, and the pulls."""

    value: float
    events: Floats
    cross_sections: Floats
    pulls: Floats

    @property
    def streams(self) -> int:
        return int(np.count_nonzero(self.events > _IN_USE))


class StreamFit:
    """Detectors in canonical order, with exposures, in the bins of the score method.

    Backgrounds are fitted with the streams. The other nuisance parameters are fitted around them,
    as *pulls* in σ, to which the response is taken to be linear.
    """

    def __init__(
        self, experiments: Sequence[Experiment], interaction: Interaction, max_speed: float | None
    ) -> None:
        nuisances = fitted_nuisances(experiments, interaction, False)
        binned = BinnedModel(experiments, interaction, nuisances, highest_energy(experiments))
        self._binned, self._interaction = binned, interaction
        self._fastest = max_speed or SPEED_OF_LIGHT
        self._sample = bin_sample(binned.tables, binned.cell_counts())
        self._exposures = np.array([experiment.exposure for experiment in experiments])
        effects, inner = binned.parameter_effects(), nuisances.is_kind(BACKGROUND)
        self._backgrounds = background_mixture(self._sample, effects, np.flatnonzero(inner), 0)
        shifts = np.diag(np.where(inner, 0.0, effects.widths))[:, ~inner]
        self._by_rate = np.repeat(effects.exposures @ shifts, BINS, axis=0)
        self._by_shape = shifts[effects.varied]
        self._lowest_pulls = (effects.floors / effects.widths)[~inner]
        self._usual_streams = max(
            self._solve(self._responses(mass), 0.0, None).streams
            for mass in mass_grid(experiments, MASS_RANGE, _SURVEYED_MASSES)
        )

    def lower_bound(self, mass: float, cl: float, density: float) -> float:
        """In cm²: the least with which −2 ln L lies within a χ² quantile of its minimum.

        That χ² has a degree of freedom for each stream that the best fit uses: with only one, the
        streams that fit noise would pass for signal. So that chance does not make the bound jump
        from mass to mass, it has at least as many as any of a few fixed masses needs.
        """
        from scipy.optimize import brentq
        from scipy.special import chdtri

        responses = self._responses(mass) * rate_scale(mass, 1.0, density)
        best = self._solve(responses, 0.0, None)
        level = chdtri(max(best.streams, self._usual_streams, 1), 1 - cl)
        if self._solve(0 * responses, 0.0, None).value <= best.value + level:
            return 0.0

        @functools.cache
        def at(log_price: float) -> _Solution:
            return self._solve(responses, math.exp(log_price), best)

        def excess(log_price: float) -> float:
            return math.sqrt(max(at(log_price).value - best.value, 0.0)) - math.sqrt(level)

        # The price at which a fit by the most efficient stream alone would reach the level.
        near = math.log(responses[0].sum(axis=1).max() * math.sqrt(level / best.events.sum()))
        step = -math.copysign(_PRICE_STEP, excess(near))
        for _ in range(_MOST_STEPS):
            if excess(near + step) * step >= 0:
                root = brentq(excess, near, near + step, xtol=2e-3)
                return float(at(root).cross_sections.sum()) * (1 - LATTICE_ERROR)
            near += step
        raise _no_fit()

    def _responses(self, mass: float) -> Floats:
        recoils = self._binned.recoils(mass, self._interaction, self._exposures)
        return stream_matrix(self._sample, recoils, self._fastest)

    def _solve(self, responses: Floats, price: float, start: _Solution | None) -> _Solution:
        from scipy.optimize import Bounds, minimize

        counts, streams = self._sample.counts, responses.shape[1]
        backgrounds, fixed, *constraints = self._backgrounds
        centres, precisions = (np.pad(part, (streams, 0)) for part in constraints)
        events = np.append(np.zeros(streams - 1), counts.sum()) if start is None else start.events
        amounts, found = np.append(events, centres[streams:] + 1), []

        def priced(pulls: Floats) -> tuple[float, Floats]:
            shapes = responses[0] + np.tensordot(self._by_shape @ pulls, responses[1:], 1)
            factors = np.maximum(1 + self._by_rate @ pulls, 0.0)
            signals = np.maximum(shapes, 0.0) * factors
            totals = signals.sum(axis=1)
            per_amount = 1 / np.where(totals > 0, totals + price, np.inf)
            components = np.vstack([signals * per_amount[:, None], backgrounds])
            value = 2 * _fit(components, fixed, counts, centres, precisions, amounts)
            sections, value = amounts[:streams] * per_amount, value + float(pulls @ pulls)
            plain = value - 2 * price * sections.sum()
            found.append((value, _Solution(plain, sections * totals, sections, pulls.copy())))
            # The streams may be held still for the gradient, since the cost is least in them.
            slopes = 2 * (1 - counts / (fixed + amounts @ components))
            by_shape = sections @ (responses[1:] * (shapes > 0)) @ (slopes * factors)
            by_rate = sections @ np.maximum(shapes, 0.0) * slopes
            return value, 2 * pulls + by_shape @ self._by_shape + by_rate @ self._by_rate

        pulls = 0 * self._lowest_pulls if start is None else start.pulls
        if len(pulls):
            limits, options = Bounds(self._lowest_pulls, 6.0), {"gtol": 0.02, "ftol": 1e-10}
            minimize(priced, pulls, jac=True, bounds=limits, options=options | {"maxfun": 60})
        else:
            priced(pulls)
        return min(found, key=lambda pair: pair[0])[1]


def _fit(*problem: Floats) -> float:
    """`fit_mixture`, resumed if need be: with millions of events it creeps among like streams."""
    for _ in range(_MOST_STEPS):
        if not math.isnan(value := fit_mixture(*problem)):
            return value
    raise _no_fit()


def _no_fit() -> InputError:
    return InputError(
        "The fit of the halo did not converge. Check the backgrounds, or try another mass."
    )

"""The χ² of the moment method as an iminuit cost, and the mass from each of its terms alone."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from wimpmass._jit.linear import solve
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment, highest_energy
from wimpmass.inference.checks import (
    no_events_error,
    require_ideal,
    require_two_targets,
)
from wimpmass.inference.cost import MassCost, in_canonical_order
from wimpmass.inference.ideal_detectors import (
    check_ideal_interaction,
    pack_detectors,
    require_bounded_weights,
    require_detectable_events,
)
from wimpmass.inference.panels import Panel, Series
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.methods.moments import workspace
from wimpmass.methods.moments.equations import mass_from_speed_ratio
from wimpmass.methods.moments.kernels.chi2 import (
    CROSS_SECTION,
    Moments,
    fill_mass_factors,
    moment_chi2,
)
from wimpmass.methods.moments.kernels.sums import named_sums
from wimpmass.methods.moments.kernels.windows import use_windows
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.kinematics import error_amplification
from wimpmass.physics.scattering import require_fixed


class MomentCost(MassCost):
    """χ² = (f_X − f_Y)ᵀ C⁻¹ (f_X − f_Y) of Drees and Shan (2008), in the windows as given.

    The fit functions f are the moments ⟨vⁿ⟩ that each detector finds at a trial mass, and a term
    that asks for equal cross sections. More than two detectors are fitted to common values.

    Args:
        experiments: two or more ideal detectors, with different targets.
        functions: a subset of −1, 1, 2, … and "sigma". By default −1, 1 … `n_max` and "sigma".
            Without exposures "sigma" is dropped.
        n_max: the highest moment, if `functions` is not given.
        first_bin: the width in keV of the bin that gives the rate at threshold.
        error_on_error: add √Σw⁴ to the variance of each sum I_n = Σw, to tame its tail.
        covariance: "per-event", or the paper's "analytic" form, which can turn negative.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p.
        log: make the parameter `log_mass` instead of `mass`.
        mass_range: the limits of the mass, in GeV.
        max_speed: in km/s in the laboratory. It narrows the mass's limits to the masses at which
            WIMPs no faster than this can cause the recoils.
    """

    has_gradient = True

    def __init__(
        self,
        experiments: Iterable[Experiment],
        *,
        functions: workspace.FitFunctions = None,
        n_max: int = 2,
        first_bin: float = workspace.FIRST_BIN,
        error_on_error: bool = True,
        covariance: str = "per-event",
        fn_fp: float = 1.0,
        interaction: Interaction | None = None,
        log: bool = False,
        mass_range: Segment = MASS_RANGE,
        max_speed: float | None = None,
    ) -> None:
        ordered = in_canonical_order(experiments)
        require_two_targets(ordered)
        require_ideal(ordered, "moments")
        _require_usable_events(ordered)
        super().__init__(ordered, log=log, mass_range=mass_range)
        self.orders = workspace.check_orders(functions, n_max, ordered)
        self.options = workspace.check_options(self.orders, first_bin, error_on_error, covariance)
        self.interaction = usable_interaction(resolve_interaction(interaction, fn_fp), ordered)
        self._bound_speed(max_speed)
        self.detectors = pack_detectors(ordered, highest_energy(ordered), self.interaction)
        self.events = workspace.new_events(
            np.concatenate([experiment.events for experiment in ordered]),
            [len(experiment.events) for experiment in ordered],
            self.options,
            with_prefix=False,
        )
        self.moments = workspace.new_moments(self.detectors, self.orders, self.options)
        if not use_windows(self.detectors, self.events, self.moments):
            raise InputError("An event lies where the form factor vanishes. Lower q_max.")

    def in_windows(self, windows: Floats) -> MomentCost | None:
        """This cost in narrower windows, or None if they leave a detector without events."""
        narrowed = copy.copy(self)
        narrowed.moments = workspace.new_moments(self.detectors, self.orders, self.options)
        narrowed.moments.windows[:] = windows
        return narrowed if use_windows(self.detectors, self.events, narrowed.moments) else None

    @property
    def statistics(self) -> dict[str, dict[str, Any]]:
        """For each detector: the first bin's slope k, (I_0 … I_nmax, r) and their covariance."""
        moments = self.moments
        sums = [named_sums(row, self.options.n_max) for row in moments.sums]
        return {
            label: {
                "events": round(sums[d].events[0]),
                "first_bin_events": round(sums[d].bin_events[0]),
                "first_bin_slope": float(moments.slopes[d]),
                "values": moments.statistics[d].copy(),
                "covariance": moments.covariance[d].copy(),
            }
            for d, label in enumerate(self.labels)
        }

    @property
    def estimators(self) -> dict[str, dict[str, float | None]]:
        """The closed-form mass and Gaussian error from each fit function alone."""
        return _single_estimators(self.moments, self.labels)

    def evaluate(self, mass: float, nuisances: Floats) -> float:
        return moment_chi2(self.moments, float(mass))

    def gradient(self, mass: float, nuisances: Floats) -> Floats:
        """dχ²/dm = 2 Σ_d λ_dᵀ K_d c, where λ_d = C_d⁻¹(f_d − c) and c are the common values.

        The mass only scales each function, by dln f/dm = K, and its covariance with it.
        """
        moments, factors = self.moments, self._mass_factors(mass)
        values = factors * moments.functions
        covariances = factors[:, :, None] * factors[:, None] * moments.function_covariance
        others, size = len(values) - 1, len(self.orders)
        # Differences from the first detector, whose covariance is regular even if some C_d is not.
        joint = np.tile(covariances[0], (others, others))
        for d, covariance in enumerate(covariances[1:]):
            joint[d * size : (d + 1) * size, d * size : (d + 1) * size] += covariance
        system = np.column_stack([joint, (values[1:] - values[0]).ravel()])
        solve(system, np.empty(len(system)))
        multipliers = system[:, -1].reshape(others, size)
        common = values[0] + covariances[0] @ multipliers.sum(axis=0)
        slopes = -moments.nuclear_masses / (mass + moments.nuclear_masses) / mass
        powers = np.where(self.orders == CROSS_SECTION, -1, self.orders)
        return np.array([2 * (slopes[1:] - slopes[0]) @ multipliers @ (powers * common)])

    def _mass_factors(self, mass: float) -> Floats:
        factors = np.empty_like(self.moments.functions)
        for detector, row in enumerate(factors):
            fill_mass_factors(self.moments, detector, float(mass), len(row), row)
        return factors

    def data_points(self) -> float:
        return len(self.orders) * (len(self.experiments) - 1)

    def comparison(self, mass: float, nuisances: Floats) -> Panel:
        size, factors = len(self.orders), self._mass_factors(mass)
        values = factors * self.moments.functions
        variances = np.diagonal(self.moments.function_covariance, axis1=1, axis2=2)
        errors = factors * np.sqrt(np.maximum(variances, 0))
        mean = np.where(values.any(axis=0), values.mean(axis=0), 1.0)
        shifts = np.linspace(-0.1, 0.1, len(self.labels))
        series = (
            Series(label, np.arange(size) + shifts[d], values[d] / mean, errors[d] / mean)
            for d, label in enumerate(self.labels)
        )
        names = tuple(workspace.function_names(self.orders))
        title = f"Fit functions at {mass:.3g} GeV"
        return Panel(title, "", "Ratio to the detectors' mean", tuple(series), categories=names)


def _require_usable_events(experiments: tuple[Experiment, ...]) -> None:
    for experiment in experiments:
        if len(experiment.events) == 0:
            raise no_events_error(experiment)
        if experiment.events[0] == 0:
            raise InputError(
                f"{experiment.name} has an event at exactly 0 keV, where the weight 1/√Q is "
                'infinite. Raise q_min above zero, or use method="conditional".'
            )
    require_detectable_events(experiments)


def usable_interaction(interaction: Interaction, experiments: Sequence[Experiment]) -> Interaction:
    check_ideal_interaction(interaction, experiments, False)
    require_bounded_weights(experiments, require_fixed(interaction, "The moment method"))
    return interaction


def _single_estimators(
    moments: Moments, labels: Sequence[str]
) -> dict[str, dict[str, float | None]]:
    """For each pair of different targets and each function: the mass, and κ σ(R)/R as its error.

    The mass is eq. (34) or (40) of Drees and Shan, and its error eq. (46) or (49), with the κ of
    eq. (43). The cross-section estimator is the case n = −1 of the moments' formula, with real
    nuclear masses where the paper takes m_N ∝ A. Both entries are None if no positive mass solves
    the equation.
    """
    found: dict[str, dict[str, float | None]] = {}
    for x, y in itertools.combinations(range(len(labels)), 2):
        if moments.nuclear_masses[x] == moments.nuclear_masses[y]:
            continue
        pair = f" ({labels[x]}, {labels[y]})" if len(labels) > 2 else ""
        for index, name in enumerate(workspace.function_names(moments.orders)):
            mass, error = _single_estimate(moments, index, x, y)
            found[name + pair] = {"mass": mass, "error": error}
    return found


def _single_estimate(
    moments: Moments, index: int, x: int, y: int
) -> tuple[float | None, float | None]:
    order = -1 if moments.orders[index] == CROSS_SECTION else int(moments.orders[index])
    values, masses = moments.functions[[x, y], index], moments.nuclear_masses[[x, y]]
    if values.min() <= 1e-100:
        return None, None
    mass = mass_from_speed_ratio(float(values[0] / values[1]) ** (1 / order), *map(float, masses))
    relative_variance = (moments.function_covariance[[x, y], index, index] / values**2).sum()
    if not (0 < mass < math.inf and relative_variance >= 0):
        return None, None
    return mass, float(error_amplification(mass, *masses) * relative_variance**0.5 / abs(order))

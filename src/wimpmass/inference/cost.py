"""The base of our costs. Only this module and `joint_cost` touch iminuit's private hooks."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from iminuit import Minuit

from wimpmass._jit.cache import caching_in
from wimpmass._util.arguments import check_flag
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.nuisances import EXPOSURE, Nuisance, Nuisances
from wimpmass.detector.unquenching import in_recoil_energy
from wimpmass.inference.checks import as_experiments, canonical_order
from wimpmass.inference.panels import Panel
from wimpmass.inference.scanning import MASS_RANGE, Segment, check_mass_range
from wimpmass.inference.speed_bound import SpeedBound
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION

try:
    from iminuit import cost as iminuit_costs
except RuntimeError:  # it caches kernels of its own, and finds no place on a read-only install
    with caching_in("iminuit"):
        from iminuit import cost as iminuit_costs

Cost: Any = iminuit_costs.Cost
CostSum: Any = iminuit_costs.CostSum
NormalConstraint: Any = iminuit_costs.NormalConstraint

# Returned for parameters that make no sense; MIGRAD backs away from it, but not from NaN.
REJECTED = 1e30
CROSS_SECTION = "log_cross_section"
_ANY_FACTOR = (0.05, 20.0)


def in_canonical_order(experiments: Iterable[Experiment]) -> tuple[Experiment, ...]:
    given = [in_recoil_energy(experiment) for experiment in as_experiments(experiments)]
    return tuple(given[index] for index in canonical_order(given))


def check_unconstrained(names: Iterable[str] | str, nuisances: Iterable[Nuisance]) -> list[str]:
    """The names of parameters that are to lose their constraints."""
    known = [nuisance.name for nuisance in nuisances if nuisance.slopes]
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in given:
        if name not in known:
            remedy = f"Choose from: {', '.join(known)}." if known else "This cost has none."
            raise InputError(
                f"{name!r} in `unconstrained` is no nuisance parameter. {remedy} A parameter "
                "exists once its detector declares an uncertainty for it."
            )
    return [name for name in known if name in given]


def without_constraints(nuisances: Sequence[Nuisance], names: Iterable[str]) -> list[Nuisance]:
    """The same parameters, of which the named ones are free.

    A change of shape keeps its limits, since the response is tabulated only that far.
    """
    freed = check_unconstrained(names, nuisances)
    return [
        dataclasses.replace(
            n, width=math.inf, limits=_ANY_FACTOR if n.kind == EXPOSURE else n.limits
        )
        if n.name in freed
        else n
        for n in nuisances
    ]


def _makes_sense(mass: float, args: Sequence[float]) -> bool:
    return mass > 0 and all(map(math.isfinite, args))


class MassCost(Cost):
    """A cost on the χ² scale (errordef 1) of `mass` or `log_mass`, then any nuisance parameters.

    Subclasses pass their experiments through `in_canonical_order` first.
    """

    interaction: Interaction = DEFAULT_INTERACTION
    has_gradient: bool = False  # set by subclasses that define `gradient`

    def __init__(
        self,
        experiments: Sequence[Experiment],
        *,
        log: bool,
        mass_range: Segment = MASS_RANGE,
        nuisances: Sequence[Nuisance] = (),
    ) -> None:
        self.experiments = tuple(experiments)
        self.labels = unique_labels(experiments)
        self.log = check_flag("log", log)
        self.mass_range = check_mass_range(mass_range)
        self.nuisances = Nuisances(experiments, nuisances)
        low, high = self.mass_range
        mass = {"log_mass": (math.log(low), math.log(high))} if log else {"mass": (low, high)}
        super().__init__(mass | {n.name: n.limits for n in nuisances}, 0)

    def _bound_speed(self, max_speed: float | None) -> None:
        """Narrow the mass's limits to what WIMPs of at most this speed allow."""
        if max_speed is not None:
            bound = SpeedBound(self.experiments, self.interaction, max_speed, self.mass_range)
            limits = np.clip(bound.observed(), *self.mass_range)
            name = next(iter(self._parameters))
            self._parameters[name] = tuple((np.log(limits) if self.log else limits).tolist())

    @abc.abstractmethod
    def evaluate(self, mass: float, nuisances: Floats) -> float:
        """The cost at a mass in GeV and at values for `self.nuisances`."""

    def gradient(self, mass: float, nuisances: Floats) -> Floats:
        """The derivatives of `evaluate` by the mass in GeV, then by each nuisance parameter."""
        raise ValueError("This cost has no analytic gradient.")

    @abc.abstractmethod
    def comparison(self, mass: float, nuisances: Floats) -> Panel:
        """A picture of how well the detectors agree at these parameters."""

    @abc.abstractmethod
    def data_points(self) -> float:
        """The number of terms of the χ², from which Minuit takes its `ndof`."""

    @property
    def fn_fp(self) -> float | None:
        """The ratio of the couplings to neutrons and protons, unless it is free."""
        return None if self.interaction.is_free else getattr(self.interaction, "fn_fp", None)

    @property
    def nuisance_starts(self) -> Floats:
        """Where a fit starts each parameter after the mass."""
        return self.nuisances.starts.copy()

    def starts_at(self, mass: float) -> Floats:
        """The same for a fit that starts at this mass in GeV."""
        return self.nuisance_starts

    def fitted_inside(self) -> list[tuple[Nuisance, str]]:
        """What no other cost can share, each with the way to make it a parameter."""
        return []

    def minuit(self, mass: float = 50.0, nuisances: Floats | None = None) -> Minuit:
        """A Minuit object for this cost, with sensible starting values and steps.

        Args:
            mass: where to start, in GeV, also if the parameter is `log_mass`.
            nuisances: the same for the other parameters; by default `starts_at(mass)`.

        Returns:
            An `iminuit.Minuit`, ready for `migrad()`.
        """
        others = self.starts_at(mass) if nuisances is None else nuisances
        minuit = Minuit(self, math.log(mass) if self.log else mass, *others)
        minuit.errors = [0.1 if self.log else 0.1 * mass, *(n.step for n in self.nuisances)]
        return minuit

    def profile(self, mass: float) -> tuple[float, Floats]:
        """The least cost at this mass, and the nuisance parameters that give it."""
        return self.profile_from(mass, self.starts_at(mass))

    def profile_from(self, mass: float, starts: Floats) -> tuple[float, Floats]:
        """The same for the minimum nearest to these values of the nuisance parameters."""
        if not self.nuisances:
            return self.evaluate(mass, starts), starts
        minuit = self.minuit(mass, starts)
        minuit.limits[0] = None  # so that a mass beyond the range is not moved to its limit
        minuit.values[0] = math.log(mass) if self.log else mass
        minuit.fixed[0] = True
        minuit.strategy = 0
        minuit.tol = 0.01
        minuit.migrad()
        return float(minuit.fval), np.array(minuit.values[1:])

    def visualize(self, args: Sequence[float]) -> None:
        """Draw `comparison` on the current matplotlib axes."""
        from wimpmass.plot.panel_drawing import draw_panel

        draw_panel(self.comparison(*self._split(args)))

    def _split(self, args: Sequence[float]) -> tuple[float, Floats]:
        mass = math.exp(min(args[0], 700.0)) if self.log else float(args[0])
        return mass, np.array(args[1:], dtype=np.float64)

    def _value(self, args: Sequence[float]) -> float:
        mass, nuisances = self._split(args)
        if not _makes_sense(mass, args):
            return REJECTED
        value = self.evaluate(mass, nuisances)
        return value if math.isfinite(value) else REJECTED

    def _grad(self, args: Sequence[float]) -> Floats:
        mass, nuisances = self._split(args)
        if not _makes_sense(mass, args):
            return np.zeros(len(args))
        slopes = np.array(self.gradient(mass, nuisances), dtype=np.float64)
        if self.log:
            slopes[0] *= mass
        return slopes if np.isfinite(slopes).all() else np.zeros(len(args))  # REJECTED is flat

    def _has_grad(self) -> bool:
        return self.has_gradient

    def _ndata(self) -> float:
        return self.data_points()

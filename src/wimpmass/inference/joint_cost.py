"""Sums of costs in which a name means one parameter, and a shared constraint counts once."""

from __future__ import annotations

import inspect
import itertools
import math
import numbers
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from iminuit import Minuit
from iminuit.util import describe

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError, suggestion
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Nuisance, declared_nuisances
from wimpmass.inference.cost import CROSS_SECTION, Cost, CostSum, MassCost, NormalConstraint

_UNLIMITED = (-math.inf, math.inf)


class _Function(Cost):
    """A plain function of named parameters, on the scale of −2 ln L unless it has an `errordef`."""

    def __init__(self, function: Any) -> None:
        if not callable(function) or not (names := describe(function, annotations=True)):
            raise InputError(
                f"Cannot add {function!r:.60} to a cost. Give a cost, a number, or a function "
                "whose arguments are named after parameters, such as f(mass, background_Xe)."
            )
        self.function = function
        super().__init__(dict(names), 0)

    def defaults(self) -> dict[str, float]:
        given = {n: p.default for n, p in inspect.signature(self.function).parameters.items()}
        return {n: float(value) for n, value in given.items() if isinstance(value, numbers.Real)}

    def _errordef(self) -> float:
        return getattr(self.function, "errordef", 1.0)

    def _value(self, args: Sequence[float]) -> float:
        return float(self.function(*args))

    def _grad(self, args: Sequence[float]) -> Floats:
        return np.asarray(self.function.grad(*args), float)

    def _has_grad(self) -> bool:
        return callable(getattr(self.function, "grad", None))

    def _ndata(self) -> float:
        return math.inf  # nothing says that its minimum is a χ²


class _Use(NamedTuple):
    """One of our costs' nuisance parameters, with the index of that cost in the sum."""

    part: int
    cost: MassCost
    nuisance: Nuisance

    @property
    def detector(self) -> Experiment | None:
        """The one after which the parameter is named, unless a user has named it."""
        if not self.nuisance.slopes:
            return None
        owner = self.cost.experiments[self.cost.nuisances.owner(self.nuisance)]
        return None if self.nuisance.name in _given_names(owner) else owner


class JointCost(CostSum):
    """What `+` makes of our costs, iminuit's costs and plain functions that give −2 ln L.

    A nuisance parameter means what it would in one cost of all the detectors: a shared background
    counts its events in all of them. Its constraint counts once, or not at all if any part has it
    `unconstrained`. The limits of all parts hold.

    Args:
        items: the parts, in any order.
    """

    def __init__(self, *items: Any) -> None:
        super().__init__(*(i if isinstance(i, Cost | int | float) else _Function(i) for i in items))
        ours = [(part, cost) for part, cost in enumerate(self._items) if isinstance(cost, MassCost)]
        uses: dict[str, list[_Use]] = {}
        for part, cost in ours:
            for nuisance in cost.nuisances:
                uses.setdefault(nuisance.name, []).append(_Use(part, cost, nuisance))
        _check_scales(list(self._parameters))
        _check_nothing_is_hidden(self._items, uses)
        _warn_of_repeated_data([cost for _, cost in ours])
        # A part's own value of a parameter is offset + factor × the sum's.
        self._conversions: dict[int, tuple[Floats, Floats]] = {}
        self._repeats: list[_Use] = []  # the constraints that must be taken out again
        self._nuisances = {name: self._join(shared) for name, shared in uses.items()}
        self._narrow_limits()

    def _join(self, uses: list[_Use]) -> Nuisance:
        """The sum's parameter for those of one name."""
        first = uses[0].nuisance
        if len(uses) == 1 or not any(use.nuisance.slopes for use in uses):
            return first
        _check_one_meaning(uses)
        constrained = [use for use in uses if use.nuisance.width < math.inf]
        self._repeats += constrained[len(constrained) == len(uses) :]
        if uses[0].detector is not None:
            return first
        every = _distinct([e for use in uses for e in use.cost.experiments])
        joint = _declared(every, first.name)
        for use in uses:
            own = _declared(use.cost.experiments, first.name)
            is_free = joint.width == math.inf
            factor = (
                (own.nominal or 1) / (joint.nominal or 1) if is_free else own.width / joint.width
            )
            size, column = use.cost.npar, 1 + use.cost.nuisances.names.index(first.name)
            offsets, factors = self._conversions.setdefault(
                use.part, (np.zeros(size), np.ones(size))
            )
            offsets[column], factors[column] = own.nominal - factor * joint.nominal, factor
        return joint

    def _narrow_limits(self) -> None:
        ranges = dict.fromkeys(self._parameters, _UNLIMITED)
        for part, cost in enumerate(self._items):
            for column, (name, limits) in enumerate(cost._parameters.items()):
                low, high = limits or _UNLIMITED
                low, high = -math.inf if low is None else low, math.inf if high is None else high
                if part in self._conversions:
                    offset, factor = (float(row[column]) for row in self._conversions[part])
                    low, high = (low - offset) / factor, (high - offset) / factor
                ranges[name] = max(ranges[name][0], low), min(ranges[name][1], high)
        for name, (low, high) in ranges.items():
            if low > high:
                raise InputError(f"The costs' limits of {name} do not overlap. Widen one of them.")
            self._parameters[name] = None if (low, high) == _UNLIMITED else (low, high)

    def _split(self, args: Sequence[float]) -> list[tuple[Cost, Sequence[float]]]:
        return [(cost, self._own_values(part, args)) for part, cost in enumerate(self._items)]

    def _own_values(self, part: int, args: Sequence[float]) -> Sequence[float]:
        values = [args[column] for column in self._maps[part]]
        if part not in self._conversions:
            return tuple(values)
        offsets, factors = self._conversions[part]
        converted = offsets + factors * values
        # At a limit, rounding must not take a value beyond it.
        inside = np.clip(converted, *np.transpose(list(self[part]._parameters.values())))
        return tuple(np.where(np.abs(inside - converted) < 1e-9, inside, converted).tolist())

    def _repeated_pulls(self, args: Sequence[float]) -> Iterator[tuple[int, int, float, float]]:
        """Each one's part, its column there, the pull and its σ."""
        for part, cost, own in self._repeats:
            column = 1 + cost.nuisances.names.index(own.name)
            shift = self._own_values(part, args)[column] - own.nominal - own.offset
            yield part, column, shift / own.width, own.width

    def _value(self, args: Sequence[float]) -> float:
        value = 0.0
        for part, cost in enumerate(self._items):
            value += cost._value(self._own_values(part, args)) / cost.errordef
        if self._repeats and all(map(math.isfinite, args)):
            value -= sum(pull**2 for _, _, pull, _ in self._repeated_pulls(args))
        return value

    def _grad(self, args: Sequence[float]) -> Floats:
        if not (self._conversions or self._repeats):
            return CostSum._grad(self, args)
        slopes = [cost._grad(own) / cost.errordef for cost, own in self._split(args)]
        for part, column, pull, width in self._repeated_pulls(args):
            slopes[part][column] -= 2 * pull / width
        total = np.zeros(self.npar)
        for part, (own, columns) in enumerate(zip(slopes, self._maps, strict=True)):
            total[columns] += own * self._conversions[part][1] if part in self._conversions else own
        return total

    def minuit(self, mass: float = 50.0, **starts: float) -> Minuit:
        """A Minuit object for the sum, with sensible starting values and steps.

        Args:
            mass: where to start, in GeV, also if the parameter is `log_mass`.
            starts: the same for any other parameter. One that none of our costs has starts at a
                `NormalConstraint`'s value, at a function's default, or else at 1.

        Returns:
            An `iminuit.Minuit`, ready for `migrad()`.
        """
        mass = check_number("mass", mass, above=0)
        for name in starts:
            if name not in self._parameters:
                raise InputError(
                    f"There is no parameter {name!r}. {suggestion(name, self._parameters)}"
                )
        guesses = self._guesses() | {"mass": (mass, 0.1 * mass), "log_mass": (math.log(mass), 0.1)}
        values, steps = {}, []
        for name, limits in self._parameters.items():
            value, step = guesses.get(name, (1.0, 0.0))
            value, (low, high) = starts.get(name, value), limits or _UNLIMITED
            step = min(step or 0.1 * abs(value) or 0.1, (high - low) / 2 or 1.0)
            # At a limit Minuit's transformation has no slope.
            values[name] = value if low < value < high else _inside(value, low, high, step / 10)
            steps.append(step)
        if CROSS_SECTION in self._nuisances and CROSS_SECTION not in starts:
            values[CROSS_SECTION] = self._cross_section_start(mass, values)
        minuit = Minuit(self, *values.values())
        minuit.errors = steps
        return minuit

    def _guesses(self) -> dict[str, tuple[float, float]]:
        """Starting values and steps. A step of 0 is not known."""
        guesses: dict[str, tuple[float, float]] = {}
        for cost in self:
            if isinstance(cost, _Function):
                guesses = {name: (value, 0.0) for name, value in cost.defaults().items()} | guesses
            elif isinstance(cost, NormalConstraint) and len(cost.value) == cost.npar:
                variances = (
                    cost.covariance if cost.covariance.ndim < 2 else cost.covariance.diagonal()
                )
                guesses |= zip(
                    describe(cost), zip(cost.value, variances**0.5, strict=True), strict=True
                )
        return guesses | {name: (one.start, one.step) for name, one in self._nuisances.items()}

    def _cross_section_start(self, mass: float, values: dict[str, float]) -> float:
        """Of the parts' own starts, the one that suits all."""
        own = [
            float(cost.starts_at(mass)[cost.nuisances.names.index(CROSS_SECTION)])
            for cost in self
            if isinstance(cost, MassCost) and CROSS_SECTION in cost.nuisances.names
        ]
        return min(own, key=lambda start: self(*(values | {CROSS_SECTION: start}).values()))


def _inside(value: float, low: float, high: float, margin: float) -> float:
    return min(max(value, low + margin), high - margin) if low < high else low


def _declared(experiments: Sequence[Experiment], name: str) -> Nuisance:
    return next(one for one in declared_nuisances(experiments) if one.name == name)


def _given_names(experiment: Experiment) -> set[str | None]:
    """Those by which other detectors can share its uncertainties."""
    named = [
        value
        for key, value in vars(experiment).items()
        if key.endswith("_uncertainty") and isinstance(value, dict)
    ]
    named += [background.variations or {} for background in experiment.background]
    return {background.name for background in experiment.background}.union(*named)


def _is_same(one: Experiment, other: Experiment) -> bool:
    """Whether they are one detector with one set of events."""
    return one is other or (
        (one.name, one.exposure) == (other.name, other.exposure)
        and one.data.total > 0
        and np.array_equal(one.data.energies, other.data.energies)
        and np.array_equal(one.data.counts, other.data.counts)
    )


def _distinct(experiments: Sequence[Experiment]) -> list[Experiment]:
    return [
        e for i, e in enumerate(experiments) if not any(_is_same(e, o) for o in experiments[:i])
    ]


def _check_scales(names: Sequence[str]) -> None:
    if "mass" in names and "log_mass" in names:
        raise InputError(
            "One cost has the parameter mass and another log_mass, so they would not share it. "
            "Give all of ours the same `log`, and write the others in that parameter."
        )
    if "cross_section" in names and CROSS_SECTION in names:
        raise InputError(
            f"One cost has the parameter cross_section and another {CROSS_SECTION}, so they would "
            f"not share it. Write yours in {CROSS_SECTION} = ln(σ / cm²)."
        )


def _check_one_meaning(uses: Sequence[_Use]) -> None:
    for one, other in itertools.pairwise(uses):
        name, first, second = one.nuisance.name, one.detector, other.detector
        if one.nuisance.kind != other.nuisance.kind or (first is None) != (second is None):
            raise InputError(f"Two costs have different parameters called {name!r}. Rename one.")
        if first is not None and second is not None and not _is_same(first, second):
            raise InputError(
                f"Two costs have different detectors called {first.name!r}, which would share "
                f"{name}. Give each its own `name`. To share an uncertainty, name that instead."
            )


def _check_nothing_is_hidden(costs: Sequence[Cost], named: dict[str, list[_Use]]) -> None:
    """What a cost fits inside, no other part can share."""
    foreign = {
        name for cost in costs if not isinstance(cost, MassCost) for name in cost._parameters
    }
    if foreign <= {"mass", "log_mass"} and sum(isinstance(c, MassCost) for c in costs) == 1:
        return
    foreign |= {CROSS_SECTION} if "cross_section" in foreign else set()
    hidden = [
        (_Use(part, cost, nuisance), remedy)
        for part, cost in enumerate(costs)
        if isinstance(cost, MassCost)
        for nuisance, remedy in cost.fitted_inside()
    ]
    for use, remedy in hidden:
        name = use.nuisance.name
        others = named.get(name, []) + [
            other
            for other, _ in hidden
            # Costs that each fit a cross section inside ask for no common one.
            if other.nuisance.name == name != CROSS_SECTION and other.part != use.part
        ]
        if name in foreign or (use.detector is None and any(o.detector is None for o in others)):
            raise InputError(
                f"{type(use.cost).__name__} fits {name} inside, so the other cost that has it "
                f"could not share it. {remedy}"
            )


def _warn_of_repeated_data(costs: Sequence[MassCost]) -> None:
    for one, other in itertools.combinations(costs, 2):
        for experiment in one.experiments:
            if any(_is_same(experiment, e) for e in other.experiments):
                warnings.warn(
                    f"The events of {experiment.name} are in two costs, so the sum counts them "
                    "twice and its errors are too small. Give each detector to one cost.",
                    stacklevel=4,
                )


def _new_sum(kind: type, *items: Any) -> Any:
    is_ours = kind is CostSum and any(isinstance(item, MassCost | JointCost) for item in items)
    return object.__new__(JointCost if is_ours else kind)


# In `theirs + ours` Python never asks our cost, so only iminuit's own class can hand the sum over.
# Sums without any of our costs stay as they are.
CostSum.__new__ = staticmethod(_new_sum)

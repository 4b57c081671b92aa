"""What is uncertain about detectors: names, constraints, effects, and how a toy draws them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.physics.interactions.base import Interaction

EXPOSURE, LOG_RATE, ENERGY_SCALE, BACKGROUND = "exposure", "log_rate", "energy_scale", "background"
_LEAST_FACTOR = 0.05
_REACH = 6  # in σ, of a factor's limits


@dataclass(frozen=True)
class Nuisance:
    """A parameter besides the mass: where a fit starts, its rough error, and its limits.

    Attributes:
        nominal: the value at which the detectors are as declared.
        width: the σ of its Gaussian constraint; infinite if it is free.
        offset: of the constraint's centre from the nominal value, in a toy of the constraint.
        slopes: how much each detector's factor (for a background, each background's count) grows
            with it, by the index in `Conditions`.
    """

    name: str
    start: float
    step: float
    limits: tuple[float, float] = (-math.inf, math.inf)
    kind: str = "interaction"
    nominal: float = 0.0
    width: float = math.inf
    slopes: Mapping[int, float] = field(default_factory=dict)
    offset: float = 0.0


class Conditions(NamedTuple):
    """Each detector's factors on rate and energy scale, and all backgrounds' counts in one row."""

    rates: Floats
    energy_scales: Floats
    backgrounds: Floats


class Nuisances(tuple[Nuisance, ...]):
    """Some nuisance parameters of these detectors, by default all that they declare.

    Attributes:
        owners: the detector of each background in `Conditions`.
    """

    def __new__(
        cls, experiments: Sequence[Experiment], members: Iterable[Nuisance] | None = None
    ) -> Self:
        return super().__new__(cls, _declared(experiments) if members is None else members)

    def __init__(
        self, experiments: Sequence[Experiment], members: Iterable[Nuisance] | None = None
    ) -> None:
        self.experiments = tuple(experiments)
        self.names = [nuisance.name for nuisance in self]
        self.starts, self.nominal, self.widths, offsets = (
            np.array([getattr(nuisance, key) for nuisance in self], float)
            for key in ("start", "nominal", "width", "offset")
        )
        self.centres = self.nominal + offsets
        self.owners = np.repeat(
            np.arange(len(experiments)), [len(e.background) for e in experiments]
        )
        self.expected = np.array([b.expected for e in experiments for b in e.background], float)
        self._slopes = {
            kind: np.zeros((len(self.owners if kind == BACKGROUND else experiments), len(self)))
            for kind in (EXPOSURE, LOG_RATE, ENERGY_SCALE, BACKGROUND)
        }
        for column, nuisance in enumerate(self):
            for row, slope in nuisance.slopes.items():
                self._slopes[nuisance.kind][row, column] = slope
        self._as_declared = Conditions(ones := np.ones(len(experiments)), ones, self.expected)

    def __reduce__(self) -> tuple[Any, ...]:
        return Nuisances, (self.experiments, tuple(self))

    def of_kind(self, *kinds: str) -> list[Nuisance]:
        """Those of the first kind, then those of the second, and so on."""
        return [nuisance for kind in kinds for nuisance in self if nuisance.kind == kind]

    def is_kind(self, kind: str) -> np.ndarray:
        return np.array([nuisance.kind == kind for nuisance in self], bool)

    def slopes(self, kind: str) -> Floats:
        """The matrix from the parameters' shifts to those of one kind of condition."""
        return self._slopes[kind]

    def conditions(self, values: Floats) -> Conditions:
        if not self:
            return self._as_declared
        shifts = values - self.nominal
        exposures, log_rates, scales, backgrounds = (s @ shifts for s in self._slopes.values())
        return Conditions(
            (1 + exposures) * np.exp(log_rates), 1 + scales, self.expected + backgrounds
        )

    def pulls(self, values: Floats) -> Floats:
        """The distances from the constraints in σ, whose squares add to a χ²."""
        return (values - self.centres) / self.widths

    def draw(self, seed: int, toy: int) -> Conditions:
        """A toy's true conditions, with each constrained parameter drawn from its constraint."""
        generator = np.random.default_rng([seed, toy])
        values = self.nominal.copy()
        for d in range(len(self.experiments)):
            # Both are drawn even if unused, so that declaring one leaves the other's toys alone.
            usual = dict(zip((EXPOSURE, ENERGY_SCALE), generator.normal(size=2), strict=True))
            for index, nuisance in enumerate(self):
                if self.owner(nuisance) == d and nuisance.width < math.inf:
                    pull = (
                        usual.pop(nuisance.kind) if nuisance.kind in usual else generator.normal()
                    )
                    values[index] += pull * nuisance.width
        rates, scales, backgrounds = self.conditions(values)
        floors = (_LEAST_FACTOR, _LEAST_FACTOR, 0.0)
        return Conditions(*map(np.maximum, (rates, scales, backgrounds), floors))

    def remeasured(self, truth: Mapping[str, float], generator: np.random.Generator) -> Nuisances:
        """The same, with each constraint's centre drawn around the parameter's true value."""
        members = [
            dataclasses.replace(n, offset=generator.normal(truth[n.name], n.width) - n.nominal)
            if n.width < math.inf
            else n
            for n in self
        ]
        return Nuisances(self.experiments, members)

    def owner(self, nuisance: Nuisance) -> int:
        """The first detector that a parameter acts on."""
        first = min(nuisance.slopes)
        return int(self.owners[first]) if nuisance.kind == BACKGROUND else first


def fitted_nuisances(
    experiments: Sequence[Experiment],
    interaction: Interaction,
    shape_only: bool,
    declared: Nuisances | None = None,
) -> Nuisances:
    """All that a fit of real detectors varies: rates, energy scales, backgrounds, interaction."""
    declared = Nuisances(experiments) if declared is None else declared
    members = _free_rates(experiments) if shape_only else declared.of_kind(EXPOSURE)
    members += declared.of_kind(ENERGY_SCALE, BACKGROUND)
    if free := interaction.free_parameter([experiment.target for experiment in experiments]):
        members.append(Nuisance(free.name, free.start, free.step, free.limits))
    names = ["mass", "log_mass", *(nuisance.name for nuisance in members)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two parameters are called {repeated[0]!r}. Rename the background.")
    return Nuisances(experiments, members)


def _free_rates(experiments: Sequence[Experiment]) -> list[Nuisance]:
    """The halo takes up the rate of the first detector that has events."""
    seen = [(d, e.data.total) for d, e in enumerate(experiments) if e.data.total]
    labels = unique_labels(experiments)
    return [free_rate(labels[d], d, events) for d, events in seen[1:]]


def free_rate(label: str, detector: int, events: float) -> Nuisance:
    """The logarithm of a factor on the rate of a detector whose exposure is not used."""
    step = 2 / math.sqrt(max(events, 1))
    return Nuisance(f"log_rate_{label}", 0.0, step, (-30.0, 30.0), LOG_RATE, slopes={detector: 1})


def _declared(experiments: Sequence[Experiment]) -> list[Nuisance]:
    found, row = [], 0
    for d, (experiment, label) in enumerate(
        zip(experiments, unique_labels(experiments), strict=True)
    ):
        for kind in (EXPOSURE, ENERGY_SCALE):
            if width := getattr(experiment, f"{kind}_uncertainty"):
                limits = (max(1 - _REACH * width, _LEAST_FACTOR), 1 + _REACH * width)
                found.append(
                    Nuisance(f"{kind}_{label}", 1.0, width, limits, kind, 1.0, width, {d: 1})
                )
        for number, background in enumerate(experiment.background, 1):
            if background.uncertainty:
                suffix = f"_{number}" if len(experiment.background) > 1 else ""
                name = background.name or f"background_{label}{suffix}"
                found.append(
                    _background(name, background.expected, background.uncertainty, {row: 1})
                )
            row += 1
    return found


def _background(name: str, expected: float, width: float, slopes: dict[int, float]) -> Nuisance:
    step = min(width, math.sqrt(expected + 1))
    # At a limit Minuit's transformation has no slope, so the start stays clear of zero.
    start = max(expected, step / 10)
    return Nuisance(name, start, step, (0, math.inf), BACKGROUND, expected, width, slopes)

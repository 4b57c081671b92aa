"""What is uncertain about detectors: names, constraints, effects, and how a toy draws them."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass._util.errors import InputError
from wimpmass.detector.background import check_sources_agree, unscaled_of
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.uncertainties import sources, total_width
from wimpmass.detector.variations import OF_RESOLUTION
from wimpmass.physics.interactions.base import Interaction

EXPOSURE, LOG_RATE, ENERGY_SCALE, BACKGROUND = "exposure", "log_rate", "energy_scale", "background"
EFFICIENCY_SHIFT, RESOLUTION, VARIATION = "efficiency_shift", "resolution", "variation"
_KINDS = (EXPOSURE, LOG_RATE, ENERGY_SCALE, BACKGROUND, EFFICIENCY_SHIFT, RESOLUTION, VARIATION)
_LEAST_FACTOR = 0.05
_REACH = 6  # in σ, of a factor's limits

ToyNumbers = Sequence[int] | Integers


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
    """What the nuisance parameters make of the detectors.

    Attributes:
        rates, energy_scales: each detector's factors.
        backgrounds: the counts of all backgrounds, detector by detector, before the other
            conditions move those that are nuclear recoils.
        efficiency_shifts: by how many times its `efficiency_band` each efficiency is raised.
        variations: in σ, for each of `Nuisances.varied`.
    """

    rates: Floats
    energy_scales: Floats
    backgrounds: Floats
    efficiency_shifts: Floats
    variations: Floats


class DetectorState(NamedTuple):
    """The conditions of one detector, as its backgrounds feel them. The default is as declared.

    Attributes:
        exposure: the factor from the uncertainties of its exposure and its overall efficiency.
        backgrounds: the events that each would have if all else were as declared.
        variations: in σ by name, the resolution's among them.
    """

    exposure: float = 1.0
    energy_scale: float = 1.0
    efficiency_shift: float = 0.0
    backgrounds: Floats | None = None
    variations: Mapping[str, float] | None = None


def _deviates(seed: int, toy: int, count: int) -> Floats:
    return np.random.default_rng([seed, toy]).normal(size=count)


class ToyDraws(NamedTuple):
    """The conditions as declared, and how each follows a toy's standard normal deviates."""

    declared: Conditions
    slopes: Conditions

    def conditions(self, seed: int, toys: ToyNumbers) -> Conditions:
        """The true conditions, with a row for each toy."""
        count = self.slopes.rates.shape[1]
        deviates = np.array([_deviates(seed, toy, count) for toy in toys])
        floors = (_LEAST_FACTOR, _LEAST_FACTOR, 0.0, -math.inf, -math.inf)
        # Not a matrix product, whose rounding would depend on the number of toys.
        return Conditions(
            *(
                np.maximum(declared + (deviates[:, None] * slopes).sum(axis=2), floor)
                for declared, slopes, floor in zip(self.declared, self.slopes, floors, strict=True)
            )
        )


class Nuisances(tuple[Nuisance, ...]):
    """Some nuisance parameters of these detectors, by default all that they declare.

    Attributes:
        owners: the detector of each background in `Conditions`.
        varied: the detector and the name of each variation there.
        variation_slopes: the matrix from the parameters' shifts to those variations.
    """

    def __new__(
        cls, experiments: Sequence[Experiment], members: Iterable[Nuisance] | None = None
    ) -> Self:
        return super().__new__(cls, declared_nuisances(experiments) if members is None else members)

    def __init__(
        self, experiments: Sequence[Experiment], members: Iterable[Nuisance] | None = None
    ) -> None:
        self.experiments = tuple(experiments)
        self.names = [nuisance.name for nuisance in self]
        self._kinds = {nuisance.kind for nuisance in self}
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
            for kind in _KINDS
        }
        for column, nuisance in enumerate(self):
            for row, slope in nuisance.slopes.items():
                self._slopes[nuisance.kind][row, column] = slope
        self.varied = [(d, name) for d, e in enumerate(experiments) for name in variation_names(e)]
        rows = [self._variation_slopes(*pair) for pair in self.varied]
        self.variation_slopes = np.reshape(np.array(rows, float), (len(rows), len(self)))
        ones = np.ones(len(experiments))
        self._as_declared = Conditions(ones, ones, self.expected, 0 * ones, np.zeros(len(rows)))

    def _variation_slopes(self, detector: int, name: str) -> Any:
        if name != OF_RESOLUTION:
            return [name == known for known in self.names]
        width = total_width(self.experiments[detector].resolution_uncertainty)
        return self._slopes[RESOLUTION][detector] / width

    def resolutions(self, conditions: Conditions) -> list[float]:
        """By how many σ each detector's is widened."""
        alphas = dict(zip(self.varied, conditions.variations.tolist(), strict=True))
        return [alphas.get((d, OF_RESOLUTION), 0.0) for d in range(len(self.experiments))]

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
        rates, scales, backgrounds, bands, variations = self._as_declared
        # A cost asks at every call, so only what some parameter moves is computed.
        slopes, kinds = self._slopes, self._kinds
        if EXPOSURE in kinds or LOG_RATE in kinds:
            rates = (1 + slopes[EXPOSURE] @ shifts) * np.exp(slopes[LOG_RATE] @ shifts)
        return Conditions(
            rates,
            1 + slopes[ENERGY_SCALE] @ shifts if ENERGY_SCALE in kinds else scales,
            backgrounds + slopes[BACKGROUND] @ shifts if BACKGROUND in kinds else backgrounds,
            slopes[EFFICIENCY_SHIFT] @ shifts if EFFICIENCY_SHIFT in kinds else bands,
            self.variation_slopes @ shifts if self.varied else variations,
        )

    def states(self, values: Floats) -> list[DetectorState]:
        """Each detector's. A free rate has no part in it, since it stands for the signal alone."""
        _, scales, backgrounds, shifts, alphas = self.conditions(values)
        varied = list(zip(self.varied, alphas.tolist(), strict=True))
        exposures = 1 + self._slopes[EXPOSURE] @ (values - self.nominal)
        return [
            DetectorState(
                exposures[d],
                scales[d],
                shifts[d],
                backgrounds[self.owners == d],
                {name: alpha for (own, name), alpha in varied if own == d},
            )
            for d in range(len(self.experiments))
        ]

    def moves_backgrounds(self, nuisance: Nuisance) -> bool:
        if nuisance.kind in (EXPOSURE, ENERGY_SCALE, EFFICIENCY_SHIFT):
            return any(
                unscaled_of(b) for d in nuisance.slopes for b in self.experiments[d].background
            )
        if nuisance.kind == RESOLUTION:
            shapes = (b.shape for d in nuisance.slopes for b in self.experiments[d].background)
            return any(getattr(shape, "by_resolution", None) for shape in shapes)
        return nuisance.kind in (BACKGROUND, VARIATION)

    def pulls(self, values: Floats) -> Floats:
        """The distances from the constraints in σ, whose squares add to a χ²."""
        return (values - self.centres) / self.widths

    def _per_deviate(self) -> Floats:
        """The matrix from a toy's standard normal deviates to the parameters' shifts."""
        columns = np.zeros(len(self), np.int64)
        count = 0
        for d in range(len(self.experiments)):
            # Both are drawn even if unused, so that declaring one leaves the other's toys alone.
            usual, count = {EXPOSURE: count, ENERGY_SCALE: count + 1}, count + 2
            for index, nuisance in enumerate(self):
                if self.owner(nuisance) == d and nuisance.width < math.inf:
                    columns[index] = usual.pop(nuisance.kind, count)
                    count += columns[index] == count
        return np.eye(count)[columns] * np.nan_to_num(self.widths, posinf=0.0)[:, None]

    def true_values(self, seed: int, toy: int) -> dict[str, float]:
        """Those from which `toy_draws` makes one toy's conditions."""
        per_deviate = self._per_deviate()
        values = self.nominal + per_deviate @ _deviates(seed, toy, per_deviate.shape[1])
        return {n.name: float(np.clip(x, *n.limits)) for n, x in zip(self, values, strict=True)}

    def toy_draws(self) -> ToyDraws:
        per_deviate = self._per_deviate()
        kinds = (EXPOSURE, ENERGY_SCALE, BACKGROUND, EFFICIENCY_SHIFT)
        slopes = [*(self._slopes[kind] for kind in kinds), self.variation_slopes]
        return ToyDraws(self._as_declared, Conditions(*(one @ per_deviate for one in slopes)))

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


def variation_names(experiment: Experiment) -> list[str]:
    """Those of its resolution, if that is uncertain, and of its backgrounds' shapes."""
    names = [OF_RESOLUTION] if experiment.resolution_uncertainty else []
    return list(
        dict.fromkeys(names + [n for b in experiment.background for n in b.variations or ()])
    )


def fitted_nuisances(
    experiments: Sequence[Experiment],
    interaction: Interaction,
    shape_only: bool,
    declared: Nuisances | None = None,
    *,
    all_rates: bool = False,
) -> Nuisances:
    """All that a fit of real detectors varies: rates, energy scales, backgrounds, interaction.

    With `all_rates`, detectors without events have a free rate too.
    """
    declared = Nuisances(experiments) if declared is None else declared
    members = declared.of_kind(EXPOSURE)
    if shape_only:  # the neutrinos still follow the exposures
        members = [
            *_free_rates(experiments, all_rates),
            *filter(declared.moves_backgrounds, members),
        ]
    members += declared.of_kind(ENERGY_SCALE, EFFICIENCY_SHIFT, RESOLUTION, VARIATION, BACKGROUND)
    if free := interaction.free_parameter([experiment.target for experiment in experiments]):
        members.append(Nuisance(free.name, free.start, free.step, free.limits))
    names = ["mass", "log_mass", *(nuisance.name for nuisance in members)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two parameters are called {repeated[0]!r}. Rename the background.")
    return Nuisances(experiments, members)


def _free_rates(experiments: Sequence[Experiment], all_rates: bool) -> list[Nuisance]:
    """The halo takes up the rate of the first detector that has events."""
    seen = [(d, e.data.total) for d, e in enumerate(experiments) if all_rates or e.data.total]
    labels = unique_labels(experiments)
    return [free_rate(labels[d], d, events) for d, events in seen[1:]]


def free_rate(label: str, detector: int, events: float) -> Nuisance:
    """The logarithm of a factor on the rate of a detector whose exposure is not used."""
    step = 2 / math.sqrt(max(events, 1))
    return Nuisance(f"log_rate_{label}", 0.0, step, (-30.0, 30.0), LOG_RATE, slopes={detector: 1})


def declared_nuisances(experiments: Sequence[Experiment]) -> list[Nuisance]:
    """Uncertainties of one name become one parameter, which moves each by its own σ."""
    check_sources_agree(experiment.background for experiment in experiments)
    shared: dict[str, tuple[str, dict[int, float]]] = {}
    for name, kind, detector, row, width in _uncertainties(experiments):
        known_kind, widths = shared.setdefault(name, (kind, {}))
        if kind != known_kind or row in widths:
            raise InputError(
                f"Two different uncertainties are called {name!r}, one of them in "
                f"{experiments[detector].name}. Rename one."
            )
        widths[row] = width
    expected = np.array([b.expected for e in experiments for b in e.background])
    return [
        _background(name, widths, expected) if kind == BACKGROUND else _factor(name, kind, widths)
        for name, (kind, widths) in shared.items()
    ]


def _uncertainties(experiments: Sequence[Experiment]) -> Iterator[tuple[str, str, int, int, float]]:
    """Each one's name, kind, detector, index in `Conditions`, and σ."""
    rows = itertools.count()
    for d, (experiment, label) in enumerate(
        zip(experiments, unique_labels(experiments), strict=True)
    ):
        for what, kind in (
            (EXPOSURE, EXPOSURE),
            (ENERGY_SCALE, ENERGY_SCALE),
            ("efficiency", EXPOSURE),
            (RESOLUTION, RESOLUTION),
        ):
            for name, width in sources(getattr(experiment, f"{what}_uncertainty")).items():
                if callable(width):
                    yield name or f"{EFFICIENCY_SHIFT}_{label}", EFFICIENCY_SHIFT, d, d, 1.0
                else:
                    yield name or f"{what}_{label}", kind, d, d, width
        for name in filter(None, variation_names(experiment)):
            yield name, VARIATION, d, d, 1.0
        for number, background in enumerate(experiment.background, 1):
            suffix, row = f"_{number}" if len(experiment.background) > 1 else "", next(rows)
            if background.uncertainty:
                name = background.name or f"background_{label}{suffix}"
                yield name, BACKGROUND, d, row, background.uncertainty


def _factor(name: str, kind: str, widths: dict[int, float]) -> Nuisance:
    """The factor of the detector with the largest σ; a shift or a variation is in σ instead."""
    width = max(widths.values())
    slopes = {row: own / width for row, own in widths.items()}
    if kind in (EFFICIENCY_SHIFT, VARIATION):
        return Nuisance(name, 0.0, 1.0, (-_REACH, _REACH), kind, 0.0, 1.0, slopes)
    limits = (max(1 - _REACH * width, _LEAST_FACTOR), 1 + _REACH * width)
    return Nuisance(name, 1.0, width, limits, kind, 1.0, width, slopes)


def _background(name: str, widths: dict[int, float], expected: Floats) -> Nuisance:
    """The events of a background in all its detectors together."""
    counts, spreads = expected[list(widths)], np.array(list(widths.values()))
    total, width = float(counts.sum()), float(spreads.sum())
    if width < math.inf or len(widths) == 1:
        shares = spreads / width if len(widths) > 1 else np.ones(1)
    elif np.isinf(spreads).all() and counts.all():
        shares = counts / total
    else:
        raise InputError(
            f"The shared background {name!r} must be free in all its detectors or in none. If it "
            "is free, each needs a positive expected count, to give their proportions."
        )
    least = max(total - float((counts / shares).min()), 0.0)
    step = min(width, math.sqrt(total + 1))
    # At a limit Minuit's transformation has no slope, so the start stays clear of it.
    start, slopes = max(total, least + step / 10), dict(zip(widths, shares.tolist(), strict=True))
    return Nuisance(name, start, step, (least, math.inf), BACKGROUND, total, width, slopes)

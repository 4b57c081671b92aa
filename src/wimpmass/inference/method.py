"""The record of a method: all that `fit`, studies, forecasts and the command know of it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.result import Result
from wimpmass.inference.speed_bound import SpeedBound, with_bound
from wimpmass.inference.toy_batch import FELL_BACK, MASS, TRUE_DEVIATE, Toys
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import Wimp

Options = dict[str, Any]
DeviateOfMass = Callable[[float], float]
Forecaster = Callable[[Sequence[Experiment], Wimp, Options], DeviateOfMass]


class Batch(Protocol):
    """Fits many toys, as the method's `fit` would fit each.

    Attributes:
        is_compiled: it runs wholly in kernels, so that threads can share the work.
    """

    is_compiled: bool

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        """Fill one record for each toy. No detector draws more than `most_events`."""


class BoundedBatch:
    """A batch whose tests also reject the masses which a speed bound rules out."""

    def __init__(self, batch: Batch, bound: SpeedBound) -> None:
        self._batch, self._bound, self.is_compiled = batch, bound, batch.is_compiled

    @classmethod
    def of(
        cls, batch: Batch, experiments: Sequence[Experiment], reach: float, options: Options
    ) -> Batch:
        if options.get("max_speed") is None:
            return batch
        return cls(batch, SpeedBound.of_options(experiments, options, reach))

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        allowed = self._bound.of_toys(toys, len(records))
        self._batch.run(toys._replace(allowed=allowed), most_events, records)
        low, high = allowed.T
        deviates = records[:, TRUE_DEVIATE]
        bounded = with_bound(deviates, toys.true_mass, low, high, self._bound.rejection)
        # The streams, on which a toy may have fallen back, keep to the bound themselves.
        deviates[:] = np.where(records[:, FELL_BACK] == 1, deviates, bounded)
        records[np.isnan(records[:, MASS]), TRUE_DEVIATE] = np.nan


@dataclass(frozen=True)
class Method:
    """A way to fit the mass.

    Attributes:
        fit: from experiments and keyword options to a Result.
        preference: for `auto`, how well it suits some detectors, from their description alone.
            The highest is chosen, and 0 never.
        trust: of several results, the one with the highest is quoted, and 0 never.
        ideal: it cannot describe backgrounds, resolution or compounds.
        assumes_halo: it needs only one target, and cannot measure the halo.
        bounds_speed: its batch and its forecast apply `max_speed` themselves. Otherwise that cuts
            their intervals afterwards.
        variant: the option that names its rows in a study.
        calibrations: the values of `calibration` that it gets when several methods share options.
        batch: from experiments in canonical order, the highest energy of any event, and all
            options, to a Batch; or to None if the toys must be fitted one by one.
        forecast: from detectors, the true WIMP and all options, to the median deviate.
        expand: from all options of a study and the true mass, to the options of each of its fits.
        toy_chi2: what a study records as a fit's χ².
        caveats: from detectors and their number of events, what a study of them must warn of.
    """

    name: str
    fit: Callable[..., Result]
    _: KW_ONLY
    preference: Callable[[Sequence[Experiment], Interaction], int] = lambda *_: 0
    trust: int = 0
    ideal: bool = False
    assumes_halo: bool = False
    bounds_speed: bool = False
    variant: str = "calibration"
    calibrations: tuple[str, ...] = ()
    batch: Callable[[Sequence[Experiment], float, Options], Batch | None] = lambda *_: None
    forecast: Forecaster | None = None
    expand: Callable[[Options, float], list[Options]] = lambda options, true_mass: [options]
    toy_chi2: Callable[[Result], float | None] = lambda result: result.chi2
    caveats: Callable[[Sequence[Experiment], float], Iterable[str]] = lambda *_: ()

    @functools.cached_property
    def defaults(self) -> Options:
        """Its options, each with its default."""
        parameters = inspect.signature(self.fit).parameters.values()
        return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}

    def takes(self, option: str, value: Any) -> bool:
        if option == "calibration" and option in self.defaults:
            return value in (*self.calibrations, self.defaults[option])
        return option in self.defaults

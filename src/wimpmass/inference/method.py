"""The record of a method: all that `fit`, studies, forecasts and the command know of it."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.result import Result
from wimpmass.inference.toy_batch import Toys
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import Wimp

Options = dict[str, Any]
DeviateOfMass = Callable[[float], float]
Forecaster = Callable[[Sequence[Experiment], Wimp, Options], DeviateOfMass]


class Batch(Protocol):
    """Fits many toys in compiled code, as the method's `fit` would fit each."""

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        """Fill one record for each toy. No detector draws more than `most_events`."""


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
        variant: the option that names its rows in a study.
        calibrations: the values of `calibration` that it gets when several methods share options.
        batch: from experiments in canonical order, the highest energy of any event, and all
            options, to a Batch; or to None if the toys must be fitted one by one.
        forecast: from detectors, the true WIMP and all options, to the median signed deviate.
            It ignores `max_speed`, which cuts its intervals afterwards.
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

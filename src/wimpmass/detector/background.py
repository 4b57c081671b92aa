"""A background in one detector: how many events, how well known, and of what shape."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_choice, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.quantities import ANY_UNIT
from wimpmass.physics.curves import Curve, as_curve, evaluate, tabulate

if TYPE_CHECKING:
    from wimpmass.detector.experiment import Experiment


@dataclass(frozen=True)
class Background:
    """`expected` events in the detector's window, after all cuts and efficiencies.

    `shape` is their spectrum in measured energy, in any normalisation: "flat", "exponential"
    (exp(−Q/`scale`), in keV), a table (zero outside its range) or a function.
    `uncertainty` is in events: 0 fixes the count, a positive value constrains it with a Gaussian,
    and "free" or infinity leaves it to the fit. `name` names the fit's parameter.
    """

    expected: float
    shape: Any = "flat"
    uncertainty: Any = 0.0
    _: KW_ONLY
    scale: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        store("expected", check_number("A background's expected count", self.expected, at_least=0))
        spread = math.inf if self.uncertainty == "free" else self.uncertainty
        what = "A background's uncertainty"
        store("uncertainty", check_number(what, spread, at_least=0, infinite=True))
        if isinstance(self.shape, str):
            check_choice("background shape", self.shape, ("flat", "exponential"))
        elif isinstance(self.shape, Curve) or not callable(self.shape):
            what = "The background table"
            store("shape", as_curve(self.shape, what, outside="zero", unit=ANY_UNIT))
        if (self.shape == "exponential") != (self.scale is not None):
            raise InputError(
                "An exponential background needs its `scale` in keV, and no other shape takes one."
            )
        if self.scale is not None:
            store("scale", check_number("A background's scale", self.scale, above=0, unit="keV"))
        if self.name is not None and not (isinstance(self.name, str) and self.name):
            raise InputError(f"A background's name must be text, not {self.name!r}.")

    def upper_end(self, q_min: float, q_max: float) -> float:
        """The energy in keV above which the window holds none of this background."""
        if self.scale is not None:
            return min(q_max, q_min + 40 * self.scale)
        if isinstance(self.shape, Curve):
            return min(q_max, float(self.shape.x[-1]))
        if math.isinf(q_max):
            raise InputError("A flat background, or one given as a function, needs a finite q_max.")
        return q_max

    def table(self, q_min: float, q_max: float) -> Curve:
        """The probability density per keV over the window, as a table of unit area."""
        top = self.upper_end(q_min, q_max)
        bottom = max(q_min, self.shape.x[0]) if isinstance(self.shape, Curve) else q_min
        if top > bottom:
            shape = self._shape_between(bottom, top)
            # A curve traced from a plot may dip a hair below zero.
            if shape.y.min() < -0.01 * shape.y.max():
                raise InputError(
                    f"The background's shape is negative at {shape.x[shape.y.argmin()]:g} keV."
                )
            values = np.maximum(shape.y, 0.0)
            if (area := np.trapezoid(values, shape.x)) > 0:
                return Curve(shape.x, values / area, outside="zero")
        raise InputError(
            f"The background's shape is zero throughout the window of {q_min:g}–{q_max:g} keV. "
            "Check its energy unit."
        )

    def density(self, energies: ArrayLike, q_min: float, q_max: float) -> Floats:
        """The probability density per keV at measured energies; zero outside the window."""
        return self.table(q_min, q_max)(energies)

    def _shape_between(self, low: float, high: float) -> Curve:
        if isinstance(self.shape, Curve):
            points = np.unique(np.clip(self.shape.x, low, high))
            return Curve(points, self.shape(points))
        if (scale := self.scale) is not None:
            return tabulate(lambda energy: np.exp((low - energy) / scale), low, high)
        if self.shape == "flat":
            return Curve([low, high], [1.0, 1.0])
        shape = functools.partial(evaluate, self.shape, what="The background", unit=ANY_UNIT)
        return tabulate(shape, low, high)


def settle_backgrounds(given: Any, experiment: Experiment) -> tuple[Background, ...]:
    """The backgrounds as counts in a detector that has all its other settings."""
    if given is None:
        return ()
    backgrounds = tuple(given) if isinstance(given, Iterable) else (given,)
    for background in backgrounds:
        if not isinstance(background, Background):
            raise InputError(f"background must be a Background or a list of them, not {given!r}.")
        background.table(experiment.q_min, experiment.q_max)
    return backgrounds

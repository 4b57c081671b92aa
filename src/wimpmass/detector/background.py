"""A background in one detector: how many events, how well known, and of what shape."""

from __future__ import annotations

import abc
import functools
import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_choice, check_number, is_single_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.quantities import ANY_UNIT
from wimpmass.detector.data import as_template
from wimpmass.detector.variations import Variations
from wimpmass.physics.curves import Curve, as_curve, evaluate, tabulate


@dataclass(frozen=True)
class Background:
    """A background given as its count of events. `BackgroundRate` gives one for any exposure.

    Args:
        expected: the events in the detector's window, after all cuts and efficiencies. Or
            "unknown", for any number with any spectrum: the detector then only bounds a signal
            from above.
        shape: their spectrum in measured energy, in any normalisation: "flat", "exponential", a
            table against keV (zero outside its range), a function, or a histogram, which may be
            weighted.
        uncertainty: in events: 0 fixes the count, a positive value constrains it with a Gaussian,
            and "free" or infinity leaves it to the fit.
        scale: in keV, of the exponential shape exp(−E/scale).
        name: that of the fit's parameter. Detectors share the backgrounds of one name.
        variations: by the name of a parameter in σ, the shapes (down, up) at ∓1σ; for an
            exponential also two scales. They leave the count as it is. All backgrounds share the
            variations of one name.

    Example:
        >>> neutrons = wm.Background(5, "exponential", uncertainty=1, scale=20)
        >>> wm.Experiment("Ge", q_min=2, q_max=50, background=neutrons).background[0].expected
        5.0
    """

    expected: Any
    shape: Any = "flat"
    uncertainty: Any = 0.0
    _: KW_ONLY
    scale: float | None = None
    name: str | None = None
    variations: Any = field(default=None, hash=False)

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        template = as_template(self.shape)
        if _is_unknown(self.expected) or _is_unknown(self.shape):
            self._check_unknown()
            store("expected", 0.0)
            store("shape", "unknown")
        store("expected", check_number("A background's expected count", self.expected, at_least=0))
        spread = math.inf if self.uncertainty == "free" else self.uncertainty
        what = "A background's uncertainty"
        store("uncertainty", check_number(what, spread, at_least=0, infinite=True))
        if isinstance(self.shape, str):
            check_choice("background shape", self.shape, ("flat", "exponential", "unknown"))
        elif template is not None:
            outline = np.repeat(template.edges, 2)[1:-1]
            heights = np.repeat(template.counts / np.diff(template.edges), 2)
            store("shape", Curve(outline, heights, outside="zero"))
        elif isinstance(self.shape, Curve) or not callable(self.shape):
            what = "The background table"
            store("shape", as_curve(self.shape, what, outside="zero", unit=ANY_UNIT))
        if (self.shape == "exponential") != (self.scale is not None):
            raise InputError(
                "An exponential background needs its `scale` in keV, and no other shape takes one."
            )
        if self.scale is not None:
            store("scale", check_number("A background's scale", self.scale, above=0, unit="keV"))
        _check_name(self.name)
        if self.variations is not None:
            store("variations", self._checked_variations(template) or None)

    def _checked_variations(self, template: Any) -> dict[str, tuple[Any, ...]]:
        if not isinstance(self.variations, Mapping) or not all(
            isinstance(name, str) and name and isinstance(pair, tuple | list) and len(pair) == 2
            for name, pair in self.variations.items()
        ):
            raise InputError('Give variations by name and in pairs, as {"slope": (down, up)}.')
        if self.variations and not self.expected:
            raise InputError("A background with variations needs a positive expected count.")
        checked = {}
        for name, pair in self.variations.items():
            try:
                for other in filter(None, map(as_template, pair)):
                    _check_same_bins((template := template or other).edges, other.edges)
                checked[name] = tuple(one.scale or one.shape for one in map(self._varied, pair))
            except InputError as error:
                raise InputError(f"The variation {name!r}: {error}") from None
        return checked

    def _varied(self, shape: Any) -> Background:
        if _is_unknown(shape) or (is_single_number(shape) and self.scale is None):
            raise InputError(f"{shape!r} is no shape. Give a histogram, a table or a function.")
        if is_single_number(shape):
            return Background(1.0, "exponential", scale=shape)
        return Background(1.0, shape)

    @functools.cached_property
    def _pairs(self) -> dict[str, list[Background]]:
        return {name: [*map(self._varied, pair)] for name, pair in (self.variations or {}).items()}

    def varied(self, q_min: float, q_max: float) -> Variations | None:
        """How its density per keV and event follows its uncertain shapes, if it has any."""
        if isinstance(self.shape, RateSpectrum):
            return self.shape.by_resolution
        if self.variations and (q_min, q_max) not in self._variations:
            pairs = {
                name: (down.table(q_min, q_max), up.table(q_min, q_max))
                for name, (down, up) in self._pairs.items()
            }
            self._variations[q_min, q_max] = Variations.of(self.table(q_min, q_max), pairs)
        return self._variations[q_min, q_max] if self.variations else None

    @functools.cached_property
    def _variations(self) -> dict[tuple[float, float], Variations]:
        return {}

    def _check_unknown(self) -> None:
        has_count = not _is_unknown(self.expected) and self.expected != 0
        has_shape = not (isinstance(self.shape, str) and self.shape in ("flat", "unknown"))
        if has_count or has_shape or self.uncertainty != 0 or self.scale is not None:
            raise InputError(
                "An unknown background has no count, shape or uncertainty: write "
                'Background("unknown"). Give what is known as a Background of its own.'
            )

    @property
    def is_unknown(self) -> bool:
        """Whether it may have any spectrum. It then expects no events, and toys draw none."""
        return _is_unknown(self.shape)

    def upper_end(self, q_min: float, q_max: float) -> float:
        """The energy in keV above which the window holds none of this background."""
        shapes = [self, *itertools.chain(*self._pairs.values())]
        return max(one._own_end(q_min, q_max) for one in shapes)

    def _own_end(self, q_min: float, q_max: float) -> float:
        if self.is_unknown:  # its table is never scaled up, so any will do
            return min(q_max, q_min + 1)
        if self.scale is not None:
            return min(q_max, q_min + 40 * self.scale)
        if isinstance(self.shape, Curve):
            return min(q_max, float(self.shape.x[-1]))
        if math.isinf(q_max):
            raise InputError("A flat background, or one given as a function, needs a finite q_max.")
        return q_max

    def table(self, q_min: float, q_max: float) -> Curve:
        """The probability density per keV over the window, as a table of unit area."""
        if callable(self.shape) and not isinstance(self.shape, Curve):  # a function may change
            return self._normalised(q_min, q_max)
        if (q_min, q_max) not in self._tables:
            self._tables[q_min, q_max] = self._normalised(q_min, q_max)
        return self._tables[q_min, q_max]

    @functools.cached_property
    def _tables(self) -> dict[tuple[float, float], Curve]:
        return {}

    def _normalised(self, q_min: float, q_max: float) -> Curve:
        top = self._own_end(q_min, q_max)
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
        if self.shape in ("flat", "unknown"):
            return Curve([low, high], [1.0, 1.0])
        shape = functools.partial(evaluate, self.shape, what="The background", unit=ANY_UNIT)
        return tabulate(shape, low, high)


def _is_unknown(value: object) -> bool:
    return isinstance(value, str) and value == "unknown"


def _check_same_bins(edges: Floats, others: Floats) -> None:
    if edges.shape != others.shape or not np.allclose(edges, others, rtol=1e-6, atol=0):
        raise InputError(
            "The templates have different bins, whose steps would pass for a change of shape. "
            "Fill them on one axis."
        )


def _check_name(name: object) -> None:
    if name is not None and not (isinstance(name, str) and name):
        raise InputError(f"A background's name must be text, not {name!r}.")


class UnscaledSpectrum(NamedTuple):
    """Nuclear recoils as a detector sees them before its energy scale and measured efficiency.

    The rates have a row for each of the `elements` that has a measured efficiency of its own.

    Attributes:
        energies: they reach beyond the window, as far as an energy scale can bring events in.
        rates, by_shift: events per keV, and their change for a shift of 1σ in the efficiency.
    """

    energies: Floats
    rates: Floats
    by_shift: Floats
    elements: tuple[str, ...]


class RateSpectrum(Curve):
    """Events per keV of measured energy, kg and day, over one detector's window.

    Attributes:
        total: events per kg and day.
        unscaled: if these are nuclear recoils, and the detector's uncertainties move them.
        settings: those of the detector for which it was worked out.
        by_resolution: for each of its events, if these are nuclear recoils and that is uncertain.
    """

    settings: tuple[Any, ...] = ()
    by_resolution: Variations | None = None

    def __init__(
        self, energies: Floats, rates: Floats, unscaled: UnscaledSpectrum | None = None
    ) -> None:
        self.total, self.unscaled = float(np.trapezoid(rates, energies)), unscaled
        kept = needed_rows(energies, rates)
        # Without events any shape will do, but there must be one.
        super().__init__(energies[kept], rates[kept] if self.total else [1.0, 1.0], outside="zero")

    def __repr__(self) -> str:
        # No digest: a checkpoint must not depend on the last bits of one machine's arithmetic.
        return "worked out from the source"


def unscaled_of(background: Background) -> UnscaledSpectrum | None:
    """For one kg day, if its detector's uncertainties move this background as they do WIMPs."""
    return background.shape.unscaled if isinstance(background.shape, RateSpectrum) else None


def needed_rows(x: Floats, y: Floats) -> list[int]:
    """Few rows that follow all to 0.03%. Each one adds to the time of every toy."""
    allowed = 3e-4 * y + 1e-9 * y.max() + 1e-300
    kept, spans = [0, len(x) - 1], [(0, len(x) - 1)]
    while spans:
        first, last = spans.pop()
        inside = slice(first, last + 1)
        errors = np.abs(np.interp(x[inside], x[[first, last]], y[[first, last]]) - y[inside])
        if (errors > allowed[inside]).any():
            kept.append(middle := (first + last) // 2)
            spans += [(first, middle), (middle, last)]
    return sorted(kept)


class BackgroundSource(abc.ABC):
    """What gives a background in any detector, in proportion to the exposure.

    Attributes:
        uncertainty: a relative σ; infinite if the amount is free.
    """

    uncertainty: Any
    name: str | None

    def _check_shared_fields(self) -> None:
        spread = self.uncertainty
        if spread not in ("free", math.inf):
            what = f"The uncertainty of {type(self).__name__} (a fraction, or 'free')"
            spread = check_number(what, spread, at_least=0, at_most=1)
        object.__setattr__(self, "uncertainty", math.inf if spread == "free" else spread)
        _check_name(self.name)

    @abc.abstractmethod
    def _spectrum_in(self, experiment: Any) -> RateSpectrum:
        """In an `Experiment` that has all its settings but the backgrounds."""

    def _parameter_name(self) -> str | None:
        return self.name

    def _conflict(self, other: Background, same_detector: bool) -> str | None:
        """Why this source and another background cannot both be true, if they cannot."""
        return None


@dataclass(frozen=True, kw_only=True)
class DerivedBackground(Background):
    """The events that a source gives in one detector. They follow the detector's settings."""

    source: BackgroundSource

    def __post_init__(self) -> None:
        """Nothing here comes from a user."""


def check_sources_agree(by_detector: Iterable[Iterable[Background]]) -> None:
    """Refuse two declarations of one source that contradict each other."""
    every = [(d, one) for d, backgrounds in enumerate(by_detector) for one in backgrounds]
    for (first, one), (second, other) in itertools.permutations(every, 2):
        if isinstance(one, DerivedBackground) and (
            conflict := one.source._conflict(other, first == second)
        ):
            raise InputError(conflict)

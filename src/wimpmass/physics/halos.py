"""Speed distributions of the WIMPs in the laboratory."""

from __future__ import annotations

import abc
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.physics.quadrature import gauss_rule, split_range

LOCAL_DENSITY = 0.3  # GeV/cm³
# Beyond this many v₀ from its centre a Gaussian holds under 1e-21 of the WIMPs.
_GAUSSIAN_REACH = 7.0
# In km/s. Speeds in m/s lie above this range, and fractions of the speed of light below it.
SLOWEST_HALO, FASTEST_WIMP = 1.0, 10_000.0


class Halo(abc.ABC):
    """A normalised distribution f₁(v) of the WIMPs' speeds in the laboratory; see `make_halo`.

    Attributes:
        density: the local density in GeV/cm³.
    """

    density: float

    @abc.abstractmethod
    def eta(self, speed: ArrayLike) -> Floats:
        """The mean inverse speed, to which the recoil rate is proportional.

        Args:
            speed: v in km/s.

        Returns:
            η(v) = ∫ f₁(u)/u du over u > v, in s/km.
        """

    @abc.abstractmethod
    def speed_density(self, speed: ArrayLike) -> Floats:
        """f₁(v) in s/km. WIMPs of one exact speed are left out; they show as a step of η."""

    @property
    @abc.abstractmethod
    def breakpoints(self) -> Floats:
        """Increasing speeds between which η is smooth and gentle. The last one is `v_max`."""

    @property
    def v_max(self) -> float:
        """The speed in km/s above which there are no WIMPs."""
        return float(self.breakpoints[-1])

    def moment(self, order: float, above: float = 0.0) -> float:
        """A moment of the speed distribution, by parts: aⁿ⁺¹ η(a) + (n + 1) ∫_a vⁿ η dv.

        Args:
            order: the power n. Below −1 it needs a least speed.
            above: the least speed a that counts, in km/s.

        Returns:
            ∫ vⁿ f₁(v) dv over v > a, in (km/s)ⁿ.
        """
        if order < -1 and not above:
            raise InputError(f"The moment of order {order:g} may diverge at rest. Give `above`.")
        top = max(above, self.v_max)
        speeds, weights = gauss_rule(split_range(above, top, 32, self.breakpoints))
        # No quadrature follows a negative power near rest, so there η(a) is integrated exactly.
        level = float(self.eta(above)) if order < 0 else 0.0
        integral = (order + 1) * weights @ (speeds**order * (self.eta(speeds) - level))
        exact = level * (top ** (order + 1) - above ** (order + 1))
        return float(above ** (order + 1) * self.eta(above) + integral + exact)


def check_speed(what: str, value: object, **bound: Any) -> float:
    speed = check_number(f"The halo's {what}", value, unit="km/s", **bound)
    if speed > FASTEST_WIMP:
        raise InputError(
            f"The halo's {what} must be at most {FASTEST_WIMP:g} km/s, not {speed:g}; the Galaxy "
            "holds nothing faster than about 800 km/s. Give speeds in km/s, not in m/s or cm/s."
        )
    return speed


def check_bulk_speed(what: str, value: object) -> float:
    """A speed that sets the scale of a whole halo, and so cannot be tiny either."""
    speed = check_speed(what, value, above=0)
    if speed < SLOWEST_HALO:
        raise InputError(
            f"The halo's {what} must be at least {SLOWEST_HALO:g} km/s, not {speed:g}. "
            "Give speeds in km/s, not as fractions of the speed of light."
        )
    return speed


def check_density(value: object) -> float:
    return check_number("The halo's density", value, above=0, unit="GeV/cm**3")


@dataclass(frozen=True)
class Maxwellian(Halo):
    """exp(−u²/v₀²) in its own frame, through which the laboratory moves at `v_earth`.

    `v_escape` cuts the speed u in that frame, and `v_cut` the speed in the laboratory.
    """

    v0: float
    v_earth: float
    v_escape: float | None = None
    v_cut: float | None = None
    density: float = LOCAL_DENSITY

    def __post_init__(self) -> None:
        check_speed("v0", self.v0, above=0)
        check_speed("v_earth", self.v_earth, at_least=0)
        check_density(self.density)
        if self.v_escape is not None:
            check_bulk_speed("v_escape", self.v_escape)
        if self.v_cut is not None:
            check_speed("v_escape", self.v_cut, above=max(0.0, self._shift - self._reach))
        check_bulk_speed("highest speed", self.v_max)

    @property
    def _shift(self) -> float:
        # The formulae divide by the Earth's speed; their limit at zero is reached to 1e-12 here.
        return max(self.v_earth, 1e-6 * self.v0)

    @property
    def _reach(self) -> float:
        return min(self.v_escape or math.inf, _GAUSSIAN_REACH * self.v0)

    @functools.cached_property
    def breakpoints(self) -> Floats:
        top = min(self._shift + self._reach, self.v_cut or math.inf)
        bulk = self._shift + self.v0 * np.arange(-_GAUSSIAN_REACH, _GAUSSIAN_REACH, 0.5)
        points = np.append(bulk, abs(self._reach - self._shift))
        return np.append(np.unique(points[(points > 0) & (points < top)]), top)

    def _gaussian_area(self, low: Floats | float, high: Floats | float) -> Floats:
        from scipy.special import erfc

        difference = erfc(low / self.v0) - erfc(high / self.v0)
        return np.asarray(math.sqrt(math.pi) / 2 * self.v0 * difference)

    def _unnormalised_eta(self, speed: ArrayLike) -> Floats:
        shift, reach, top = self._shift, self._reach, self.v_max
        low = np.asarray(np.minimum(np.maximum(speed, max(0.0, shift - reach)), top), float)
        # Above this speed, WIMPs from behind are cut by the escape speed.
        turn = max(min(reach - shift, top), 0.0)
        head_wind = self._gaussian_area(low - shift, top - shift)
        tail_wind, slow = np.zeros(low.shape), low < turn
        tail_wind[slow] = self._gaussian_area(low[slow] + shift, turn + shift)
        escaped = (top - np.maximum(low, turn)) * math.exp(-((reach / self.v0) ** 2))
        return np.asarray(np.maximum(head_wind - tail_wind - escaped, 0.0))

    @functools.cached_property
    def _norm(self) -> float:
        speeds, weights = gauss_rule(np.append(0.0, self.breakpoints), 12)
        return float(weights @ self._unnormalised_eta(speeds))  # ∫η dv = ∫f₁ dv

    def eta(self, speed: ArrayLike) -> Floats:
        return self._unnormalised_eta(speed) / self._norm

    def speed_density(self, speed: ArrayLike) -> Floats:
        v = np.asarray(speed, float)
        slowest, fastest = v - self._shift, np.minimum(v + self._shift, self._reach)
        winds = np.exp(-((slowest / self.v0) ** 2)) - np.exp(-((fastest / self.v0) ** 2))
        return np.where(v <= self.v_max, v * np.maximum(winds, 0.0), 0.0) / self._norm


@dataclass(frozen=True)
class SingleSpeed(Halo):
    """WIMPs that all have one speed in the laboratory."""

    speed: float
    density: float = LOCAL_DENSITY

    def __post_init__(self) -> None:
        check_bulk_speed("speed", self.speed)
        check_density(self.density)

    @property
    def breakpoints(self) -> Floats:
        # Two points, so that a grid through the breakpoints resolves the step of η.
        return self.speed * np.array([1 - 1e-9, 1.0])

    def eta(self, speed: ArrayLike) -> Floats:
        return np.where(np.asarray(speed, float) < self.speed * (1 - 5e-10), 1 / self.speed, 0.0)

    def speed_density(self, speed: ArrayLike) -> Floats:
        return np.zeros(np.shape(speed))


class Mixture(Halo):
    """Halos with given shares of the WIMPs. The density defaults to the components' mean."""

    def __init__(
        self,
        components: Sequence[Halo],
        fractions: Sequence[float],
        *,
        density: float | None = None,
    ) -> None:
        shares = [check_number("A halo's fraction", f, at_least=0, at_most=1) for f in fractions]
        if len(shares) != len(components) or abs(sum(shares) - 1) > 1e-6:
            raise InputError(
                f"The {len(components)} components of the halo need as many fractions, "
                f"which add up to 1, not {shares}."
            )
        self.parts = tuple((f, c) for f, c in zip(shares, components, strict=True) if f > 0)
        mean_density = sum(share * halo.density for share, halo in self.parts)
        self.density = mean_density if density is None else check_density(density)

    @functools.cached_property
    def breakpoints(self) -> Floats:
        return np.unique(np.concatenate([halo.breakpoints for _, halo in self.parts]))

    def eta(self, speed: ArrayLike) -> Floats:
        return np.asarray(sum(share * halo.eta(speed) for share, halo in self.parts))

    def speed_density(self, speed: ArrayLike) -> Floats:
        return np.asarray(sum(share * halo.speed_density(speed) for share, halo in self.parts))

    def __repr__(self) -> str:
        parts = " + ".join(f"{share:g} x {halo!r}" for share, halo in self.parts)
        return f"Mixture({parts}, density={self.density:g})"

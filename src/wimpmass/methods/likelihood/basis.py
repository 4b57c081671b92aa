"""The smooth steps that η is made of, and where they stand at a trial mass.

Steps are even in the coordinate y = v^POWER. For a nucleus y = stretch(m) · position(Q).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wimpmass.kernels.jit import Floats
from wimpmass.kernels.steps import STEP_REACH
from wimpmass.physics.halos import LOCAL_DENSITY, Halo
from wimpmass.physics.kinematics import speed_per_root_energy
from wimpmass.physics.quadrature import gauss_rule

POWER = 0.5
WIDTH = 0.7  # in spacings
BEYOND = 0
SCALE = 6
FEWEST_STEPS, MOST_STEPS = 3, 60
_SHARPNESS = 20 / POWER  # of the soft extremes: speeds within about 5% of each other share them
_LEAST_SPAN = 0.02


def default_steps(signal_events: float) -> int:
    """Slow growth keeps the noise of the fitted η out of the profile, and lets its bias vanish."""
    return int(np.clip(round(SCALE * (signal_events / 320) ** 0.25), FEWEST_STEPS, MOST_STEPS))


def position(energy: Any) -> Any:
    return energy ** (POWER / 2)


def energy_at(position: Any) -> Any:
    return position ** (2 / POWER)


def stretch(mass: Any, nuclear_mass: Any) -> Any:
    return speed_per_root_energy(mass, nuclear_mass) ** POWER


class Steps(NamedTuple):
    """B_k(v) = Φ((knots[k] − v^POWER) / width)."""

    knots: Floats
    width: float

    @classmethod
    def spanning(cls, low: float, high: float, count: int) -> Steps:
        spacing = math.hypot(high - low, _LEAST_SPAN * high) / (count - 1)
        return cls(low + spacing * np.arange(count + BEYOND), WIDTH * spacing)

    @property
    def end(self) -> float:
        """The coordinate beyond which every step is zero."""
        return float(self.knots[-1] + STEP_REACH * self.width)

    def pulls(self, speed: ArrayLike) -> Floats:
        return np.asarray((self.knots - np.asarray(speed, float)[..., None] ** POWER) / self.width)


class Span:
    """From the slowest to the fastest WIMP that the events call for, as a function of the mass.

    Args:
        nuclear_masses, shares: for every isotope of every detector that saw events.
        energies: the lowest and highest signal energy of each isotope's detector, in two rows.
    """

    def __init__(self, nuclear_masses: Floats, shares: Floats, energies: Floats) -> None:
        self._nuclear_masses, self._shares = nuclear_masses, shares
        self._positions = position(np.maximum(energies, 1e-9))
        self._powers = np.array([[-_SHARPNESS], [_SHARPNESS]])

    def steps(self, mass: float, count: int, energy_scales: Any = 1.0) -> Steps:
        ends = self._positions * (stretch(mass, self._nuclear_masses) / position(energy_scales))
        # Soft extremes, since the cost would have a kink wherever another detector took over.
        extremes = np.array([[ends[0].min()], [ends[1].max()]])
        weights = self._shares * (ends / extremes) ** self._powers
        low, high = (weights * ends).sum(axis=1) / weights.sum(axis=1)
        return Steps.spanning(low, high, count)


class StepHalo(Halo):
    """The halo whose η is proportional to Σ coefficients[k] B_k.

    Attributes:
        area: ∫ Σ coefficients[k] B_k dv, by which η is divided so that f₁ has unit area.
    """

    def __init__(self, steps: Steps, coefficients: Sequence[float] | Floats) -> None:
        self.steps, self.density = steps, LOCAL_DENSITY
        self._heights = np.array(coefficients, dtype=np.float64)
        speeds, weights = gauss_rule(np.append(0.0, self.breakpoints))
        self.area = float(weights @ self.eta(speeds))
        if self.area > 0:
            self._heights /= self.area

    @property
    def breakpoints(self) -> Floats:
        knots, width = self.steps
        points = np.arange(self.steps.end, knots[0] - STEP_REACH * width, -2 * width)[::-1]
        return np.asarray(points[points > 0] ** (1 / POWER))

    def eta(self, speed: ArrayLike) -> Floats:
        from scipy.special import ndtr

        return np.asarray(ndtr(self.steps.pulls(speed)) @ self._heights)

    def speed_density(self, speed: ArrayLike) -> Floats:
        bumps = np.exp(-0.5 * self.steps.pulls(speed) ** 2) @ self._heights
        slope = POWER * np.asarray(speed, float) ** POWER  # dy / d ln v
        return np.asarray(bumps * slope / (math.sqrt(2 * math.pi) * self.steps.width))

    def __repr__(self) -> str:
        return f"StepHalo({len(self._heights)} steps)"

"""The smooth steps that η is made of, and where they stand at a trial mass.

Steps are even in the coordinate y = v^POWER. The lattice is even in position(Q), to which y is
proportional for elastic scattering.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arrays import Floats
from wimpmass.methods.likelihood.kernels.steps import STEP_REACH
from wimpmass.physics.halos import LOCAL_DENSITY, Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.nuclei import Target
from wimpmass.physics.quadrature import gauss_rule
from wimpmass.physics.scattering import Scattering

# Between steps even in v, which suit streams, and even in ln v, which suit a cold, slow disk.
POWER = 0.5
FEWEST_STEPS, MOST_STEPS = 3, 60
_WIDTH = 0.85  # in spacings: wide enough for equal steps to add up to a smooth slope
_LEAST_SPAN = 0.02  # of the highest coordinate
_SOFTNESS = 0.07  # speeds within this fraction of the extreme one share in setting it
_DOWN_AND_UP = np.array([[-1.0], [1.0]])


def default_steps(signal_events: float, targets: Sequence[Target]) -> int:
    """Slow growth keeps the noise of the fitted η out of the profile, and lets its bias vanish.

    An event in a compound may stand for speeds that differ by up to √(heaviest/lightest). The steps
    must span them all, so there are more, and each nucleus keeps its share.
    """
    masses = ([nucleus.mass for nucleus in t.nuclei] for t in targets if t.is_compound)
    widening = max((max(each) / min(each) for each in masses), default=1.0) ** (POWER / 2)
    return int(np.clip(round(1.8 * widening * signal_events**0.2), FEWEST_STEPS, MOST_STEPS))


def position(energy: Any) -> Any:
    return energy ** (POWER / 2)


def energy_at(position: Any) -> Any:
    return position ** (2 / POWER)


class Steps(NamedTuple):
    """B_k(v) = Φ((knots[k] − v^POWER) / width)."""

    knots: Floats
    width: float

    @classmethod
    def spanning(cls, low: float, high: float, count: int) -> Steps:
        spacing = math.hypot(high - low, _LEAST_SPAN * high) / (count - 1)
        return cls(low + spacing * np.arange(count), _WIDTH * spacing)

    @property
    def end(self) -> float:
        """The coordinate beyond which every step is zero."""
        return float(self.knots[-1] + STEP_REACH * self.width)

    def reach(self, scattering: Scattering, mass: float) -> tuple[float, float]:
        """The narrowest step and the farthest end among the isotopes, as positions in energy."""
        speeds = np.array([self.end - self.width, self.end]) ** (1 / POWER)
        hardest = scattering.interaction.energies_at(speeds, mass, scattering.nuclear_masses)[1]
        before, end = position(hardest).T
        return float((end - before).min()), float(end.max())

    def pulls(self, speed: ArrayLike) -> Floats:
        return np.asarray((self.knots - np.asarray(speed, float)[..., None] ** POWER) / self.width)


class Span:
    """From the slowest to the fastest WIMP that the events may call for, at any trial mass.

    Args:
        targets: of the detectors that saw events.
        energies: each one's lowest and highest signal energy.
    """

    def __init__(self, targets: Sequence[Target], energies: ArrayLike) -> None:
        self._owners = np.repeat(np.arange(len(targets)), [len(t.nuclei) for t in targets])
        self._nuclear_masses = np.array([nucleus.mass for t in targets for nucleus in t.nuclei])
        self._shares = np.concatenate([target.mass_fractions for target in targets])
        self._energies = np.maximum(energies, 1e-9)[self._owners].T

    def steps(
        self, mass: float, interaction: Interaction, count: int, energy_scales: Floats | None = None
    ) -> Steps:
        recoils = self._energies / (1.0 if energy_scales is None else energy_scales[self._owners])
        ends = interaction.minimum_speed(recoils, mass, self._nuclear_masses) ** POWER
        # Soft extremes, since the cost would have a kink wherever another nucleus took over.
        weights = self._shares * ends ** (_DOWN_AND_UP / (POWER * _SOFTNESS))
        low, high = ((weights * ends).sum(axis=1) / weights.sum(axis=1)).tolist()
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

"""The smooth steps that η is made of, and where they stand at a trial mass.

Steps are even in the coordinate y = v^POWER. The lattice is even in position(Q), to which y is
proportional for elastic scattering.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arrays import Floats
from wimpmass.detector.response import Response
from wimpmass.detector.smearing import visible_recoils
from wimpmass.detector.speed_ranges import speed_ranges
from wimpmass.methods.likelihood.kernels.steps import STEP_REACH
from wimpmass.physics.halos import LOCAL_DENSITY, Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.nuclei import Target
from wimpmass.physics.quadrature import gauss_rule

# Between steps even in v, which suit streams, and even in ln v, which suit a cold, slow disk.
POWER = 0.5
FEWEST_STEPS, MOST_STEPS = 3, 60
_WIDTH = 0.85  # in spacings: wide enough for equal steps to add up to a smooth slope
_BEYOND = 3.5  # widths from the fastest event to the one step that is flat at all events
_LEAST_SPAN = 0.02  # of the highest coordinate
_SOFTNESS = 0.07  # speeds within this fraction of the extreme one share in setting it
SOFTEST = 1e-30  # keV; stands for zero, at which an inelastic recoil needs an infinite speed
_SLOWEST = 1e-6  # km/s; stands for zero, which an exothermic recoil may need
_PROBES = np.arange(65.0)  # over the energies that a detector sees
_WEIGHT_ERROR = 1e-3  # of the interaction's weights, between the lattice's points
_DOWN_AND_UP = np.array([[-1.0], [1.0]])


def default_steps(signal_events: float, targets: Sequence[Target], blur: float = 0.0) -> int:
    """Slow growth keeps the noise of the fitted η out of the profile, and lets its bias vanish.

    An event in a compound may stand for speeds that differ by up to √(heaviest/lightest). The steps
    must span them all, so there are more, and each nucleus keeps its share. A signal that is
    smeared up from below a threshold (`blur` = 1) hangs on the far tail of η, and doubles them.
    """
    masses = ([nucleus.mass for nucleus in t.nuclei] for t in targets if t.is_compound)
    widening = max((max(each) / min(each) for each in masses), default=1.0) ** (POWER / 2)
    count = 1.8 * widening * (1 + blur) * signal_events**0.2
    return int(np.clip(round(count), FEWEST_STEPS, MOST_STEPS))


def position(energy: Any) -> Any:
    return energy ** (POWER / 2)


def energy_at(position: Any) -> Any:
    return position ** (2 / POWER)


class Reach(NamedTuple):
    """The narrowest step and the farthest end, as positions in energy."""

    finest: float
    farthest: float

    @classmethod
    def of_all(cls, reaches: Iterable[Reach]) -> Reach:
        finest, farthest = zip(*reaches, strict=True)
        return cls(min(finest), max(farthest))


def _smooth_stretch(weights: Floats) -> float:
    """Over how many of its points a function is as smooth as a step over its width."""
    if (weights == weights[..., :1]).all():
        return math.inf
    bends = np.abs(np.diff(weights, 4))
    sizes = np.abs(weights[..., 2:-2]) + 1e-2 * np.abs(weights).mean(axis=-1, keepdims=True)
    error = 3 / 128 * (bends / (sizes + 1e-300)).max()  # of a cubic, midway between points
    return float(4 * (_WEIGHT_ERROR / (error + 1e-100)) ** 0.25)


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

    def reach(self, response: Response, mass: float, interaction: Interaction) -> Reach:
        """Where the steps lie in a detector's true energies."""
        experiment = response.experiment
        scattering = response.scattering.with_parameter(interaction)
        hardest = scattering.energies_at(self.end ** (1 / POWER), mass)[1]
        farthest = position(float(np.fmax.reduce(hardest, axis=None, initial=0.0)))
        visible = visible_recoils(experiment.smearing, experiment.q_min, experiment.q_max)
        high = min(position(visible[1]), farthest) or position(experiment.q_min + 1)
        low = min(max(position(visible[0]), high / 16), 0.9 * high)
        spacing = (high - low) / (len(_PROBES) - 1)
        recoils = energy_at(low + spacing * _PROBES)
        coordinates = scattering.speeds(recoils, mass) ** POWER
        rises = np.minimum(coordinates, 2 * self.end)
        # With a splitting the speed grows without bound toward zero, where the steps have ended.
        falls = np.minimum(coordinates, self.knots[-1])
        slopes = (rises[:, 1:] - rises[:, :-1]).max(), (falls[:, :-1] - falls[:, 1:]).max()
        steepest = max(*slopes, 1e-100)
        widths = min(self.width / steepest, _smooth_stretch(scattering.weights(recoils, mass)))
        return Reach(min(widths * spacing, high), farthest)

    def pulls(self, speed: ArrayLike) -> Floats:
        return np.asarray((self.knots - np.asarray(speed, float)[..., None] ** POWER) / self.width)


class Span:
    """From the slowest to the fastest WIMP that the events may call for, at any trial mass.

    One more step stands beyond, for all WIMPs that are faster still. Without it η would have to
    fall at the last event, even if that only marks the end of a window, and would bias the mass.

    Args:
        responses: of the detectors that saw events.
        energies: each one's lowest and highest signal energy.
        elastic: whether the speed is known to grow with the energy, which saves time.
    """

    def __init__(self, responses: Sequence[Response], energies: ArrayLike, elastic: bool) -> None:
        self._elastic = elastic
        self._responses, self._energies = responses, np.maximum(energies, 1e-9)
        self._shares = np.concatenate([r.scattering.fractions[:, 0] for r in responses])

    def steps(
        self, mass: float, interaction: Interaction, count: int, energy_scales: Floats | None = None
    ) -> Steps:
        recoils = self._energies / (1.0 if energy_scales is None else energy_scales[:, None])
        ranges = []
        for response, own in zip(self._responses, recoils, strict=True):
            scattering = response.scattering.with_parameter(interaction)
            if self._elastic:
                ranges.append(scattering.speeds(own, mass))
            else:
                resolution = response.experiment.smearing
                ranges.append(speed_ranges(scattering, resolution, own[:1], own[1:], mass).T[0])
        ends = np.maximum(np.concatenate(ranges).T, _SLOWEST) ** POWER
        # Soft extremes, since the cost would have a kink wherever another nucleus took over.
        weights = self._shares * ends ** (_DOWN_AND_UP / (POWER * _SOFTNESS))
        low, high = ((weights * ends).sum(axis=1) / weights.sum(axis=1)).tolist()
        knots, width = Steps.spanning(low, high, count)
        return Steps(np.append(knots, knots[-1] + _BEYOND * width), width)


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

    @property
    def fastest_needed(self) -> float:
        """The top of the `Span` in km/s. The data do not say how much faster its last step is."""
        return float(self.steps.knots[-2] ** (1 / POWER))

    def eta(self, speed: ArrayLike) -> Floats:
        from scipy.special import ndtr

        return np.asarray(ndtr(self.steps.pulls(speed)) @ self._heights)

    def speed_density(self, speed: ArrayLike) -> Floats:
        bumps = np.exp(-0.5 * self.steps.pulls(speed) ** 2) @ self._heights
        slope = POWER * np.asarray(speed, float) ** POWER  # dy / d ln v
        return np.asarray(bumps * slope / (math.sqrt(2 * math.pi) * self.steps.width))

    def __repr__(self) -> str:
        return f"StepHalo({len(self._heights)} steps)"

"""A bound on the WIMPs' speed, as limits on their mass that serve every method.

No signal lies beyond the end points of the fastest WIMP. A mass is ruled out if a detector shows
more there than its backgrounds and its smearing can explain.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.tables import format_number
from wimpmass.detector.experiment import Experiment, highest_energy, unique_labels
from wimpmass.detector.spectra import Spectrum
from wimpmass.inference.end_points import (
    MEDIAN_BEYOND,
    Noise,
    end_points,
    last_signal_cells,
    mirrored,
)
from wimpmass.inference.mass_test import REPORTED_SIGMAS, MassTest
from wimpmass.inference.scanning import Segment, check_mass_range
from wimpmass.inference.significance import has_backgrounds
from wimpmass.inference.toy_batch import Toys, count_toys
from wimpmass.model.binned import asimov_counts, background_cells
from wimpmass.model.effects import without_others
from wimpmass.physics.halos import FASTEST_WIMP, SLOWEST_HALO
from wimpmass.physics.interactions.base import Interaction

# In σ, by which a mass is ruled out: p = 0.001, or beyond any level that a result offers.
_LIKELY, _CERTAIN = 3.29, 9.0
_LOW_FOR_THE_GALAXY = 700.0  # km/s
_TOYS_AT_A_TIME = 256


def check_max_speed(max_speed: object) -> float:
    what = "max_speed, in km/s,"
    return check_number(what, max_speed, at_least=SLOWEST_HALO, at_most=FASTEST_WIMP, unit="km/s")


def low_speed_warning(max_speed: float) -> Iterator[str]:
    if max_speed < _LOW_FOR_THE_GALAXY:
        yield (
            f"max_speed = {max_speed:g} km/s is low. It is a speed in the laboratory: to the "
            "Galaxy's escape speed add the Earth's, about 250 km/s."
        )


class SpeedBound:
    """The masses that data of these detectors allow, if no event lies above `reach` keV.

    An open end is 0 or infinity. If no mass is allowed, the lower end is infinite.

    Attributes:
        rejection: by how many σ the other masses are ruled out.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        interaction: Interaction,
        max_speed: float,
        mass_range: Segment,
        *,
        reach: float | None = None,
    ) -> None:
        self.max_speed, self.mass_range = check_max_speed(max_speed), check_mass_range(mass_range)
        reach = highest_energy(experiments) if reach is None else reach
        binned = background_cells(experiments, interaction.at(), reach)
        self._labels = unique_labels(experiments)
        self._edges, self._cells = binned.edges, binned.tables
        pairs = list(zip(experiments, binned.edges, strict=True))
        self._ends = [end_points(*pair, interaction, self.max_speed, mass_range) for pair in pairs]
        effects = binned.background_effects()
        self._noises = [
            Noise.of(*without_others(binned.tables, effects, d)) for d in range(len(experiments))
        ]
        # Any event of a detector with an unknown background may be background.
        self._telling = [d for d, e in enumerate(experiments) if not e.has_unknown_background]
        self._counts = binned.cell_counts()
        self._highest = [e.events[-1] if len(e.events) else 0.0 for e in experiments]
        self._nuclei = [e.target.nuclei[0].mass for e in experiments]
        blurred = any(e.smearing is not None or e.energy_scale_uncertainty for e in experiments)
        self.rejection = _LIKELY if blurred or has_backgrounds(experiments) else _CERTAIN

    @classmethod
    def of_options(
        cls, experiments: Sequence[Experiment], options: Mapping[str, Any], reach: float
    ) -> SpeedBound:
        keys = ("interaction", "max_speed", "mass_range")
        return cls(experiments, *(options[key] for key in keys), reach=reach)

    def observed(self) -> Segment:
        """For the detectors' own data, which are refused if they allow no mass."""
        limits = self._by_detector(self._counts[None], np.array([self._highest]))
        low, high = _shared(limits)[0].tolist()
        if low == math.inf:
            raise InputError(
                f"At no mass up to {self.mass_range[1]:g} GeV can WIMPs of at most "
                f"{self.max_speed:g} km/s cause all the recoils that "
                f"{self._labels[limits[:, 0, 0].argmax()]} shows beyond its declared backgrounds. "
                "Check those and the energy unit, narrow the window, or raise max_speed."
            )
        return low, high

    def expected(self, spectra: Sequence[Spectrum]) -> Segment:
        """For data that equal these expected spectra."""
        counts = asimov_counts(self._cells, spectra)
        low, high = _shared(self._by_detector(counts[None], np.zeros((1, len(counts)))))[0]
        # Where there is no background, one event in any detector rules a mass out.
        masses = np.geomspace(*self.mass_range, 5000)
        beyond = sum((self._beyond(d, spectra[d], masses) for d in self._telling), 0 * masses)
        return float(masses[beyond > MEDIAN_BEYOND].max(initial=low)), float(high)

    def _beyond(self, detector: int, spectrum: Spectrum, masses: Floats) -> Floats:
        """The events expected above each mass's end point, and above all backgrounds."""
        edges, nucleus = self._edges[detector], self._nuclei[detector]
        least, possible = self._ends[detector].above[:, 0], self._noises[detector].possible
        # The reverse of the interpolation in `_by_detector`, which stops at the last cell too.
        roots = np.interp(
            -1 / (masses + nucleus), -1 / (least + nucleus), edges[:-1] ** 0.5, right=math.inf
        )
        clear_from = edges[(possible == possible[-1]).argmax()]
        above = spectrum.below[-1] - spectrum.below
        return np.asarray(np.interp(np.maximum(roots**2, clear_from), spectrum.energies, above))

    def of_toys(self, toys: Toys, count: int) -> Floats:
        """For toys, in rows."""
        energies, limits = np.empty(len(toys.sources) * toys.draws.most_events), []
        for first in range(0, count, _TOYS_AT_A_TIME):
            last = min(first + _TOYS_AT_A_TIME, count)
            limits.append(self._by_detector(*count_toys(toys, first, last, self._cells, energies)))
        return _shared(np.concatenate(limits, axis=1))

    def _by_detector(self, counts: Floats, highest: Floats) -> Floats:
        """From counts by data set, detector and cell, and each one's highest event if known."""
        limits = np.tile([0.0, math.inf], (len(self._edges), len(counts), 1))
        for d in self._telling:
            edges, noise, (above, below) = self._edges[d], self._noises[d], self._ends[d]
            sums = _summed(counts[:, d, : len(edges) - 1])
            cells = last_signal_cells(sums, noise)
            # Where there is no background, the last event itself is signal.
            is_clear = noise.possible[cells] == noise.possible[-1]
            energies = np.maximum(edges[cells], highest[:, d] * is_clear)
            # In elastic scattering m/(m + m_N) grows as the root of the end point.
            rest = np.interp(energies**0.5, edges[:-1] ** 0.5, 1 / (above[:, 0] + self._nuclei[d]))
            with np.errstate(divide="ignore"):
                least = np.maximum(1 / rest - self._nuclei[d], above[cells, 0])
            limits[d, :, 0] = np.where((cells >= 0) & (least > self.mass_range[0]), least, 0.0)
            if below is not None:
                cells = last_signal_cells(mirrored(sums), noise.mirrored())
                own = np.where(cells[:, None] >= 0, below[::-1][cells], limits[d])
                limits[d] = _shared(np.array([limits[d], own]))
        return limits


def _summed(in_cells: Floats) -> Floats:
    return np.cumsum(np.pad(in_cells, ((0, 0), (1, 0))), axis=1)


def _shared(limits: Floats) -> Floats:
    """What all allow, of limits along the first axis."""
    lows, highs = limits[..., 0].max(axis=0), limits[..., 1].min(axis=0)
    return np.column_stack([np.where(lows <= highs, lows, math.inf), highs])


def with_bound(deviate: Any, mass: float, low: Any, high: Any, rejection: float) -> Any:
    """A test's signed deviate, raised to `rejection` outside the allowed masses."""
    raised = np.fmax(np.abs(deviate), rejection)
    return np.where(mass < low, -raised, np.where(mass > high, raised, deviate))


def within_bound(segments: Iterable[Segment], allowed: Segment) -> list[Segment]:
    """What is left of a test's accepted masses."""
    clipped = ((max(low, allowed[0]), min(high, allowed[1])) for low, high in segments)
    return [(low, high) for low, high in clipped if low <= high and low < math.inf]


class BoundedTest(MassTest):
    """A test that also rejects the masses which a speed bound rules out.

    Attributes:
        mass: the estimate. If that is ruled out, the nearest mass that both tests accept.
        misfit: by how much that raises the test's χ², or None if the estimate stands.
    """

    def __init__(self, test: MassTest, estimate: float, bound: SpeedBound) -> None:
        self.test, self.mass_range, self.allowed = test, test.mass_range, bound.observed()
        self._estimate, self._speed, self._rejection = estimate, bound.max_speed, bound.rejection
        low, high = self.allowed
        self.jumps = tuple(end for end in self.allowed if 0 < end < math.inf)
        self.mass, self.misfit = estimate, None
        if not low <= estimate <= high:
            segments = self.accepted(1) or [self.allowed]
            self.mass = min(max(estimate, segments[0][0]), segments[-1][1])
            old, new = np.nan_to_num([test.deviate(estimate), test.deviate(self.mass)]) ** 2
            self.misfit = max(float(new - old), 0.0)

    def deviate(self, mass: float) -> float:
        return float(with_bound(self.test.deviate(mass), mass, *self.allowed, self._rejection))

    def accepted(self, sigma: float) -> list[Segment]:
        segments = self.test.accepted(sigma)
        return within_bound(segments, self.allowed) if sigma < self._rejection else segments

    def describe(self) -> dict[str, Any]:
        """The assumption, and what it did."""
        ends = [
            {"sigma": sigma, "end": name}
            for sigma in REPORTED_SIGMAS
            if (segments := self.accepted(sigma))
            for name, end in (("lower", segments[0][0]), ("upper", segments[-1][1]))
            if end in self.jumps
        ]
        return {
            "max_speed": self._speed,
            "allowed": self.allowed,
            "sets": ends,
            "ruled_out_estimate": None if self.misfit is None else self._estimate,
        }


def speed_bound_warnings(described: dict[str, Any]) -> Iterator[str]:
    """From `BoundedTest.describe`."""
    speed = described["max_speed"]
    ends = " and ".join(f"the {end['end']} {end['sigma']}σ end" for end in described["sets"])
    effect = f" That sets {ends} of the mass." if ends else ""
    yield f"This fit assumes that no WIMP is faster than {speed:g} km/s.{effect}"
    yield from low_speed_warning(speed)
    if (estimate := described["ruled_out_estimate"]) is not None:
        yield (
            f"The best fit, {format_number(estimate)} GeV, needs faster WIMPs, so the nearest mass "
            "that is allowed is shown. The nuisance parameters and spectra are the best fit's."
        )

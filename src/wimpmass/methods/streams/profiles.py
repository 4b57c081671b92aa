"""From p-values at points of a grid to accepted masses, and to those of a free parameter."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.inference.mass_test import REPORTED_SIGMAS, MassTest, deviate_of_p
from wimpmass.inference.scanning import Segment, accepted_segments
from wimpmass.inference.stream_fits import FINEST_STEP
from wimpmass.methods.streams.tension import Tension

_RESOLVED = 0.3  # in σ; an end is interpolated once z differs by less across its cell
_FINEST_SHARE = 1 / 24  # or once that cell is this small beside its distance from the best fit
_NEARLY_BEST = 10.0  # of Λ; further minima within this are tested too
_NEEDS_SPEED = 2.0  # of Λ, lost without the faster streams


class ScannedLine:
    """A test along one coordinate from 0 to `steps`, with `best` the point of the best fit.

    Its z has no sign, and the accepted set may be empty. So besides the grid it tests every point
    in `minima`, where a narrow accepted stretch would lie.
    """

    def __init__(
        self, p_value: Callable[[float], float], steps: int, best: float, minima: Iterable[float]
    ) -> None:
        self.p_value, self.best = p_value, best
        points = {best, *minima, *map(float, range(steps + 1))}
        # With few events the greatest p need not lie at the best fit.
        for step in (0.5, 0.25):
            peak = max(sorted(points, key=lambda point: abs(point - best)), key=p_value)
            points |= {near for near in (peak - step, peak + step) if 0 < near < steps}
        self.grid = sorted(points)
        self.peak = max(sorted(points, key=lambda point: abs(point - best)), key=p_value)

    def deviate(self, point: float) -> float:
        return deviate_of_p(self.p_value(point))

    def accepted(self, sigma: float, visited: set[float] | None = None) -> list[Segment]:
        """An open end is infinite. The further points that are tested are added to `visited`."""

        def locate(cell: int, _: float) -> float:
            inside, outside = sorted(self.grid[cell : cell + 2], key=self.deviate)
            while self.deviate(outside) - self.deviate(inside) > _RESOLVED:
                middle = (inside + outside) / 2
                if abs(outside - inside) <= max(
                    _FINEST_SHARE * abs(middle - self.best), FINEST_STEP
                ):
                    break
                if visited is not None:
                    visited.add(middle)
                inside, outside = (
                    (middle, outside) if self.deviate(middle) <= sigma else (inside, middle)
                )
            deviates = self.deviate(inside), self.deviate(outside)
            return float(np.interp(sigma, deviates, (inside, outside)))

        values = np.array([self.deviate(point) for point in self.grid])
        return accepted_segments(values, sigma, locate, (-math.inf, math.inf))


class StreamsTest(MassTest):
    """The test of each mass, at the value of a free parameter that fits best there.

    The toys hold that value, so that the test then covers a little more than it claims.
    """

    def __init__(self, tension: Tension) -> None:
        self.tension, self.fits, self.streams = tension, tension.fits, tension.fits.streams
        self.mass_range = self.streams.model.mass_range

    def p_at(self, position: float) -> float:
        return self.tension.p_value(position, self.fits.best_rank(position))

    @functools.cached_property
    def line(self) -> ScannedLine:
        return ScannedLine(self.p_at, self.streams.steps, self.fits.best, _minima(self.fits.scan))

    def parameter_line(self) -> ScannedLine:
        """The same for the free parameter's rank, with the mass fitted."""
        fits, steps = self.fits, self.streams.trials - 1
        best_position = functools.cache(fits.best_position)
        scan = {float(r): fits.fit(best_position(r), r).deviance for r in range(steps + 1)}
        best = fits.best_rank(self.estimate)
        return ScannedLine(
            lambda rank: self.tension.p_value(best_position(rank), rank), steps, best, _minima(scan)
        )

    @property
    def estimate(self) -> float:
        """The position of the best fit, or that of the greatest p if only this is accepted."""
        line = self.line
        is_passed_over = any(
            line.deviate(line.peak) <= sigma < line.deviate(line.best) for sigma in REPORTED_SIGMAS
        )
        return line.peak if is_passed_over else line.best

    @property
    def compatibility(self) -> float:
        return self.p_at(self.line.peak)

    def deviate(self, mass: float) -> float:
        return deviate_of_p(self.p_at(self.streams.position_of(mass)))

    def accepted(self, sigma: float) -> list[Segment]:
        def mass(end: float) -> float:
            return max(end, 0.0) if math.isinf(end) else self.streams.mass_at(end)

        return [(mass(low), mass(high)) for low, high in self.line.accepted(sigma)]

    def scanned(self) -> tuple[Floats, Floats]:
        positions = set(self.line.grid)
        for sigma in REPORTED_SIGMAS:
            self.line.accepted(sigma, positions)
        rows = [(self.streams.mass_at(p), self.line.deviate(p)) for p in sorted(positions)]
        masses, deviates = np.array(rows).T
        return masses, deviates

    def lightest_within(self, speed: float, masses: Segment) -> float:
        def needs_faster(position: float) -> bool:
            rank = self.fits.best_rank(position)
            slow = self.fits.solve(position, rank, speed).deviance
            return slow > self.fits.fit(position, rank).deviance + _NEEDS_SPEED

        too_light = self.streams.position_of(masses[0])
        if not needs_faster(too_light):
            return 0.0
        heavier = (p for p in range(self.streams.steps + 1) if p > too_light)
        enough = next((float(p) for p in heavier if not needs_faster(p)), None)
        if enough is None:
            return math.inf
        for _ in range(7):
            middle = (too_light + enough) / 2
            too_light, enough = (middle, enough) if needs_faster(middle) else (too_light, middle)
        return self.streams.mass_at(enough)


def _minima(scan: dict[float, float]) -> list[float]:
    points = sorted(scan)
    values = [math.inf, *(scan[point] for point in points), math.inf]
    highest = min(values) + _NEARLY_BEST
    return [
        point
        for index, point in enumerate(points)
        if values[index] > values[index + 1] <= values[index + 2] and values[index + 1] < highest
    ]

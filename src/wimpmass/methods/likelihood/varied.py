"""A detector's response at any energy scale, efficiency and resolution, from few lattices."""

from __future__ import annotations

import copy
import math

import numpy as np

from wimpmass._jit.options import hot_kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass.detector.data import Events
from wimpmass.detector.efficiency import efficiency_values
from wimpmass.detector.experiment import Experiment, at_resolution
from wimpmass.detector.grids import window_rule
from wimpmass.detector.response import Response
from wimpmass.detector.smearing import gaussian_widths, highest_measured, visible_recoils
from wimpmass.methods.likelihood.basis import Reach, Steps, energy_at
from wimpmass.methods.likelihood.lattice import LatticeResponse
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.physics.interactions.base import Interaction

_KEPT = 8  # lattices at other conditions; a gradient revisits them
_SCALES = 0.7, 1.4  # that the tabulated spectra reach
_POINTS_PER_SIGMA, _MOST_POINTS = 5, 4000


class VariedResponse:
    """The spectra of the steps in one detector. The arguments are those of `LatticeResponse`."""

    def __init__(self, response: Response, terms: Terms, reach: Reach, refinement: int) -> None:
        self._experiment, self._interaction = response.experiment, response.scattering.interaction
        self._terms, self._reach, self._refinement = terms, reach, refinement
        self._kept: dict[tuple[float | None, float], LatticeResponse] = {}
        experiment = response.experiment
        self._table = scale_table(response, terms, energy_at(reach.farthest), refinement)
        # The response is linear in the shift until the efficiency reaches zero somewhere.
        self._linear_shifts = 0.0
        if experiment.efficiency_band is not None:
            low, high = visible_recoils(experiment.smearing, experiment.q_min, experiment.q_max)
            top = max(min(high, energy_at(reach.farthest)), low)
            recoils = np.geomspace(_SCALES[0] * low + 1e-3, top / _SCALES[0] + 1e-3, 2000)
            self._linear_shifts = 1 / max(np.abs(response.band(recoils)).max(), 0.1)
        self._at_resolutions: list[VariedResponse] = []

    def _at_resolution(self, alpha: float) -> VariedResponse:
        terms = copy.copy(self._terms)
        terms.experiment = at_resolution(self._experiment, alpha)
        response = Response(terms.experiment, self._interaction)
        return VariedResponse(response, terms, self._reach, self._refinement)

    def fold(
        self,
        mass: float,
        interaction: Interaction,
        steps: Steps,
        scale: float,
        shift: float,
        widening: float = 0.0,
    ) -> tuple[Floats, Floats]:
        """Each step's density in each term, and its integral over the window.

        `widening` is the resolution's, in σ. A parabola runs through the responses at 0 and ∓1.
        """
        if widening:
            self._at_resolutions = self._at_resolutions or [*map(self._at_resolution, (-1, 1))]
            anchors = (self, *self._at_resolutions)
            parts = zip(
                *(one.fold(mass, interaction, steps, scale, shift) for one in anchors), strict=True
            )
            weights = 1 - widening**2, widening * (widening - 1) / 2, widening * (widening + 1) / 2
            densities, totals = (np.maximum(np.tensordot(weights, part, 1), 0.0) for part in parts)
            return densities, totals
        if 0 < abs(shift) < self._linear_shifts:
            share = shift / self._linear_shifts
            plain, raised = (
                self.fold(mass, interaction, steps, scale, s) for s in (0.0, self._linear_shifts)
            )
            densities, totals = (a + share * (b - a) for a, b in zip(plain, raised, strict=True))
            return np.maximum(densities, 0.0), totals
        if self._table is None or not self._table.reaches(scale):
            lattice = self._lattice(self._terms, scale, shift)
            return lattice.fold(mass, interaction, steps)
        lattice = self._lattice(self._table.terms, None, shift)
        groups = self._table.isotopes
        return self._table.read(
            [lattice.fold(mass, interaction, steps, g)[0] for g in groups], scale
        )

    def _lattice(self, terms: Terms, scale: float | None, shift: float) -> LatticeResponse:
        if (lattice := self._kept.get((scale, shift))) is None:
            response = Response(terms.experiment, self._interaction, scale or 1.0, shift)
            lattice = LatticeResponse(response, terms, self._reach, self._refinement)
            # A new dictionary, since another thread may be reading the old one.
            self._kept = dict([*list(self._kept.items())[-_KEPT:], ((scale, shift), lattice)])
        return lattice


def scale_table(
    response: Response, terms: Terms, hardest: float, refinement: int
) -> ScaleTable | None:
    """For recoils up to `hardest` keV. None unless the scale is uncertain, and a grid will do."""
    experiment = response.experiment
    if not experiment.energy_scale_uncertainty or experiment.resolution is None:
        return None
    grid = resolving_grid(experiment, hardest, refinement)
    return None if grid is None else ScaleTable(response, terms, grid)


class ScaleTable:
    """Smeared spectra on a grid that resolves them. An energy scale only stretches that grid.

    Attributes:
        terms: the grid, in a detector without its efficiency in measured energy.
        isotopes: a mask for each group with such an efficiency of its own, or None for all.
    """

    def __init__(self, response: Response, terms: Terms, grid: Floats) -> None:
        experiment, self._grid, self._size = response.experiment, grid, len(terms.counts)
        window = {"q_min": grid[0], "q_max": grid[-1], "background": None}
        self.terms = Terms(
            experiment.replace(energies=Events(grid), measured_efficiency=None, **window)
        )
        top = min(experiment.q_max, _SCALES[0] * grid[-1])
        edges = np.append(terms.edges, grid[:: 2 * _POINTS_PER_SIGMA])
        points, self._rows, shares, weights = terms.readout(
            *window_rule(experiment, top, edges=edges)
        )
        self._points, efficiency = points, experiment.measured_efficiency
        elements = np.array([nucleus.element for nucleus in response.scattering.nuclei])
        groups = {e: elements == e for e in efficiency} if isinstance(efficiency, dict) else {}
        self.isotopes = list(groups.values()) or [None]
        self._factors = [
            efficiency_values(efficiency, element, points) * [shares, weights]
            for element in groups or [""]
        ]

    def reaches(self, scale: float) -> bool:
        return _SCALES[0] <= scale <= _SCALES[1]

    def read(self, by_group: list[Floats], scale: float) -> tuple[Floats, Floats]:
        """From rows of spectra on the grid to their densities in the terms, and their integrals."""
        densities, totals = np.zeros((len(by_group[0]), self._size)), np.zeros(len(by_group[0]))
        for spectra, factors in zip(
            map(np.ascontiguousarray, by_group), self._factors, strict=True
        ):
            _read_rescaled(
                self._grid, spectra, scale, self._points, self._rows, factors, densities, totals
            )
        return densities, totals


def resolving_grid(experiment: Experiment, hardest: float, refinement: int) -> Floats | None:
    """Energies a fraction of σ apart over the window at any scale; None if it takes too many."""
    resolution, low = experiment.smearing, experiment.q_min / _SCALES[1]
    high = min(experiment.q_max, _SCALES[1] * highest_measured(resolution, hardest)) / _SCALES[0]
    if high <= low:
        return None
    probes = np.linspace(math.sqrt(low), math.sqrt(high), 513) ** 2
    widths = gaussian_widths(resolution, probes)
    # Without a threshold, a spectrum may fall within less than a broad resolution's σ.
    spacings = np.minimum(np.minimum(widths[1:], widths[:-1]), (high - low) / 8)
    positions = np.append(0.0, np.cumsum(np.diff(probes) / spacings)) * _POINTS_PER_SIGMA
    if positions[-1] > _MOST_POINTS:
        return None
    even = np.linspace(0, positions[-1], refinement * math.ceil(positions[-1]))
    return np.asarray(np.interp(even, positions, probes))


@hot_kernel
def _read_rescaled(
    grid: Floats,
    spectra: Floats,
    scale: float,
    energies: Floats,
    rows: Integers,
    factors: Floats,
    densities: Floats,
    totals: Floats,
) -> None:
    """Add spectra(E / scale) / scale at increasing energies E, by cubic interpolation on the grid.

    `factors[0]` of it goes to the columns `rows` of `densities`, unless the row is −1, and
    `factors[1]` to `totals`. The spectra vanish beyond the grid.
    """
    j = 0
    for point in range(energies.size):
        x = energies[point] / scale
        if x > grid[-1] * (1 + 1e-12):
            return
        while j < grid.size - 4 and grid[j + 2] < x:
            j += 1
        a, b, c, d = grid[j] - x, grid[j + 1] - x, grid[j + 2] - x, grid[j + 3] - x
        for_a = b * c * d / ((b - a) * (c - a) * (d - a) * scale)
        for_b = a * c * d / ((a - b) * (c - b) * (d - b) * scale)
        for_c = a * b * d / ((a - c) * (b - c) * (d - c) * scale)
        for_d = 1 / scale - for_a - for_b - for_c
        for k in range(totals.size):
            at = spectra[k, j:]
            value = max(for_a * at[0] + for_b * at[1] + for_c * at[2] + for_d * at[3], 0.0)
            totals[k] += factors[1, point] * value
            if rows[point] >= 0:
                densities[k, rows[point]] += factors[0, point] * value

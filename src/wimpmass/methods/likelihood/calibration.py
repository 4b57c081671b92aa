"""Levels of the likelihood ratio from toys, drawn from the halo that fits each tested mass."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from wimpmass._jit.roots import find_minimum
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.progress import reporting_progress
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.sampling import EventSource
from wimpmass.detector.spectra import Spectrum
from wimpmass.inference.inversion import coordinates_at
from wimpmass.inference.mass_test import REPORTED_SIGMAS, MassTest, p_value_of
from wimpmass.inference.minos import ProfileTest
from wimpmass.inference.scanning import Segment, invert, mass_axis, mass_grid
from wimpmass.methods.likelihood.extended import ExtendedCost

MakeCost = Callable[..., ExtendedCost]

_TOY_SCAN_POINTS, _TOY_TOLERANCE = 9, 2e-3
_SCAN_POINTS = 49
_LEAST_LEVEL = 0.1  # in σ; at a limit of the search most toys may have no rise at all


class _ToySource:
    """The detectors with toy data of the kind that each has: events, or counts in its bins."""

    def __init__(self, experiments: Sequence[Experiment], spectra: Sequence[Spectrum]) -> None:
        self._experiments, self._in_bins, unbinned = experiments, {}, list(spectra)
        for d, (experiment, spectrum) in enumerate(zip(experiments, spectra, strict=True)):
            if isinstance(experiment.data, Bins):
                edges = experiment.data.edges
                self._in_bins[d] = edges, spectrum.in_bins(edges)
                unbinned[d] = spectrum._replace(rates=0 * spectrum.rates)
        self._events = EventSource(unbinned)

    def draw(self, seed: int, toy: int, generator: np.random.Generator) -> list[Experiment]:
        data: list[Any] = self._events.draw(seed, toy)
        for d, (edges, expected) in self._in_bins.items():
            data[d] = Bins(edges, generator.poisson(np.maximum(expected, 0.0)))
        return [e.replace(energies=own) for e, own in zip(self._experiments, data, strict=True)]


def toy_rises(
    cost: ExtendedCost,
    make_cost: MakeCost,
    mass: float,
    toys: int,
    seed: int,
    advance: Callable[[], None] = lambda: None,
) -> Floats:
    """The rise of the profile at `mass`, in toys of the best model at that mass. NaN if one fails.

    Each toy is analysed as the data were, and has its own outcome of every constraint.
    """
    model = cost.fitted(mass)
    source = _ToySource(cost.experiments, model.spectra())
    rises = np.full(toys, math.nan)
    for toy in range(toys):
        generator = np.random.default_rng([seed, toy])
        measured = cost.all_nuisances.remeasured(model.values, generator)
        drawn = source.draw(seed, toy, generator)
        advance()
        try:
            toy_cost = make_cost(drawn, constraints=measured)
        except InputError:  # no events at all
            continue
        rises[toy] = rise_at(toy_cost, mass)
    return rises


def rise_at(cost: ExtendedCost, mass: float) -> float:
    """The profile at `mass` above its minimum, with far fewer evaluations than a whole fit."""
    masses = np.union1d(mass_grid(cost.experiments, cost.mass_range, _TOY_SCAN_POINTS), [mass])
    values = np.array([cost.profile(trial)[0] for trial in masses])
    if not np.isfinite(values).all():
        return math.nan
    least = find_minimum(
        lambda _, log_mass: cost.profile(math.exp(log_mass))[0],
        None,
        np.log(masses),
        values,
        _TOY_TOLERANCE,
        smooth=False,
    )
    return float(values[np.searchsorted(masses, mass)] - least.value)


class ToyTest(MassTest):
    """The profile's test, with the rises that stand for 1σ and 2σ taken from toys.

    Toys are drawn at the best fit and at the ends of the Gaussian intervals. The levels are
    interpolated between those masses, and between and beyond 1σ and 2σ.
    """

    def __init__(
        self, gaussian: ProfileTest, cost: ExtendedCost, make_cost: MakeCost, toys: int, seed: int
    ) -> None:
        self._gaussian, self.mass_range = gaussian, gaussian.mass_range
        intervals = [gaussian.accepted(sigma) for sigma in REPORTED_SIGMAS]
        ends = [end for segments in intervals for end in (segments[0][0], segments[-1][1])]
        self._nodes = np.unique(np.clip([gaussian.mass, *ends], *self.mass_range))
        with reporting_progress("Calibration toys", toys * len(self._nodes)) as advance:
            rises = np.array(
                [toy_rises(cost, make_cost, mass, toys, seed, advance) for mass in self._nodes]
            )
        self.failed = np.isnan(rises).sum(axis=1)
        if self.failed.max() > toys / 2:
            raise InputError(
                f"{self.failed.max()} of {toys} toys have no events or no fit, so they cannot "
                'calibrate the intervals. Use calibration="gaussian".'
            )
        covered = [1 - p_value_of(sigma) for sigma in REPORTED_SIGMAS]
        one, two = np.nanquantile(np.sqrt(rises), covered, axis=1)
        one = np.maximum(one, _LEAST_LEVEL)
        self._levels = one, np.maximum(two, one + _LEAST_LEVEL)
        self._axis = mass_axis(cost.experiments, self.mass_range)
        self._masses = np.union1d(
            mass_grid(cost.experiments, self.mass_range, _SCAN_POINTS), self._nodes
        )
        self._deviates = np.array([self.deviate(mass) for mass in self._masses])

    def deviate(self, mass: float) -> float:
        where, nodes = (coordinates_at(self._axis, masses) for masses in (mass, self._nodes))
        one, two = (float(np.interp(where, nodes, levels)) for levels in self._levels)
        raw = self._gaussian.deviate(mass)
        size = (
            np.interp(abs(raw), [0, one, two], [0, 1, 2]) if abs(raw) < two else 2 * abs(raw) / two
        )
        return math.copysign(size, raw)

    def accepted(self, sigma: float) -> list[Segment]:
        return invert(self.deviate, self._masses, self._deviates, sigma)

    @property
    def caveat(self) -> str:
        low, high = self._nodes[[0, -1]]
        return (
            f"The toys calibrate levels up to 2σ, at {low:.3g}–{high:.3g} GeV. Wider intervals, "
            f"p-values below {p_value_of(2):.3f} and those of other masses are extrapolated."
        )

    def describe(self) -> dict[str, Any]:
        """Where toys were drawn, the rises found for 1σ and 2σ, and how many toys failed."""
        one, two = self._levels
        return {
            "masses": self._nodes.tolist(),
            "rise_1sigma": (one**2).tolist(),
            "rise_2sigma": (two**2).tolist(),
            "failed": self.failed.tolist(),
        }

"""The profile that planned detectors can expect, from their spectra and without toys."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.backgrounds import background_spectrum
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.grids import spectrum_grid
from wimpmass.detector.response import signal_rate, signal_spectrum
from wimpmass.inference.checks import as_experiments, has_exposures
from wimpmass.methods.likelihood.cost import LikelihoodCost
from wimpmass.methods.likelihood.observed import Observed
from wimpmass.physics.halo_models import HaloLike, make_halo

_POINTS_PER_BIN = 8
_NEGLIGIBLE = 1e-9  # of a detector's events


class _AsimovCost(LikelihoodCost):
    """The cost of data that equal their expectation: Cowan et al., arXiv:1007.1727."""

    def __init__(
        self, experiments: Sequence[Experiment], wimp: dict[str, Any], **options: Any
    ) -> None:
        self._truth = wimp
        super().__init__(experiments, profile_backgrounds=True, **options)

    def _observe(self, experiments: Sequence[Experiment]) -> list[Observed]:
        return [self._expect(experiment) for experiment in experiments]

    def _expect(self, experiment: Experiment) -> Observed:
        """The expected events of narrow bins, each at their mean energy."""
        grid = spectrum_grid(experiment, mass=self._truth["mass"], halo=self._truth["halo"])
        rates = (experiment.exposure or 0.0) * signal_spectrum(experiment, grid, **self._truth)
        rates += background_spectrum(experiment, grid)
        counts = rates * np.convolve(np.diff(grid), [0.5, 0.5])
        # Real events end where half of all experiments see none beyond, and so do the steps.
        # The tail becomes one bin, since narrow steps could not explain its far end.
        beyond = np.cumsum(counts[::-1])[::-1]
        tail = int(np.count_nonzero(beyond > min(math.log(2), beyond[0] / 2)))
        starts = np.unique(np.append(np.arange(0, tail, _POINTS_PER_BIN), max(tail - 1, 0)))
        binned = np.add.reduceat(counts, starts)
        filled = binned > _NEGLIGIBLE * binned.sum()
        energies: Floats = np.add.reduceat(counts * grid, starts)[filled] / binned[filled]
        return Observed(np.clip(energies, experiment.q_min, experiment.q_max), binned[filled])


def expected_deviance(
    experiments: Iterable[Experiment],
    *,
    mass: float,
    halo: HaloLike,
    cross_section: float,
    fn_fp: float = 1.0,
    assumed_fn_fp: float | str | None = None,
    shape_only: bool = False,
    steps: int | None = None,
) -> Callable[[float], float]:
    """The typical rise of the profiled −2 ln L above its minimum, as a function of a trial mass.

    The detectors need exposures; their events are ignored. `mass`, `halo`, `cross_section` and
    `fn_fp` are the truth. `assumed_fn_fp` is the fit's ratio, a number or "free", if it differs.
    """
    from scipy.optimize import minimize_scalar

    planned = as_experiments(experiments)
    if not has_exposures(planned):
        raise InputError("An expected profile needs every detector's exposure.")
    mass = check_number("mass", mass, above=0)
    wimp: dict[str, Any] = {
        "mass": mass,
        "halo": make_halo(halo),
        "cross_section": cross_section,
        "fn_fp": fn_fp,
    }
    if not any(signal_rate(experiment, **wimp) > 0 for experiment in planned):
        return lambda trial_mass: 0.0  # no recoil reaches a window, so no mass can be told apart
    ratio = fn_fp if assumed_fn_fp is None else assumed_fn_fp
    cost = _AsimovCost(planned, wimp, fn_fp=ratio, shape_only=shape_only, steps=steps)
    # The steps only approximate the halo, so the minimum lies near the true mass, not at it.
    nearby = minimize_scalar(
        lambda shift: cost.profile(mass * math.exp(shift))[0],
        bounds=(-1.0, 1.0),
        method="bounded",
        options={"xatol": 1e-4},
    )
    least = min(float(nearby.fun), cost.profile(mass)[0])

    def deviance(trial_mass: float) -> float:
        return max(cost.profile(check_number("mass", trial_mass, above=0))[0] - least, 0.0)

    return deviance

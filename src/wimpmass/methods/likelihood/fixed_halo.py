"""The likelihood for a halo that is assumed, to compare with the fits that assume none."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.response import signal_rate, signal_spectrum
from wimpmass.inference.cost import in_canonical_order
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.methods.likelihood.extended import Components, ExtendedCost
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.halos import Halo
from wimpmass.physics.spectrum import DEFAULT_CROSS_SECTION


class FixedHaloCost(ExtendedCost):
    """−2 ln L of the mass for the given halo, with the cross section profiled inside.

    One detector is enough. The other arguments and the parameters are those of `LikelihoodCost`.
    """

    def __init__(
        self,
        experiments: Iterable[Experiment],
        *,
        halo: HaloLike = "shm",
        log: bool = False,
        fn_fp: float | str = 1.0,
        shape_only: bool = False,
        profile_backgrounds: bool = False,
        mass_range: Segment = MASS_RANGE,
    ) -> None:
        self.halo = make_halo(halo)
        super().__init__(
            in_canonical_order(experiments),
            log=log,
            fn_fp=fn_fp,
            shape_only=shape_only,
            profile_backgrounds=profile_backgrounds,
            mass_range=mass_range,
        )

    def _components(self, mass: float, fn_fp: float, energy_scales: Floats) -> list[Components]:
        components = []
        for experiment, seen, scale in zip(
            self.experiments, self.observed, energy_scales, strict=True
        ):
            wimp: dict[str, Any] = {
                "mass": mass,
                "halo": self.halo,
                "cross_section": DEFAULT_CROSS_SECTION,
                "fn_fp": fn_fp,
                "energy_scale": scale,
            }
            densities = signal_spectrum(experiment, seen.energies, **wimp)
            components.append((densities[None], np.array([signal_rate(experiment, **wimp)])))
        return components

    def _wimp(self, mass: float, energy_scales: Floats, coefficients: Floats) -> tuple[Halo, float]:
        return self.halo, float(coefficients[0]) * DEFAULT_CROSS_SECTION

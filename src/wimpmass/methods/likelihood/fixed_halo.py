"""The likelihood for a halo that is assumed, to compare with the fits that assume none."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Conditions
from wimpmass.detector.response import Response
from wimpmass.inference.cost import in_canonical_order
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.methods.likelihood.extended import Components, ExtendedCost
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.scattering import DEFAULT_CROSS_SECTION, Wimp


class FixedHaloCost(ExtendedCost):
    """−2 ln L of the mass for the given halo, with the cross section profiled inside.

    Its parameters are those of `LikelihoodCost`.

    Args:
        experiments: one or more.
        halo: as `make_halo` takes it. Its density sets the scale of the cross section.
        log: make the first parameter `log_mass`.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. One number of
            it may be "free".
        shape_only: ignore the exposures, as the cost does anyway if one is missing.
        profile_backgrounds: fit uncertain backgrounds inside. That is quicker, but other costs
            cannot share them.
        mass_range: the limits of the mass, in GeV.
    """

    def __init__(
        self,
        experiments: Iterable[Experiment],
        *,
        halo: HaloLike = "shm",
        log: bool = False,
        fn_fp: float | str = 1.0,
        interaction: Interaction | None = None,
        shape_only: bool = False,
        profile_backgrounds: bool = False,
        mass_range: Segment = MASS_RANGE,
    ) -> None:
        self.halo = make_halo(halo)
        self._kept: dict[tuple[object, ...], tuple[Wimp, Components]] = {}
        super().__init__(
            [Terms(experiment) for experiment in in_canonical_order(experiments)],
            log=log,
            interaction=resolve_interaction(interaction, fn_fp),
            shape_only=shape_only,
            profile_backgrounds=profile_backgrounds,
            mass_range=mass_range,
        )

    def _components(
        self, mass: float, interaction: Interaction, conditions: Conditions
    ) -> list[Components]:
        wimp = Wimp(mass, self.halo, DEFAULT_CROSS_SECTION, interaction)
        states = zip(conditions.energy_scales, conditions.efficiency_shifts, strict=True)
        # A gradient moves one detector at a time, so the others' latest spectra serve again.
        kept, found = self._kept, {}
        for terms, state in zip(self.terms, states, strict=True):
            key = (terms, mass, id(interaction), *state)  # the WIMP keeps that id in use
            found[key] = kept.get(key) or (wimp, _signal_in(terms, wimp, *state))
        self._kept = dict([*list(kept.items())[-2 * len(found) :], *found.items()])
        return [components for _, components in found.values()]

    def _wimp(
        self, mass: float, interaction: Interaction, energy_scales: Floats, coefficients: Floats
    ) -> tuple[Halo, float]:
        return self.halo, float(coefficients[0]) * DEFAULT_CROSS_SECTION


def _signal_in(terms: Terms, wimp: Wimp, energy_scale: float, shift: float) -> Components:
    response = Response(terms.experiment, wimp.interaction, energy_scale, shift)
    points, rows, shares, weights = terms.readout(*response.window_rule(wimp, terms.edges))
    rates = response.densities(wimp, points)
    densities = np.bincount(rows + 1, shares * rates, len(terms.counts) + 1)[None, 1:]
    return densities.astype(float), np.array([weights @ rates])

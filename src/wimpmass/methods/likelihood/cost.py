"""The likelihood with the halo profiled out."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_integer, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.response import Response
from wimpmass.inference.checks import require_two_targets
from wimpmass.inference.cost import in_canonical_order
from wimpmass.inference.scanning import MASS_RANGE, Segment, mass_grid
from wimpmass.methods.likelihood import basis
from wimpmass.methods.likelihood.extended import Components, ExtendedCost
from wimpmass.methods.likelihood.extent import signal_extent
from wimpmass.methods.likelihood.lattice import LatticeResponse
from wimpmass.physics.halos import LOCAL_DENSITY, Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.scattering import rate_scale

_KEPT_SCALES = 8  # a detector's responses at other energy scales; a gradient revisits them


class LikelihoodCost(ExtendedCost):
    """−2 ln L of the mass for any halo: η(v) = Σ c_k B_k(v), with every c_k ≥ 0 profiled inside.

    The B_k are smooth steps that span the speeds of the events, and so move with the mass.
    After `mass` (or `log_mass`) come the parameters that the detectors call for:
    `exposure_NAME` (without exposures `log_rate_NAME`), `energy_scale_NAME`, `background_NAME`
    (or the background's own name) and `fn_fp`.

    Args:
        log: make the first parameter `log_mass`.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p or "free".
        shape_only: ignore the exposures, as the cost does anyway if one is missing.
        steps: their number; by default it grows as the fifth root of the signal's events.
        refinement: make all numerical grids this many times finer, as a check.
        profile_backgrounds: fit uncertain backgrounds inside, with the halo. That is quicker, but
            other costs cannot share them.
        constraints: in place of those that the detectors declare, as a toy measures them.
    """

    def __init__(
        self,
        experiments: Iterable[Experiment],
        *,
        log: bool = False,
        fn_fp: float | str = 1.0,
        interaction: Interaction | None = None,
        shape_only: bool = False,
        steps: int | None = None,
        refinement: int = 1,
        profile_backgrounds: bool = False,
        mass_range: Segment = MASS_RANGE,
        constraints: Nuisances | None = None,
    ) -> None:
        ordered = in_canonical_order(experiments)
        require_two_targets(ordered)
        super().__init__(
            ordered,
            log=log,
            interaction=resolve_interaction(interaction, fn_fp),
            constraints=constraints,
            shape_only=shape_only,
            profile_backgrounds=profile_backgrounds,
            mass_range=mass_range,
        )
        self.refinement = check_integer("refinement", refinement, at_least=1, at_most=16)
        self._nominal = [Response(experiment, self.interaction.at()) for experiment in ordered]
        extents = {
            d: signal_extent(r) for d, r in enumerate(self._nominal) if ordered[d].data.total
        }
        targets = [ordered[d].target for d in extents]
        if steps is None:
            steps = basis.default_steps(sum(extent.events for extent in extents.values()), targets)
        self.steps = check_integer(
            "steps", steps, at_least=basis.FEWEST_STEPS, at_most=basis.MOST_STEPS
        )
        self._with_events = list(extents)
        self._span = basis.Span(targets, [(e.low, e.high) for e in extents.values()])
        self._lattice_limits = self._limits_over_all_masses()
        self._responses: list[dict[float, LatticeResponse]] = [{} for _ in ordered]

    def _limits_over_all_masses(self) -> list[tuple[float, float]]:
        """For each detector the narrowest step and the farthest end, as positions in energy."""
        masses = mass_grid(self.experiments, (1e-3, 1e8), 5)
        every = [(self.steps_at(mass), mass) for mass in masses]
        reaches = np.array(
            [[steps.reach(r.scattering, mass) for steps, mass in every] for r in self._nominal]
        )
        return list(zip(reaches[..., 0].min(axis=1), reaches[..., 1].max(axis=1), strict=True))

    def _response(self, detector: int, energy_scale: float) -> LatticeResponse:
        kept = self._responses[detector]
        if (response := kept.get(energy_scale)) is None:
            finest, farthest = self._lattice_limits[detector]
            response = LatticeResponse(
                Response(self.experiments[detector], self.interaction.at(), energy_scale),
                finest=finest,
                farthest=farthest,
                refinement=self.refinement,
            )
            # A new dictionary, since another thread may be reading the old one.
            recent = list(kept.items())[-_KEPT_SCALES:]
            self._responses[detector] = dict([*recent, (energy_scale, response)])
        return response

    def steps_at(
        self,
        mass: float,
        energy_scales: Floats | None = None,
        interaction: Interaction | None = None,
    ) -> basis.Steps:
        """The steps at a trial mass."""
        scales = None if energy_scales is None else energy_scales[self._with_events]
        return self._span.steps(mass, interaction or self.interaction.at(), self.steps, scales)

    def _components(
        self, mass: float, interaction: Interaction, energy_scales: Floats
    ) -> list[Components]:
        steps = self.steps_at(mass, energy_scales, interaction)
        scales = enumerate(energy_scales.tolist())
        return [self._response(d, scale).fold(mass, interaction, steps) for d, scale in scales]

    def _wimp(
        self, mass: float, interaction: Interaction, energy_scales: Floats, coefficients: Floats
    ) -> tuple[Halo, float]:
        halo = basis.StepHalo(self.steps_at(mass, energy_scales, interaction), coefficients)
        return halo, halo.area / rate_scale(mass, 1.0, halo.density)

    def eta(
        self,
        speeds: ArrayLike,
        mass: float,
        nuisances: Floats | None = None,
        *,
        density: float = LOCAL_DENSITY,
    ) -> Floats:
        """The fitted σ_p η(v) in cm² s/km at speeds in km/s, for a density in GeV/cm³.

        Without exposures it is η(v) alone, of a halo with unit area. Nuisance parameters that are
        not given are profiled. Outside the speeds of the events it is an extrapolation.
        """
        at = check_array("The speeds", speeds)
        if (at < 0).any():
            raise InputError(f"Speeds cannot be negative, but one is {at.min():g} km/s.")
        model = self.fitted(mass, nuisances)
        strength = (
            model.cross_section * model.halo.density / check_number("density", density, above=0)
        )
        return model.halo.eta(at) * (1.0 if self.shape_only else strength)

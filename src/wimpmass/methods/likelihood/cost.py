"""The likelihood with the halo profiled out."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_integer, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Conditions, Nuisances
from wimpmass.detector.response import Response
from wimpmass.detector.speed_ranges import slowest_recoils
from wimpmass.inference.checks import require_two_targets
from wimpmass.inference.cost import in_canonical_order
from wimpmass.inference.scanning import MASS_RANGE, Segment, mass_grid
from wimpmass.methods.likelihood import basis
from wimpmass.methods.likelihood.extended import Components, ExtendedCost
from wimpmass.methods.likelihood.extent import signal_extent
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.methods.likelihood.varied import VariedResponse
from wimpmass.physics.halos import LOCAL_DENSITY, Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.scattering import rate_scale

_FASTEST = 1e5  # km/s
_FEW_SIGNAL_EVENTS = 5


class LikelihoodCost(ExtendedCost):
    """−2 ln L of the mass for any halo: η(v) = Σ c_k B_k(v), with every c_k ≥ 0 profiled inside.

    The B_k are smooth steps that span the speeds of the events, and so move with the mass. One
    more stands beyond them, for all faster WIMPs.

    After `mass` (or `log_mass`) come the parameters that the detectors call for:
    `exposure_NAME` (without exposures `log_rate_NAME`), `efficiency_NAME`, `energy_scale_NAME`,
    `efficiency_shift_NAME`, `resolution_NAME`, the variations, `background_NAME` (or each one's own
    name), and last the interaction's free parameter, such as `fn_fp`.

    Args:
        experiments: two or more, with different targets.
        log: make the first parameter `log_mass`.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p or "free".
        shape_only: ignore the exposures, as the cost does anyway if one is missing.
        steps: how many span the events; by default it grows as the fifth root of the signal.
        refinement: make all numerical grids this many times finer, as a check.
        profile_backgrounds: fit uncertain backgrounds inside, with the halo. That is quicker, but
            other costs cannot share them.
        constraints: in place of those that the detectors declare, as a toy measures them.
        mass_range: the limits of the mass, in GeV.
        max_speed: in km/s in the laboratory. It narrows the mass's limits to the masses at which
            WIMPs no faster than this can cause the recoils.
        unconstrained: the names of nuisance parameters that lose their Gaussian constraint, so
            that another cost can constrain them instead.

    Attributes:
        warnings: where the smooth steps may fail to follow the data.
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
        max_speed: float | None = None,
        constraints: Nuisances | None = None,
        unconstrained: Iterable[str] = (),
    ) -> None:
        ordered = in_canonical_order(experiments)
        require_two_targets(ordered)
        self.refinement = check_integer("refinement", refinement, at_least=1, at_most=16)
        super().__init__(
            [Terms(experiment, self.refinement) for experiment in ordered],
            log=log,
            interaction=resolve_interaction(interaction, fn_fp),
            constraints=constraints,
            unconstrained=unconstrained,
            shape_only=shape_only,
            profile_backgrounds=profile_backgrounds,
            mass_range=mass_range,
        )
        self._bound_speed(max_speed)
        self.warnings = list(self._null_result_warnings())
        nominal = [Response(experiment, self.interaction.at()) for experiment in ordered]
        pairs = list(zip(nominal, self.terms, strict=True))
        interactions = self._spanning_interactions()
        elastic = not any(
            slowest_recoils(response.scattering.with_parameter(at), 1e3).any()
            for response in nominal
            for at in interactions
        )
        seen = [d for d, experiment in enumerate(ordered) if experiment.data.total]
        # The events of a detector that is blind to the interaction call for no speed.
        seen = [d for d in seen if nominal[d].scattering.weights(np.ones(1), 50.0).any()] or seen
        extents = {d: signal_extent(*pairs[d], elastic) for d in seen}
        targets = [ordered[d].target for d in extents]
        if steps is None:
            _, _, events, blurs = zip(*extents.values(), strict=True)
            steps = basis.default_steps(sum(events), targets, max(blurs))
        self.steps = check_integer(
            "steps", steps, at_least=basis.FEWEST_STEPS, at_most=basis.MOST_STEPS
        )
        self._with_events = list(extents)
        self._span = basis.Span(
            [nominal[d] for d in extents], [(e.low, e.high) for e in extents.values()], elastic
        )
        masses = mass_grid(ordered, (1e-3, 1e8), 5).tolist() + ([] if elastic else [0.1, 1.0])
        extremes = itertools.product(masses, interactions)
        every = [(self.steps_at(mass, None, at), mass, at) for mass, at in extremes]
        if not elastic:  # inelastic kinematics end at the speed of light, and crowd the steps there
            every = [e for e in every if e[0].knots[-1] < _FASTEST**basis.POWER] or every
        self._responses = [
            VariedResponse(
                response,
                terms,
                basis.Reach.of_all(steps.reach(response, mass, at) for steps, mass, at in every),
                self.refinement,
            )
            for response, terms in pairs
        ]

    def _null_result_warnings(self) -> Iterator[str]:
        """To hide from a detector, η must end more sharply than any sum of smooth steps can."""
        if self.shape_only:  # then a detector's rate is free
            return
        for label, experiment in zip(self.labels, self.experiments, strict=True):
            background = sum(one.expected for one in experiment.background)
            if experiment.data.total - background < _FEW_SIGNAL_EVENTS:
                yield (
                    f"{label} has fewer than {_FEW_SIGNAL_EVENTS} events beyond its backgrounds. "
                    "The likelihood's smooth halo cannot follow one that ends just below this "
                    "detector's threshold, so it may reject masses that some halo fits. Use "
                    'method="streams".'
                )

    def _spanning_interactions(self) -> list[Interaction]:
        """The interaction at values of its free parameter that span those which a fit may try."""
        interactions = [self.interaction.at()]
        if free := self.interaction.free_parameter([e.target for e in self.experiments]):
            values = np.quantile(free.trials, np.linspace(0, 1, 5), method="nearest")
            interactions += map(self.interaction.at, values.tolist())
        return interactions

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
        self, mass: float, interaction: Interaction, conditions: Conditions
    ) -> list[Components]:
        steps = self.steps_at(mass, conditions.energy_scales, interaction)
        scales, shifts = conditions.energy_scales.tolist(), conditions.efficiency_shifts.tolist()
        states = zip(scales, shifts, self.nuisances.resolutions(conditions), strict=True)
        return [
            response.fold(mass, interaction, steps, *state)
            for response, state in zip(self._responses, states, strict=True)
        ]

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
        """The fitted halo. Outside the speeds of the events it is an extrapolation.

        Args:
            speeds: in km/s.
            mass: in GeV.
            nuisances: the values of the cost's other parameters. By default they are profiled.
            density: the local density in GeV/cm³.

        Returns:
            σ_p η(v) in cm² s/km. Without exposures it is η(v) alone, of a halo with unit area.
        """
        at = check_array("The speeds", speeds)
        if (at < 0).any():
            raise InputError(f"Speeds cannot be negative, but one is {at.min():g} km/s.")
        model = self.fitted(mass, nuisances)
        strength = (
            model.cross_section * model.halo.density / check_number("density", density, above=0)
        )
        return model.halo.eta(at) * (1.0 if self.shape_only else strength)

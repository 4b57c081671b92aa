"""The likelihood for a halo that is assumed, to compare with the fits that assume none."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_flag
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment, at_resolution, has_exposures
from wimpmass.detector.nuisances import Conditions, Nuisance
from wimpmass.detector.response import Response
from wimpmass.inference.cost import CROSS_SECTION, in_canonical_order
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.methods.likelihood.elastic_bins import elastic_bins
from wimpmass.methods.likelihood.extended import Components, ExtendedCost
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.methods.likelihood.varied import ScaleTable, scale_table
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.scattering import DEFAULT_CROSS_SECTION, Wimp

_LOG_LIMITS = (math.log(1e-70), math.log(1e-10))  # of the cross section in cm²
_KEPT = 4  # spectra of each detector
_REFINEMENT = 2  # of the table; a light WIMP is seen only in the steep tail of the resolution


class FixedHaloCost(ExtendedCost):
    """−2 ln L of the mass for the given halo, and if wanted of the cross section.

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
        profile_cross_section: fit the cross section inside. If False, the second parameter is
            `log_cross_section` = ln(σ_p / cm²), which costs of other detectors share.
        unconstrained: the names of nuisance parameters that lose their Gaussian constraint, so
            that another cost can constrain them instead.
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
        profile_cross_section: bool = True,
        unconstrained: Iterable[str] = (),
    ) -> None:
        self.halo = make_halo(halo)
        ordered, cross_section = in_canonical_order(experiments), None
        if not check_flag("profile_cross_section", profile_cross_section):
            if shape_only or not has_exposures(ordered):
                raise InputError(
                    "The cross section follows from the exposures. Give every detector's and leave "
                    "out shape_only, or leave profile_cross_section=True."
                )
            if profile_backgrounds:
                raise InputError(
                    "The backgrounds can be fitted inside only together with the cross section. "
                    "Set profile_backgrounds=False."
                )
            step = 1 / math.sqrt(1 + sum(experiment.data.total for experiment in ordered))
            start = math.log(DEFAULT_CROSS_SECTION)
            cross_section = Nuisance(CROSS_SECTION, start, step, _LOG_LIMITS, CROSS_SECTION)
        super().__init__(
            [Terms(experiment) for experiment in ordered],
            log=log,
            interaction=resolve_interaction(interaction, fn_fp),
            shape_only=shape_only,
            profile_backgrounds=profile_backgrounds,
            mass_range=mass_range,
            unconstrained=unconstrained,
            cross_section=cross_section,
        )
        self._signals = [
            elastic_bins(terms, self.interaction, self.halo)
            or _Signal(terms, self.interaction.at())
            for terms in self.terms
        ]

    @property
    def nuisance_starts(self) -> Floats:
        """Where a fit from 50 GeV starts each parameter after the mass."""
        return self.starts_at(50.0)

    def starts_at(self, mass: float) -> Floats:
        """The cross section starts where it explains the events beyond the backgrounds."""
        starts = self.nuisances.starts.copy()
        if self._names_cross_section and (events := self.events_per_coefficient(mass, starts)) > 0:
            seen = self.pool.total
            excess = max(seen - self.nuisances.expected.sum(), math.sqrt(seen), 1.0)
            start = math.log(DEFAULT_CROSS_SECTION * excess) - math.log(events)
            starts[self.nuisances.is_kind(CROSS_SECTION)] = min(start, _LOG_LIMITS[1] - 1)
        return starts

    def fitted_inside(self) -> list[tuple[Nuisance, str]]:
        inner = super().fitted_inside()
        if not self._names_cross_section:
            inner.append((Nuisance(CROSS_SECTION, 0.0, 1.0), "Set profile_cross_section=False."))
        return inner

    def _components(
        self, mass: float, interaction: Interaction, conditions: Conditions
    ) -> list[Components]:
        wimp = Wimp(mass, self.halo, DEFAULT_CROSS_SECTION, interaction)
        states = zip(
            conditions.energy_scales.tolist(),
            conditions.efficiency_shifts.tolist(),
            self.nuisances.resolutions(conditions),
            strict=True,
        )
        return [own.at(wimp, *state) for own, state in zip(self._signals, states, strict=True)]

    def _wimp(
        self, mass: float, interaction: Interaction, energy_scales: Floats, coefficients: Floats
    ) -> tuple[Halo, float]:
        return self.halo, float(coefficients[0]) * DEFAULT_CROSS_SECTION


class _Signal:
    """One detector's signal. If its energy scale is uncertain, one smearing serves all scales."""

    def __init__(self, terms: Terms, interaction: Interaction) -> None:
        self._terms, self._table, experiment = terms, None, terms.experiment
        if experiment.q_max < math.inf:
            response = Response(experiment, interaction)
            self._table = scale_table(response, terms, experiment.q_max, _REFINEMENT)
        self._kept: dict[tuple[object, ...], tuple[Wimp, Any]] = {}

    def at(self, wimp: Wimp, scale: float, shift: float, widening: float) -> Components:
        if self._table is None or not self._table.reaches(scale):
            found: Components = self._recall(_signal_in, self._terms, wimp, scale, shift, widening)
            return found
        return self._table.read(self._recall(_on_grid, self._table, wimp, shift, widening), scale)

    def _recall(self, make: Callable[..., Any], where: object, wimp: Wimp, *state: float) -> Any:
        """A gradient moves one parameter at a time, so the latest spectra serve again."""
        key = (wimp.mass, id(wimp.interaction), *state)  # the WIMP keeps that id in use
        found = self._kept.get(key) or (wimp, make(where, wimp, *state))
        # A new dictionary, since another thread may be reading the old one.
        self._kept = dict([*list(self._kept.items())[-_KEPT:], (key, found)])
        return found[1]


def _on_grid(table: ScaleTable, wimp: Wimp, shift: float, widening: float) -> list[Floats]:
    experiment, grid = at_resolution(table.terms.experiment, widening), table.terms.energies
    response = Response(experiment, wimp.interaction, 1.0, shift)
    scattering = response.scattering

    def spectra(isotopes: np.ndarray | None, recoils: Floats) -> Floats:
        rates = scattering.forms(recoils) * scattering.over_forms(recoils, wimp)
        return rates if isotopes is None else rates * isotopes[:, None]

    return [
        response.fold(functools.partial(spectra, isotopes), scattering.corners(wimp), grid)[None]
        for isotopes in table.isotopes
    ]


def _signal_in(
    terms: Terms, wimp: Wimp, energy_scale: float, shift: float, widening: float
) -> Components:
    response = Response(
        at_resolution(terms.experiment, widening), wimp.interaction, energy_scale, shift
    )
    points, rows, shares, weights = terms.readout(*response.window_rule(wimp, terms.edges))
    rates = response.densities(wimp, points)
    densities = np.bincount(rows + 1, shares * rates, len(terms.counts) + 1)[None, 1:]
    return densities.astype(float), np.array([weights @ rates])

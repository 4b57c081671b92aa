"""The conditional test's χ² as an iminuit cost."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment, highest_energy
from wimpmass.detector.nuisances import ENERGY_SCALE, EXPOSURE, Nuisance
from wimpmass.inference.checks import require_ideal, require_two_targets
from wimpmass.inference.cost import MassCost, in_canonical_order, without_constraints
from wimpmass.inference.ideal_detectors import require_detectable_events
from wimpmass.inference.panels import Panel
from wimpmass.inference.scanning import MASS_RANGE, Segment, mass_axis
from wimpmass.methods.conditional import agreement, couplings, workspace
from wimpmass.methods.conditional.kernels.deviate import LabelTest, deviate_at_mass, label_sums
from wimpmass.methods.conditional.kernels.gradient import add_chi2_gradient
from wimpmass.methods.conditional.kernels.labels import Pool
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction


class ConditionalCost(MassCost):
    """χ² = S²/V of the test that each event's detector follows p_d(v), which holds for any halo.

    It has one degree of freedom at the true mass, so the interval is {m : χ² ≤ level}. That is
    what MINOS finds whenever the minimum is 0, as it is if the detectors agree at some mass.
    A detector's `exposure_uncertainty` and `energy_scale_uncertainty` add the constrained
    parameters `exposure_NAME` and `energy_scale_NAME`, factors near 1.

    Args:
        experiments: two or more ideal detectors, with different targets.
        calibration: "gaussian", or "exact": the χ² with the exact p-value. With few events that
            is a step function, which suits a scan but not MIGRAD.
        shape_only: condition on each detector's count too, so that exposures and couplings do
            not matter. It is implied if an exposure is missing.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. A ratio that is
            "free" becomes a parameter, fitted to the counts, while the shapes give the mass.
        taper: over what fraction of its speed a window's edge is faded out. By default 0.1
            with the Gaussian calibration, and 0.05 with the exact one.
        seed: for the rare exact p-values that need resampling.
        log: make the parameter `log_mass` instead of `mass`.
        mass_range: the limits of the mass, in GeV.
        max_speed: in km/s in the laboratory. It narrows the mass's limits to the masses at which
            WIMPs no faster than this can cause the recoils.
        unconstrained: the names of nuisance parameters that lose their Gaussian constraint, so
            that another cost can constrain them instead.
    """

    def __init__(
        self,
        experiments: Iterable[Experiment],
        *,
        calibration: str = "gaussian",
        shape_only: bool = False,
        fn_fp: float | str = 1.0,
        interaction: Interaction | None = None,
        taper: float | None = None,
        seed: int = 0,
        log: bool = False,
        mass_range: Segment = MASS_RANGE,
        max_speed: float | None = None,
        unconstrained: Iterable[str] = (),
    ) -> None:
        ordered = in_canonical_order(experiments)
        require_two_targets(ordered)
        require_ideal(ordered, "conditional")
        require_detectable_events(ordered)
        self.interaction = resolve_interaction(interaction, fn_fp)
        self.options = workspace.check_options(
            ordered, calibration, shape_only, self.interaction, taper, seed
        )
        free = self.interaction.free_parameter([experiment.target for experiment in ordered])
        nuisances = workspace.factors_that_matter(ordered, self.options.shape_only and not free)
        nuisances = without_constraints(nuisances, unconstrained)
        self._factor_count = len(nuisances)
        # The tables must cover every energy scale within its limits.
        margin = 1 / min((n.limits[0] for n in nuisances if n.kind == ENERGY_SCALE), default=1.0)
        nuisances += [Nuisance(free.name, free.start, 0.3)] if free else []
        super().__init__(ordered, log=log, mass_range=mass_range, nuisances=nuisances)
        self._bound_speed(max_speed)
        # The test's χ² grows in proportion to the events, so expected data scale it.
        self._weight = float(getattr(ordered[0].data, "weights", 1.0))
        self.has_gradient = not (self.options.exact or self.options.shape_only)
        self.axis = mass_axis(ordered, self.mass_range)
        detectors = workspace.pack(ordered, highest_energy(ordered), self.options, margin)
        self.pool = workspace.filled_pool(detectors, [e.events for e in ordered], self.options)

    def test_at(self, nuisances: Floats, *, with_table: bool = False) -> LabelTest:
        """The kernels' workspace, with the detectors' scales set to these parameters."""
        if not self._factor_count:
            return workspace.new_test(self.pool, self.axis, self.options, with_table=with_table)
        pool = self._rescaled(*self.nuisances.conditions(nuisances)[:2])
        return workspace.new_test(pool, self.axis, self.options, with_table=with_table)

    def _rescaled(self, exposures: Floats, energy_scales: Floats) -> Pool:
        """The pool in true energies, where measured energy = scale × true energy."""
        records = self.pool.detectors.records.copy()
        records["strength"] *= exposures
        records["q_min"] /= energy_scales
        records["q_max"] /= energy_scales
        detectors = self.pool.detectors._replace(records=records)
        energies = [e.events / s for e, s in zip(self.experiments, energy_scales, strict=True)]
        return workspace.filled_pool(detectors, energies, self.options)

    def deviate(self, mass: float, nuisances: Floats) -> float:
        """The test's signed deviate in σ, without the constraints. NaN if it cannot be made."""
        test = self.test_at(nuisances)
        return deviate_at_mass(test, float(mass), test.exact) * math.sqrt(self._weight)

    def evaluate(self, mass: float, nuisances: Floats) -> float:
        test = self.test_at(nuisances)
        deviate = deviate_at_mass(test, float(mass), test.exact)
        chi2 = 0.0 if math.isnan(deviate) else deviate**2 * self._weight
        if self.interaction.is_free:
            free = nuisances[[self.nuisances.names.index(self.interaction.free_name)]]
            chi2 += float(couplings.count_chi2(test, self.experiments, self.interaction, free)[0])
        return chi2 + self.constraint_chi2(nuisances)

    def gradient(self, mass: float, nuisances: Floats) -> Floats:
        if not self.has_gradient:
            return super().gradient(mass, nuisances)
        test, rows = self.test_at(nuisances), np.zeros((4, len(self.experiments)))
        sums = label_sums(test, float(mass), test.table)
        if sums.variance > 0:
            add_chi2_gradient(test.pool, float(mass), test.scales, sums, rows)
        by_alpha, by_strength, by_slope, by_root_scale = rows * self._weight
        nuclei = test.pool.detectors.records["nuclear_mass"]
        slopes = -nuclei / (mass + nuclei)
        by_mass = by_alpha @ slopes / mass - by_slope @ (slopes / (mass + nuclei))
        rates, energy_scales = self.nuisances.conditions(nuisances)[:2]
        by_nuisances = (
            by_strength / rates @ self.nuisances.slopes(EXPOSURE)
            + by_root_scale / (2 * energy_scales) @ self.nuisances.slopes(ENERGY_SCALE)
            + 2 * self.nuisances.pulls(nuisances) / self.nuisances.widths
        )
        return np.append(by_mass, by_nuisances)

    def constraint_chi2(self, nuisances: Floats) -> float:
        """The constraints' part of the cost."""
        pulls = self.nuisances.pulls(nuisances) if self._factor_count else nuisances[:0]
        return float(pulls @ pulls)

    def data_points(self) -> float:
        counts = len(self.experiments) - 1 if self.interaction.is_free else 0
        return 1 + counts + int(np.isfinite(self.nuisances.widths).sum())

    def labels_at(self, mass: float, nuisances: Floats) -> LabelTest:
        """A workspace at these parameters, with the scales and the table of a shape-only test."""
        test = self.test_at(nuisances)
        if test.shape_only:
            deviate_at_mass(test, float(mass), False)
        return test

    def shared_events(self, mass: float, nuisances: Floats) -> int:
        """How many events lie at speeds that more than one detector could have seen."""
        return agreement.shared_speeds(self.labels_at(mass, nuisances), float(mass))[0]

    def comparison(self, mass: float, nuisances: Floats) -> Panel:
        return agreement.eta_panel(self.labels_at(mass, nuisances), mass, self.labels)

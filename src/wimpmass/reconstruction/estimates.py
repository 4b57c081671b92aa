"""The speed distribution, its moments and the coupling, as integrals of ρ σ_p η(v).

With f₁ = −v dη/dv, between the lowest speed a and the highest b (Drees and Shan, section 2):

    ∫ f₁ dv over a bin = [−v η] + ∫ η dv,        ⟨vⁿ⟩ ∝ a^(n+1) η(a) + (n + 1) ∫_a^b vⁿ η dv.

The case n = 0 normalises all of them, and is the cross section. It counts a WIMP of speed v > b
as b/v WIMPs of speed b: the fewest that give the same recoils in the windows.

Their errors come from the events and from the mass, which may have come from the same events.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.physics.constants import HBAR_C, PROTON_MASS
from wimpmass.physics.kinematics import reduced_mass
from wimpmass.physics.quadrature import gauss_rule
from wimpmass.reconstruction.spline_fit import SplineFit

BAND_POINTS = 41
_NODES_IN_A_BIN = 16
_CM_PER_FM = 1e-13


class Quantities:
    """What is reported, at speeds that stay the same whatever mass the spline was fitted at."""

    def __init__(self, edges: Floats, orders: Sequence[float], density: float) -> None:
        self.density = density
        self.band_speeds = np.linspace(edges[0], edges[-1], BAND_POINTS)
        nodes, weights = gauss_rule(edges, _NODES_IN_A_BIN)
        self._speeds = np.concatenate([edges, nodes, self.band_speeds])
        at_edges, at_nodes, at_band = np.split(
            np.eye(len(self._speeds)), [len(edges), len(edges) + len(nodes)]
        )
        areas = (weights[:, None] * at_nodes).reshape(len(edges) - 1, _NODES_IN_A_BIN, -1)
        in_bins = areas.sum(axis=1) - np.diff(edges[:, None] * at_edges, axis=0)
        moments = np.array(
            [
                edges[0] ** (n + 1) * at_edges[0] + (n + 1) * (weights * nodes**n) @ at_nodes
                for n in (0, *orders)
            ]
        )
        self._total = moments[0]
        self._rules = {
            "f1": in_bins / np.diff(edges)[:, None],
            "eta": at_band,
            "moments": moments[1:],
            "share_beyond": edges[-1] * at_edges[-1:],
        }

    def of(self, fit: SplineFit) -> dict[str, Floats]:
        """Each quantity's values in the first column, then their derivatives by the spline's."""
        eta = np.column_stack(fit.scaled_eta(self._speeds))
        total = self._total @ eta
        growth = np.append(0.0, total[1:] / total[0])
        found = {}
        for name, rule in self._rules.items():
            ratios = rule @ eta / total[0]
            found[name] = ratios - ratios[:, :1] * growth
        # These two go as a power of the mass, which may be uncertain by decades.
        cross_section = total[0] / self.density
        coupling = proton_coupling(cross_section, fit.mass)
        found["log_cross_section"] = np.append(math.log(cross_section), growth[1:])[None]
        found["log_coupling"] = np.append(math.log(coupling), growth[1:] / 2)[None]
        return found


def proton_coupling(cross_section: float, mass: float) -> float:
    """|f_p| in GeV⁻², from σ_p = (4/π) μ_p² |f_p|² in cm²."""
    length = HBAR_C * _CM_PER_FM * reduced_mass(mass, PROTON_MASS)
    return float(math.sqrt(math.pi / 4 * cross_section) / length)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number or an array, with errors that include the mass's.

    Attributes:
        lower, upper: the 1σ interval, which is asymmetric where the mass's effect is.
        covariance: the same errors, symmetrised; for a number, its variance.
        covariance_at_fixed_mass: what would remain if the mass were exact.
    """

    value: Any
    lower: Any
    upper: Any
    covariance: Any
    covariance_at_fixed_mass: Any

    @property
    def error(self) -> Any:
        return np.sqrt(np.diag(self.covariance) if np.ndim(self.covariance) else self.covariance)

    def single(self) -> Estimate:
        """An array of one element as plain numbers."""
        return Estimate(*(np.asarray(part).item() for part in vars(self).values()))

    def exponential(self) -> Estimate:
        """The number whose logarithm this is."""
        with np.errstate(over="ignore"):  # an undetermined logarithm leaves an open end
            value, lower, upper = np.exp([self.value, self.lower, self.upper]).tolist()
        variances = value**2 * self.covariance, value**2 * self.covariance_at_fixed_mass
        return Estimate(value, lower, upper, *variances)


def mass_correlations(lighter: SplineFit, heavier: SplineFit) -> Floats:
    """The correlation of each measurement with a mass fitted to them all.

    Between the ends of the mass's interval the fitted values change in just the way that no halo
    can mimic, and that pattern is what the mass is read from. Its length is 1 for an efficient fit
    of the mass; a fit that is less so has noise of its own, which dilutes the correlations.
    """
    pattern = (heavier.standardised - lighter.standardised) / 2
    length = float(np.linalg.norm(pattern))
    return pattern / max(length, length**2, 1e-100)


def propagate(
    value: Floats,
    sensitivity: Floats,
    at_mass_ends: Sequence[Floats],
    correlations: Floats,
    *,
    positive: bool,
) -> Estimate:
    """An estimate from its response to each measurement, and its values at the mass's two ends.

    The part of the statistical error that goes with the mass adds linearly to the shift that the
    mass causes; the rest adds in quadrature.
    """
    at_fixed_mass = sensitivity @ sensitivity.T
    shared = sensitivity[:, : len(correlations)] @ correlations
    rest = at_fixed_mass - np.outer(shared, shared)
    shifts = np.array(at_mass_ends) - value + np.outer([-1, 1], shared)
    variance = np.maximum(np.diag(rest), 0.0)
    lower = value - np.sqrt(variance + np.minimum(shifts.min(axis=0), 0.0) ** 2)
    upper = value + np.sqrt(variance + np.maximum(shifts.max(axis=0), 0.0) ** 2)
    lower = np.maximum(lower, 0.0) if positive else lower
    return Estimate(value, lower, upper, rest + shifts.T @ shifts / 2, at_fixed_mass)

"""The speed distribution, its moments and the coupling, as integrals of ρ σ_p η(v).

With f₁ = −v dη/dv, between the lowest speed a and the highest b (Drees and Shan, section 2):

    ∫ f₁ dv over a bin = [−v η] + ∫ η dv,        ⟨vⁿ⟩ ∝ a^(n+1) η(a) + (n + 1) ∫_a^b vⁿ η dv.

The case n = 0 normalises all of them, and is the cross section. It counts a WIMP of speed v > b
as b/v WIMPs of speed b: the fewest that give the same recoils in the windows.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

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

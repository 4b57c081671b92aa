"""An assumed halo's events in bins, from a response that is tabulated once for all masses.

In elastic scattering the mass only stretches η(α√Q). The response is a polynomial on each piece
of its Gauss rule, and η is integrated against that polynomial between its own breakpoints. So the
events stay smooth in the mass, also while the end of the spectrum crosses the rule's nodes.
"""

from __future__ import annotations

import numpy as np

from wimpmass._jit.options import kernel
from wimpmass._util.arrays import Floats
from wimpmass.detector.response import Response
from wimpmass.detector.smearing import REACH, gaussian_widths
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.methods.likelihood.varied import resolving_grid
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction, all_built_in
from wimpmass.physics.kinematics import speed_per_root_energy
from wimpmass.physics.quadrature import gauss_rule
from wimpmass.physics.scattering import Wimp, rate_scale

_PIECES = 32  # of the window
_OCTAVES = 2.0 ** np.arange(-30, 3)  # keV; a power of the momentum is no polynomial near rest
_ETA_TERMS = 8  # of η's polynomial on half of the way from one breakpoint to the next


def elastic_bins(terms: Terms, interaction: Interaction, halo: Halo) -> ElasticBins | None:
    """None unless the mass alone changes the signal, and the halo has no cold stream."""
    experiment = terms.experiment
    varies = (
        interaction.is_free
        or experiment.energy_scale_uncertainty
        or experiment.resolution_uncertainty
        or experiment.efficiency_band is not None
    )
    if varies or experiment.energy_maps or experiment.response or not terms.is_binned:
        return None
    response = Response(experiment, interaction)
    if not all_built_in(interaction) or any(response.scattering.splittings):
        return None
    if (np.diff(halo.breakpoints) < 1e-6 * halo.v_max).any():  # they enclose a step of η
        return None
    cuts = np.empty(0)
    if experiment.resolution is not None:
        if (grid := resolving_grid(experiment, experiment.q_max, 1)) is None:
            return None
        # A light WIMP is seen only through the steep tail of the resolution.
        low = experiment.q_min
        tail = low - gaussian_widths(experiment.smearing, np.array(low)) * np.arange(0, REACH, 0.5)
        cuts = np.append(tail, grid[::5])
    return ElasticBins(response, terms, halo, cuts)


class ElasticBins:
    """The rules in true and in measured energy are also cut at `cuts`."""

    def __init__(self, response: Response, terms: Terms, halo: Halo, cuts: Floats) -> None:
        scattering = response.scattering
        parts = scattering.interaction.parts
        bends = [part.bends(nucleus) for _, part in parts for nucleus in scattering.nuclei]
        cuts = np.concatenate([cuts, _OCTAVES, *bends])
        binned = response.in_bins(terms.edges, cuts, true_cuts=cuts, pieces=_PIECES)
        matrix, recoils = binned.matrix(), binned.recoils
        self._matrix = matrix.multiply(scattering.weights(recoils, 1.0)[0].ravel()).tocsr()
        self._filled = np.flatnonzero(terms.experiment.data.counts)
        self._widths, self._nuclei = terms.widths, scattering.nuclear_masses.ravel()
        order = 4 if response.experiment.resolution is None else 8
        self._rule = nodes, weights = np.array(gauss_rule([-1.0, 1.0], order))
        self._from_moments = np.linalg.inv(weights[:, None] * np.vander(nodes, increasing=True))
        first, last = recoils[::order], recoils[order - 1 :: order]
        self._pieces = np.column_stack([first + last, (last - first) / nodes[-1]]) / 2
        ends = np.append(0.0, halo.breakpoints)
        self._speeds = np.union1d(ends, (ends[1:] + ends[:-1]) / 2)
        etas = halo.eta(gauss_rule(self._speeds, _ETA_TERMS)[0]).reshape(-1, _ETA_TERMS)
        self._etas = etas @ np.linalg.inv(np.vander(gauss_rule([-1.0, 1.0], _ETA_TERMS)[0])).T

    def at(self, wimp: Wimp, *_: float) -> tuple[Floats, Floats]:
        """For one kg day, the terms' densities and all events. The halo must be the given one."""
        mass = wimp.mass
        moments = _moments(mass, self._nuclei, self._pieces, self._rule, self._speeds, self._etas)
        events = np.maximum(self._matrix @ (moments @ self._from_moments).ravel(), 0.0)
        events *= rate_scale(mass, wimp.cross_section, wimp.halo.density)
        return (events[self._filled] / self._widths)[None], events.sum(keepdims=True)


@kernel
def _moments(
    mass: float, nuclei: Floats, pieces: Floats, rule: Floats, speeds: Floats, etas: Floats
) -> Floats:
    """∫ tᵏ η dt from −1 to 1, in a row for each nucleus and each piece Q = middle + t · half.

    Between two `speeds`, `etas` has η's coefficients in a like variable, the highest power first.
    """
    order = rule.shape[1]
    moments = np.zeros((len(nuclei) * len(pieces), order))
    for row in range(len(nuclei)):
        alpha, cell = speed_per_root_energy(mass, nuclei[row]), 0
        for piece in range(len(pieces)):
            middle, half = pieces[piece, 0], pieces[piece, 1]
            low = alpha * np.sqrt(max(middle - half, 0.0))
            end = min(alpha * np.sqrt(middle + half), speeds[-1])
            while low < end:
                while speeds[cell] > low:
                    cell -= 1
                while speeds[cell + 1] <= low:
                    cell += 1
                high = min(end, speeds[cell + 1])
                per_square, per_speed = 1 / (alpha**2 * half), 2 / (speeds[cell + 1] - speeds[cell])
                for node in range(order):
                    speed = low + (high - low) * (1 + rule[0, node]) / 2
                    x, eta = (speed - speeds[cell]) * per_speed - 1, 0.0
                    for power in range(_ETA_TERMS):
                        eta = eta * x + etas[cell, power]
                    t = (speed**2 - alpha**2 * middle) * per_square
                    term = rule[1, node] * (high - low) * speed * per_square * eta
                    for power in range(order):
                        moments[row * len(pieces) + piece, power] += term
                        term *= t
                low = high
    return moments

"""The one model of a detector: from each isotope's true recoils to what is measured.

    s(E) = Σ_isotopes ε_measured(E) ∫ dQ G(E | Q) ε_true(Q) dR/dQ

G is a Gaussian around the visible energy f(Q) Q, or a user's matrix. The integral runs over all
true energies Q, so recoils migrate across both edges of the window. An energy scale multiplies
every measured energy E. All `recoils` here are on the visible scale.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arrays import Floats, Integers
from wimpmass._util.memo import remembered
from wimpmass.detector.efficiency import Efficiency, efficiency_values
from wimpmass.detector.experiment import Experiment, response_settings
from wimpmass.detector.grids import recoil_edges, window_rule
from wimpmass.detector.smearing import Smearing, highest_measured, smear, visible_recoils
from wimpmass.physics.curves import evaluate
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.nuclei import Target
from wimpmass.physics.quenching import QuenchedScattering
from wimpmass.physics.scattering import Scattering, Wimp

_HARDEST_CUTOFF = 2000.0  # keV

TrueSpectra = Callable[[Floats], Floats]  # from energies to a row of rates for each isotope


def scattering_in(
    experiment: Experiment, interaction: Interaction, target: Target | None = None
) -> Scattering:
    """On the detector's target, or on one that stands for it, with energies on its own scale."""
    arguments = (target or experiment.target, interaction, experiment.form_factor)
    maps = experiment.energy_maps
    return QuenchedScattering(*arguments, maps) if maps else Scattering(*arguments)


class Block(NamedTuple):
    """The response at some measured energies. Arrays have a row for each isotope.

    Attributes:
        detected: share of the target × form × ε_true, at `smearing.recoils`.
        accepted: ε_measured, at the block's measured energies.
    """

    smearing: Smearing
    detected: Floats
    accepted: Floats


class Response:
    """One detector's response to an interaction, for one kg day."""

    def __init__(
        self,
        experiment: Experiment,
        interaction: Interaction,
        energy_scale: float = 1.0,
        efficiency_shift: float = 0.0,
    ) -> None:
        self.experiment, self.energy_scale = experiment, energy_scale
        self.efficiency_shift = efficiency_shift
        self.scattering = scattering_in(experiment, interaction)
        self._elements = np.array([nucleus.element for nucleus in self.scattering.nuclei])

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for equal responses, as long as they exist."""
        settings = repr(response_settings(self.experiment))
        return settings, id(self.scattering.interaction), self.energy_scale, self.efficiency_shift

    def blocks(
        self, measured: Floats, true_edges: Floats, spectra: TrueSpectra | None = None
    ) -> Iterator[Block]:
        """At increasing measured energies, for a spectrum that is smooth between `true_edges`.

        `spectra` are by default the scattering's forms, which a fit then weights.
        """
        experiment, scale = self.experiment, self.energy_scale
        for smearing in smear(experiment.smearing, measured, true_edges, energy_scale=scale):
            detected = (spectra or self.scattering.forms)(smearing.recoils)
            true_energies = self.scattering.to_recoil(smearing.recoils)
            detected *= self._by_isotope(experiment.efficiency, true_energies)
            if smearing.elements is not None:
                detected *= self._elements[:, None] == smearing.elements
            if self.efficiency_shift:
                detected *= np.maximum(1 + self.efficiency_shift * self.band(smearing.recoils), 0.0)
            accepted = self._by_isotope(experiment.measured_efficiency, measured[smearing.block])
            yield Block(smearing, detected, accepted)

    def band(self, recoils: Floats) -> Floats:
        """The efficiency's relative change for a shift of 1σ, for all rows or for each."""
        band, true_energies = self.experiment.efficiency_band, self.scattering.to_recoil(recoils)
        return evaluate(band, true_energies, "The efficiency's uncertainty")

    def with_cutoffs(self, corners: Floats) -> Floats:
        """These true energies, and those at which the shift brings the efficiency down to zero."""
        if not self.efficiency_shift:
            return corners
        top = min(2 * self.experiment.q_max, _HARDEST_CUTOFF)
        recoils = np.geomspace(1e-5 * top, top, 2000)
        factors = np.atleast_2d(1 + self.efficiency_shift * self.band(recoils))
        row, at = np.nonzero(np.diff(factors > 0))
        cutoffs = recoils[at] - factors[row, at] * np.diff(recoils)[at] / np.diff(factors)[row, at]
        return np.union1d(corners, cutoffs) if len(at) else corners

    def _by_isotope(self, efficiency: Efficiency, energies: Floats) -> Floats:
        """At energies that all rows share, or at each row's own."""
        rows = np.broadcast_to(energies, (len(self._elements), energies.shape[-1]))
        if energies.ndim == 1 and not isinstance(efficiency, dict):
            return np.broadcast_to(efficiency_values(efficiency, "", energies), rows.shape)
        elements, first, each = np.unique(self._elements, return_index=True, return_inverse=True)
        pairs = zip(elements, first, strict=True)
        return np.array([efficiency_values(efficiency, e, rows[row]) for e, row in pairs])[each]

    @remembered(
        lambda self, wimp, measured: (
            self.key,
            wimp.mass,
            wimp.cross_section,
            id(wimp.halo),
            measured.tobytes(),
        )
    )
    def densities(self, wimp: Wimp, measured: Floats) -> Floats:
        """Signal events per keV at increasing measured energies."""
        scattering = self.scattering
        return self.fold(
            lambda recoils: scattering.forms(recoils) * scattering.over_forms(recoils, wimp),
            scattering.corners(wimp),
            measured,
        )

    def fold(self, spectra: TrueSpectra, corners: Floats, measured: Floats) -> Floats:
        """The same of any spectra, which are smooth between the `corners` and end at the last."""
        edges = recoil_edges(self.experiment, corners.max(), self.with_cutoffs(corners))
        rates = np.zeros(len(measured))
        isotopes = [self._elements == element for element in self.experiment.target.elements]
        for smearing, detected, accepted in self.blocks(measured, edges, spectra):
            by_element = smearing.apply([detected[own].sum(axis=0) for own in isotopes])
            for own, smeared in zip(isotopes, by_element, strict=True):
                rates[smearing.block] += accepted[own.argmax()] * smeared
        return rates

    def window_rule(self, wimp: Wimp, edges: ArrayLike = ()) -> tuple[Floats, Floats]:
        """Nodes and weights that integrate the signal over the window, and between `edges`."""
        experiment, corners, scale = (
            self.experiment,
            self.scattering.corners(wimp),
            self.energy_scale,
        )
        top = min(scale * highest_measured(experiment.smearing, corners.max()), experiment.q_max)
        return window_rule(
            experiment, top, self.with_cutoffs(corners), energy_scale=scale, edges=edges
        )

    def total(self, wimp: Wimp) -> float:
        """Signal events in the window."""
        measured, weights = self.window_rule(wimp)
        return float(weights @ self.densities(wimp, measured))

    def in_bins(
        self, edges: Floats, finer: ArrayLike = (), *, true_cuts: ArrayLike = (), pieces: int = 8
    ) -> BinResponse:
        """The response of bins that start at the threshold, for any mass and halo.

        The quadrature is also cut at the measured energies `finer`, and the true `true_cuts`.
        """
        from scipy import sparse

        experiment, scale = self.experiment, self.energy_scale
        measured, widths = window_rule(
            experiment, edges[-1], pieces=pieces, energy_scale=scale, edges=np.union1d(edges, finer)
        )
        bins = np.searchsorted(edges[1:-1], measured)
        _, hardest = visible_recoils(experiment.smearing, 0, edges[-1] / scale)
        true_edges = recoil_edges(experiment, hardest, true_cuts)
        _, first, each = np.unique(self._elements, return_index=True, return_inverse=True)
        blocks = []
        for smearing, detected, accepted in self.blocks(measured, true_edges):
            block, nodes, (row, node, weight) = smearing.block, smearing.recoils, smearing.entries()
            places, shape = (bins[block][row], node), (len(edges) - 1, len(nodes))
            shares = [
                sparse.csc_array(((accepted[own] * widths[block])[row] * weight, places), shape)
                for own in first
            ]
            blocks.append((nodes, detected, *shares))
        recoils, rates, *by_element = zip(*blocks, strict=True)
        joined = [own[0] if len(own) == 1 else sparse.hstack(own, "csc") for own in by_element]
        return BinResponse(self.scattering, np.hstack(recoils), np.hstack(rates), each, joined)


class BinResponse(NamedTuple):
    """A detector's bins, and a quadrature over `recoils`. An element's isotopes are smeared alike.

    Attributes:
        detected: as in a `Block`.
        elements: each isotope's index in `shares`.
        shares: for each element, a matrix in compressed columns from the recoils to the bins.
    """

    scattering: Scattering
    recoils: Floats
    detected: Floats
    elements: Integers
    shares: list[Any]

    def matrix(self) -> Any:
        """With a row for each bin, and a column for each isotope and each of `recoils`."""
        from scipy import sparse

        joined = sparse.hstack([self.shares[element] for element in self.elements], "csc")
        joined.data *= np.repeat(self.detected.ravel(), np.diff(joined.indptr))
        return joined

"""Detectors' events in bins that join the model's cells, and what a halo would put there."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass._util.errors import InputError
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import EXPOSURE, LOG_RATE, Nuisances, free_rate
from wimpmass.detector.response import scattering_in
from wimpmass.detector.speed_ranges import speed_ranges
from wimpmass.model.binned import BinnedModel, cell_edges
from wimpmass.model.effects import ParameterEffects, without_others
from wimpmass.model.sample import Sample, sample_in
from wimpmass.physics.constants import SPEED_OF_LIGHT
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.nuclei import Target
from wimpmass.physics.scattering import Scattering, rate_scale

_EVEN_BINS, _EMPTY_BINS = 64, 12
_LARGEST_SHARE, _MOST_HALVINGS = 1 / 24, 12
# Where the efficiency is below this share of its peak, a detector does not count as looking.
_LEAST_ACCEPTANCE = 0.05
# The usual lattice follows a spectrum to 0.1% if a quarter of its events span this in ln E.
_SMOOTH_QUARTILE, _MOST_REFINEMENT = 0.06, 4.0
_SPEEDS_FOR_H = 400
_FASTEST_FOR_H = 1500.0  # km/s, unless the recoils call for more


class Folding(NamedTuple):
    """Events in each bin = matrix @ (ρ σ η)(speeds). `isotopes` has each column's, or −1."""

    matrix: Floats
    speeds: Floats
    isotopes: Integers

    @classmethod
    def of(
        cls, scattering: Scattering, response: Floats, recoils: Floats, mass: float, exposure: float
    ) -> Folding:
        """From a response whose last axis runs over the isotopes, and the `recoils` of each."""
        speeds = scattering.speeds(recoils, mass).ravel()
        weights = scattering.weights(recoils, mass) * rate_scale(mass, exposure, 1.0)
        of_eta, of_h = weights.reshape(2, -1)
        isotopes = np.repeat(np.arange(len(scattering.nuclei)), len(recoils))
        if not of_h.any():
            return cls(response * of_eta, speeds, isotopes)
        # h is an integral of η, so it becomes further columns, at the middles of cells in speed.
        # They widen in proportion, since with a splitting the softest recoils need any speed.
        low, offset = speeds.min(), 0.1 * (np.median(speeds) - speeds.min()) + 1e-3
        span = max(2.25 * np.ptp(speeds), _FASTEST_FOR_H - low)
        edges = low - offset + np.geomspace(offset, offset + span, _SPEEDS_FOR_H + 1)
        areas = np.diff(np.maximum(edges, speeds[:, None]) ** 2) / SPEED_OF_LIGHT**2
        return cls(
            np.concatenate([response * of_eta, (response * of_h) @ areas], axis=-1),
            np.append(speeds, (edges[1:] + edges[:-1]) / 2),
            np.append(isotopes, np.full(_SPEEDS_FOR_H, -1)),
        )


class DetectorBins:
    """One detector of a sample. A missing exposure counts as 1 kg·day.

    Attributes:
        backgrounds: the declared events in each bin.
        sensitive: whether the detector accepts recoils in each bin.
    """

    def __init__(self, binned: BinnedModel, sample: Sample, detector: int) -> None:
        self.experiment = experiment = binned.experiments[detector]
        self.edges = binned.edges[detector]
        own = detector, slice(len(self.edges) - 1)
        self.counts = sample.counts.reshape(len(sample.cuts), -1)[own]
        self.backgrounds = sample.backgrounds[0].reshape(len(sample.cuts), -1)[own]
        nodes = sample.signal[:, sample.owners == detector, : len(self.counts)]
        self._response = np.ascontiguousarray(nodes.transpose(0, 2, 1))
        self._lattice, self._scattering = (
            binned.lattices[detector],
            binned.responses[detector].scattering,
        )
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        accepted = [experiment.acceptance(middles, e) for e in experiment.target.elements]
        acceptance = np.max(accepted, axis=0)
        self.sensitive = acceptance > _LEAST_ACCEPTANCE * acceptance.max()
        self._kinematics, target = self._scattering, experiment.target
        # Whether one energy may stand for quite different speeds; else the mean nucleus serves.
        self.is_mixed = target.is_compound or self._kinematics.nuclei != target.nuclei
        if not self.is_mixed:
            mean = Target(target.name, (target.nucleus,), (1.0,))
            self._kinematics = scattering_in(experiment, self._scattering.interaction, mean)
        self._foldings: dict[float, Folding] = {}
        self._check_possible(binned.background_shares[detector])

    def folding(self, mass: float) -> Folding:
        """Its matrix holds the signal, and then the slope by each change of shape."""
        if mass not in self._foldings:
            exposure = self.experiment.exposure or 1.0
            self._foldings[mass] = Folding.of(
                self._scattering, self._response, self._lattice, mass, exposure
            )
        return self._foldings[mass]

    def speed_ranges(self, mass: float, eta: Floats | None) -> Floats:
        """Each bin's least and greatest speed, on the nucleus that gives most of its signal.

        `eta` is given at the folding's `speeds`. Without it that nucleus is the one that needs
        the lowest speed.
        """
        ends = self.edges[:-1], self.edges[1:]
        least, greatest = speed_ranges(self._kinematics, self.experiment.smearing, *ends, mass)
        leading = greatest.argmin(axis=0)
        if eta is not None:
            matrix, _, isotopes = self.folding(mass)
            signals = matrix[0] @ (eta[:, None] * (isotopes[:, None] == np.arange(len(least))))
            leading = np.where(signals.any(axis=1), signals.argmax(axis=1), leading)
        return np.array([least, greatest])[:, leading, np.arange(len(leading))]

    def _check_possible(self, background_shares: Floats) -> None:
        name, weights = self.experiment.name, self._scattering.weights(self._lattice, 1.0)
        signal = self._response[0] @ np.abs(weights).sum(axis=0).ravel()
        if not (self.sensitive.any() and signal.any()):
            raise InputError(
                f"{name} would see no WIMPs in its window. Check its efficiency and the couplings."
            )
        possible = (signal > 0) | background_shares.any(axis=0)
        if len(impossible := np.flatnonzero((self.counts > 0) & ~possible)):
            raise InputError(
                f"{name} has an event near {self.edges[impossible[0]]:.3g} keV, where its "
                "efficiency is zero. Narrow the window or correct the efficiency."
            )


class BinnedData(NamedTuple):
    """Detectors that are fitted together.

    `parameters` are the indices of its nuisance parameters among those of all detectors.
    """

    detectors: list[DetectorBins]
    sample: Sample
    effects: ParameterEffects
    parameters: Integers


def bin_detectors(
    experiments: Sequence[Experiment], interaction: Interaction, top: float
) -> tuple[BinnedData, list[BinnedData]]:
    """All together, and each alone in the same bins. Nothing is fitted above `top` keV."""
    nuisances, refinement = _nuisances(experiments), max(map(_refinement, experiments))
    edges = [_bin_edges(e, cell_edges(e, top, top, refinement), top) for e in experiments]
    binned = BinnedModel(
        experiments, interaction, nuisances, top, edges=edges, refinement=refinement
    )
    cuts = np.minimum(np.arange(max(map(len, edges))), binned.tables.cells[:, None])
    counts, effects = binned.cell_counts(), binned.parameter_effects()
    sample = sample_in(binned.tables, counts, cuts)
    detectors = [DetectorBins(binned, sample, d) for d in range(len(experiments))]
    # For one detector the halo takes up a free rate.
    held = effects._replace(acts=effects.acts & ~nuisances.is_kind(LOG_RATE))
    alone = []
    for d, own in enumerate(edges):
        tables, own_effects = without_others(binned.tables, held, d)
        own_sample = sample_in(tables, counts[d : d + 1], np.arange(len(own))[None])
        alone.append(
            BinnedData([detectors[d]], own_sample, own_effects, np.flatnonzero(held.acts[d]))
        )
    return BinnedData(detectors, sample, effects, np.arange(len(nuisances))), alone


def _nuisances(experiments: Sequence[Experiment]) -> Nuisances:
    """A detector without an exposure has a free rate, unless it is the first and none has any."""
    unknown = [d for d, experiment in enumerate(experiments) if experiment.exposure is None]
    members = [
        nuisance
        for nuisance in Nuisances(experiments)
        if nuisance.kind != EXPOSURE or not set(nuisance.slopes) <= set(unknown)
    ]
    free = unknown[1:] if len(unknown) == len(experiments) else unknown
    return Nuisances(experiments, [*members, *(free_rate(str(d), d, 1) for d in free)])


def _refinement(experiment: Experiment) -> float:
    """A spectrum that ends just above its threshold needs a finer lattice than usual."""
    data, low = experiment.data, experiment.q_min
    if low == 0 or data.total == 0:
        return 1.0
    quartile = data.energies[np.searchsorted(np.cumsum(data.counts), data.total / 4)]
    return min(max(_SMOOTH_QUARTILE / (math.log(quartile / low) + 1e-9), 1.0), _MOST_REFINEMENT)


def _bin_edges(experiment: Experiment, available: Floats, top: float) -> Floats:
    """Even in speed as far as there are events, finer where they crowd, and coarse beyond."""
    data, low = experiment.data, experiment.q_min
    events = data.edges[1:][data.counts > 0] if isinstance(data, Bins) else data.energies
    top = min(experiment.q_max, max(top, 2 * low))
    last = min(top, 1.1 * events[-1]) if len(events) and events[-1] > 0 else top
    roots = np.linspace(math.sqrt(low), math.sqrt(last), _EVEN_BINS + 1)
    if last < top:
        roots = np.append(roots, np.geomspace(roots[-1], math.sqrt(top), _EMPTY_BINS + 1)[1:])
    for _ in range(_MOST_HALVINGS):
        crowded = data.counts_in(roots**2) > max(_LARGEST_SHARE * data.total, 10)
        if not crowded.any():
            break
        roots = np.union1d(roots, (roots[:-1] + roots[1:])[crowded] / 2)
    starts = np.searchsorted((available[:-1] + available[1:]) / 2, roots[:-1] ** 2)
    end = np.searchsorted(available[:-1], max(top, events.max(initial=0)))
    return np.asarray(available[np.union1d(starts, [end])])

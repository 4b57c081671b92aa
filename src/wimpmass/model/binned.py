"""Real detectors as tables for the kernels: narrow cells of measured energy, and their response.

The cells follow from a detector's description alone, so one set of tables serves every toy.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from wimpmass._util.arrays import Floats, Integers
from wimpmass._util.memo import remembered
from wimpmass.detector.background import UnscaledSpectrum, unscaled_of
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment, at_resolution
from wimpmass.detector.nuisances import (
    BACKGROUND,
    EFFICIENCY_SHIFT,
    ENERGY_SCALE,
    EXPOSURE,
    LOG_RATE,
    RESOLUTION,
    VARIATION,
    Nuisances,
)
from wimpmass.detector.response import BinResponse, Response
from wimpmass.detector.spectra import (
    LEAST_SCALE,
    Spectrum,
    background_events,
    background_shares,
    rescaled_counts,
    scale_reach,
)
from wimpmass.detector.uncertainties import total_width
from wimpmass.model.effects import FLUX, SCALE, ParameterEffects
from wimpmass.model.node_recoils import NodeRecoils, Nodes
from wimpmass.model.sample import CellTables
from wimpmass.physics.interactions.base import Interaction

_PER_E_FOLD = 40  # cells, and points of the lattice in true energy
_MOST_CELLS = 600
_USUAL_TOP = 1024.0  # keV, of a window that has none
_FAINTEST = 1e-9  # of a lattice point's response, relative to the strongest
_SCALE_STEP = 0.01
# Between the energy scales at which a background is tabulated, and their least number on each side.
_TABLE_STEP, _FEWEST_STEPS = 0.0125, 8
# The same for the variations of a background's shape, in σ.
_VARIATION_REACH, _VARIATION_STEPS = 6.5, 26


class BinnedModel:
    """Detectors in canonical order, none of whose events lies above `reach` keV.

    Each isotope's true energies are reduced to a lattice, whose points are the *nodes*.

    Args:
        edges: for each detector some of its `cell_edges`, if no fit will need the others.
        refinement: by what factor the lattice is finer than usual.

    Attributes:
        edges: each detector's cells.
        background_shares: for each detector, each background's share in each cell.
        responses, lattices: each detector's response, and the true energies of its nodes.
        tables: what the kernels need.
    """

    def __init__(
        self,
        experiments: Sequence[Experiment],
        interaction: Interaction,
        nuisances: Nuisances,
        reach: float,
        *,
        edges: Sequence[Floats] = (),
        refinement: float = 1.0,
    ) -> None:
        self.experiments, self.nuisances = tuple(experiments), nuisances
        self.edges = list(edges) or [cell_edges(experiment, reach) for experiment in experiments]
        self.background_shares = list(map(background_shares, experiments, self.edges))
        self.responses = [Response(experiment, interaction) for experiment in experiments]
        self.lattices, signals = [], []
        for response, own_edges in zip(self.responses, self.edges, strict=True):
            lattice, signal = _tabulated(response, own_edges, refinement)
            self.lattices.append(lattice)
            signals.append(signal)
        self.nodes = Nodes.of([response.scattering for response in self.responses], self.lattices)
        self._shapes = [
            k for k in (ENERGY_SCALE, EFFICIENCY_SHIFT, RESOLUTION) if nuisances.of_kind(k)
        ]
        size = max(map(len, self.edges))
        moving, self._moving_slopes, moving_owners = self._moving_backgrounds(size)
        self.tables = CellTables(
            edges=np.array([np.pad(edges, (0, size - len(edges)), "edge") for edges in self.edges]),
            cells=np.array([len(edges) - 1 for edges in self.edges]),
            owners=np.repeat(np.arange(len(signals)), [len(signal) for signal in signals]),
            signal=self._signal_table(signals, size),
            backgrounds=np.stack(
                [_below(self._backgrounds(d), size) for d in range(len(signals))], axis=1
            ),
            moving=moving,
            moving_owners=moving_owners,
        )

    def _signal_table(self, signals: Sequence[Floats], size: int) -> Floats:
        """`CellTables.signal`, filled in place since it is the largest array of a fit."""
        table, first = np.empty((1 + len(self._shapes), sum(map(len, signals)), size)), 0
        for d, signal in enumerate(signals):
            for part, in_cells in zip(table, self._with_slopes(d, signal), strict=True):
                _below(in_cells, size, out=part[first : first + len(signal)])
            first += len(signal)
        return table

    def _with_slopes(self, detector: int, signal: Floats) -> list[Floats]:
        """The response, then its slope by each change of shape that any detector has."""
        response, lattice = self.responses[detector], self.lattices[detector]
        rows = [signal]
        for kind in self._shapes:
            if not self.nuisances.slopes(kind)[detector].any():
                rows.append(np.zeros_like(signal))
            elif kind == ENERGY_SCALE:
                rows.append(_scale_slope(response, self.edges[detector], lattice))
            elif kind == RESOLUTION:
                rows.append(_resolution_slope(response, self.edges[detector], lattice))
            else:
                rows.append(signal * np.resize(response.band(lattice), len(signal))[:, None])
        return rows

    def _backgrounds(self, detector: int) -> Floats:
        """The events expected in each cell, then their derivative by each parameter."""
        nuisances, own = self.nuisances, self.nuisances.owners == detector
        amounts = np.vstack([nuisances.expected[own], nuisances.slopes(BACKGROUND)[own].T])
        return amounts @ self.background_shares[detector]

    def _moving_backgrounds(self, size: int) -> tuple[Floats, Floats, Integers]:
        """`CellTables.moving`, `ParameterEffects.moving`, and each row's detector."""
        nuisances, experiments = self.nuisances, self.experiments
        backgrounds = [one for experiment in experiments for one in experiment.background]
        shares = [row for rows in self.background_shares for row in rows]
        of_detectors = np.stack(
            [nuisances.slopes(kind) for kind in (EXPOSURE, ENERGY_SCALE, EFFICIENCY_SHIFT)], axis=1
        )
        moved = [
            (row, d, spectrum)
            for row, d in enumerate(nuisances.owners.tolist())
            if (spectrum := unscaled_of(backgrounds[row])) and of_detectors[d].any()
        ]
        widest = max((scale_reach(experiments[d]) for _, d, _ in moved), default=0.0)
        steps = max(math.ceil(widest / _TABLE_STEP), _FEWEST_STEPS) if widest else 2
        varied = list(self._varied_backgrounds())
        steps = max(steps, _VARIATION_STEPS) if varied else steps
        shapes = 1 + any(spectrum.by_shift.any() for *_, spectrum in moved)
        tables = np.zeros((len(moved) + len(varied), shapes, 2 * steps + 1, size))
        slopes = np.zeros((len(tables), 4, len(nuisances)))
        for index, (row, d, spectrum) in enumerate(moved):
            experiment, expected = experiments[d], backgrounds[row].expected
            counts = (experiment.exposure or 0.0) * _at_scales(
                experiment, spectrum, self.edges[d], steps
            )
            # The declared table is a thinner one. With its counts, the middle scale moves nothing.
            declared, middle = expected * shares[row], counts[0, steps]
            is_close = np.abs(declared - middle) < 0.01 * middle
            counts = counts * np.divide(declared, middle, out=np.ones(len(middle)), where=is_close)
            tables[index] = _below(counts[:shapes], size)
            exposure, scale, efficiency = of_detectors[d]
            flux = nuisances.slopes(BACKGROUND)[row] / (expected or 1.0)
            slopes[index] = (
                flux,
                exposure,
                scale * steps / (scale_reach(experiment) or 1.0),
                efficiency,
            )
        # A variation takes the place of the energy scale, in a row of its own.
        alphas = np.linspace(-_VARIATION_REACH, _VARIATION_REACH, 2 * steps + 1).tolist()
        for index, (row, d, name) in enumerate(varied, len(moved)):
            one, experiment = backgrounds[row], experiments[d]
            variations = one.varied(experiment.q_min, experiment.q_max)
            assert variations is not None
            changes = [
                Spectrum(*variations.change({name: a})).in_bins(self.edges[d]) for a in alphas
            ]
            tables[index, 0] = _below(one.expected * np.maximum(shares[row] + changes, 0.0), size)
            slopes[index, FLUX] = nuisances.slopes(BACKGROUND)[row] / one.expected
            by_parameter = nuisances.variation_slopes[nuisances.varied.index((d, name))]
            slopes[index, SCALE] = by_parameter * steps / _VARIATION_REACH
        return tables, slopes, np.array([d for _, d, _ in (*moved, *varied)], np.int64)

    def _varied_backgrounds(self) -> Iterator[tuple[int, int, str]]:
        """For each variation of a background: that one's index, its detector, and the name."""
        every = [(d, e, one) for d, e in enumerate(self.experiments) for one in e.background]
        for row, (d, experiment, one) in enumerate(every):
            if variations := one.varied(experiment.q_min, experiment.q_max):
                yield from ((row, d, name) for name in variations.changes)

    def cell_counts(self, experiments: Sequence[Experiment] | None = None) -> Floats:
        """The data of these detectors, or of others like them, with a row for each."""
        counts = np.zeros((len(self.edges), self.tables.edges.shape[1] - 1))
        for row, experiment, edges in zip(
            counts, experiments or self.experiments, self.edges, strict=True
        ):
            row[: len(edges) - 1] = experiment.data.counts_in(edges)
        return counts

    def asimov(self, spectra: Sequence[Spectrum]) -> Floats:
        """Counts in the cells that equal these spectra, one for each detector."""
        return asimov_counts(self.tables, spectra)

    def recoils(self, mass: float, interaction: Interaction, exposures: Floats) -> Floats:
        """Each node's least speed, and its weights of η and of h times the exposure, in rows."""
        return NodeRecoils(self.nodes, interaction, exposures)(mass)

    def parameter_effects(self) -> ParameterEffects:
        nuisances, shape = self.nuisances, (len(self.experiments), len(self.nuisances))
        exposures, log_rates = nuisances.slopes(EXPOSURE), nuisances.slopes(LOG_RATE)
        shapes = np.reshape(
            [nuisances.slopes(k) for k in self._shapes], (len(self._shapes), *shape)
        )
        on_backgrounds = self.tables.backgrounds[1:].any(axis=2).T | (
            nuisances.slopes(VARIATION) != 0
        )
        return ParameterEffects(
            exposures=exposures,
            log_rates=log_rates,
            shapes=shapes,
            acts=np.ascontiguousarray(np.any([exposures, log_rates, on_backgrounds, *shapes], 0)),
            is_linear=nuisances.is_kind(BACKGROUND),
            floors=np.array([n.limits[0] - n.nominal for n in nuisances], float),
            widths=nuisances.widths,
            is_unknown=np.array([e.has_unknown_background for e in self.experiments]),
            moving=self._moving_slopes,
        )

    def background_effects(self) -> ParameterEffects:
        """The same on the backgrounds alone, for a signal whose size and shape are given."""
        effects = self.parameter_effects()
        acts = effects.acts & effects.is_linear
        np.logical_or.at(acts, self.tables.moving_owners, effects.moving.any(axis=1))
        none = np.zeros_like(effects.exposures)
        return effects._replace(
            exposures=none, log_rates=none, shapes=effects.shapes[:0], acts=acts
        )

    def background_slopes(self) -> Floats:
        """The backgrounds' derivative by each parameter, by detector and cell, as declared."""
        nuisances, slopes = self.nuisances, np.diff(self.tables.backgrounds[1:])
        for q, nuisance in enumerate(nuisances):
            if nuisance.kind != BACKGROUND and nuisances.moves_backgrounds(nuisance):
                step = nuisance.width / 4 * np.eye(len(nuisances))[q]
                raised, lowered = (nuisances.states(nuisances.nominal + s) for s in (step, -step))
                for d in nuisance.slopes:
                    experiment, edges = self.experiments[d], self.edges[d]
                    change = background_events(experiment, edges, raised[d])
                    change -= background_events(experiment, edges, lowered[d])
                    slopes[q, d, : len(edges) - 1] = change.sum(axis=0) / (2 * step[q])
        return slopes


def asimov_counts(tables: CellTables, spectra: Sequence[Spectrum]) -> Floats:
    """`BinnedModel.asimov`, for those who keep only its tables."""
    return np.array([one.in_bins(edges) for one, edges in zip(spectra, tables.edges, strict=True)])


def background_cells(
    experiments: Sequence[Experiment], interaction: Interaction, reach: float
) -> BinnedModel:
    """A model with only the parameters that move a background."""
    declared = Nuisances(experiments)
    nuisances = Nuisances(experiments, filter(declared.moves_backgrounds, declared))
    return BinnedModel(experiments, interaction, nuisances, reach)


def cell_edges(
    experiment: Experiment, reach: float, top: float = math.inf, refinement: float = 1.0
) -> Floats:
    """The data's own bins, or else cells that widen with the energy, up to `top`."""
    if isinstance(experiment.data, Bins):
        edges = experiment.data.edges
        if len(edges) <= _MOST_CELLS:
            return edges
        wanted = _widening(edges[0], edges[-1], refinement)
        return edges[np.unique(np.searchsorted(edges, wanted))]
    usual = max(_USUAL_TOP, 4 * experiment.q_min, 2.0 ** math.ceil(math.log2(max(reach, 1.0))))
    return _widening(
        experiment.q_min, min(experiment.q_max, usual, max(top, 2 * experiment.q_min)), refinement
    )


def _widening(low: float, high: float, refinement: float = 1.0) -> Floats:
    # Finer than in proportion near the threshold, above which a light WIMP's spectrum may end.
    offset = min(max(0.3 * low, 1e-4 * high), (high - low) / 4)
    e_folds = math.log1p((high - low) / offset)
    edges = low + offset * np.expm1(
        np.linspace(0, e_folds, 1 + round(refinement * _PER_E_FOLD * e_folds))
    )
    return np.append(edges[:-1], high)


def _in_cells(response: Response, edges: Floats) -> BinResponse:
    """Wide bins are integrated finely, since a spectrum may end anywhere within one."""
    is_given = isinstance(response.experiment.data, Bins)
    return response.in_bins(edges, _widening(edges[0], edges[-1]) if is_given else ())


@remembered(lambda response, edges, refinement: (response.key, edges.tobytes(), refinement))
def _tabulated(response: Response, edges: Floats, refinement: float) -> tuple[Floats, Floats]:
    """The lattice, and the cells' response to its nodes."""
    binned = _in_cells(response, edges)
    lattice = _lattice(binned, edges[0], refinement)
    return lattice, _on_lattice(binned, lattice)


@remembered(lambda response, edges, lattice: (response.key, edges.tobytes(), len(lattice)))
def _scale_slope(response: Response, edges: Floats, lattice: Floats) -> Floats:
    """The derivative of that response by the energy scale."""
    experiment, interaction = response.experiment, response.scattering.interaction
    raised, lowered = (
        _on_lattice(_in_cells(Response(experiment, interaction, 1 + step), edges), lattice)
        for step in (_SCALE_STEP, -_SCALE_STEP)
    )
    return (raised - lowered) / (2 * _SCALE_STEP)


@remembered(lambda response, edges, lattice: (response.key, edges.tobytes(), len(lattice)))
def _resolution_slope(response: Response, edges: Floats, lattice: Floats) -> Floats:
    """The same by the factor on the resolution, between its values at ∓1σ."""
    experiment, interaction = response.experiment, response.scattering.interaction
    raised, lowered = (
        _on_lattice(_in_cells(Response(at_resolution(experiment, a), interaction), edges), lattice)
        for a in (1, -1)
    )
    return (raised - lowered) / (2 * total_width(experiment.resolution_uncertainty))


@remembered(lambda _, spectrum, edges, steps: (id(spectrum), edges.tobytes(), steps))
def _at_scales(
    experiment: Experiment, spectrum: UnscaledSpectrum, edges: Floats, steps: int
) -> Floats:
    """By energy scale and cell, the events in a kg day; then their change with the efficiency."""
    scales = np.maximum(
        1 + scale_reach(experiment) * np.linspace(-1, 1, 2 * steps + 1), LEAST_SCALE
    )
    plain = raised = rescaled_counts(experiment, spectrum, edges, scales, 0.0)
    if spectrum.by_shift.any():
        raised = rescaled_counts(experiment, spectrum, edges, scales, 0.5)
    return np.array([plain, (raised - plain) / 0.5])


def _lattice(binned: BinResponse, threshold: float, refinement: float) -> Floats:
    """True energies, even in their logarithm, over those that can be measured in the window."""
    in_window = np.array([shares.sum(axis=0) for shares in binned.shares])
    seen = (binned.detected * in_window[binned.elements]).max(axis=0)
    recoils = binned.recoils[seen >= _FAINTEST * seen.max()]
    low, high = recoils.min(), recoils.max()
    offset = max(0.1 * threshold, 1e-4 * high)
    points = 2 + round(refinement * _PER_E_FOLD * math.log((high + offset) / (low + offset)))
    return np.maximum(np.geomspace(low + offset, high + offset, points) - offset, low)


def _on_lattice(binned: BinResponse, lattice: Floats) -> Floats:
    """The response of each cell (column) to each node (row), for spectra linear between nodes."""
    from scipy import sparse

    size, cells = len(lattice), binned.shares[0].shape[0]
    positions = np.interp(binned.recoils, lattice, np.arange(size - 0.5))
    below = np.minimum(positions.astype(np.int64), size - 2)
    found = np.empty((len(binned.elements), size, cells))
    for element, shares in enumerate(binned.shares):
        own, counts = binned.elements == element, np.diff(shares.indptr)
        # Each entry is split between the two nodes around its recoil, for all isotopes at once.
        upper = shares.data * np.repeat(positions - below, counts)
        places = shares.indices + np.repeat(cells * below, counts)
        entries = np.column_stack([shares.data - upper, upper]).ravel()
        rows = np.column_stack([places, places + cells]).ravel()
        hats = sparse.csc_array((entries, rows, 2 * shares.indptr), (size * cells, len(below)))
        found[own] = (hats @ binned.detected[own].T).T.reshape(-1, size, cells)
    return found.reshape(-1, cells)


def _below(in_cells: Floats, size: int, out: Floats | None = None) -> Floats:
    """Sums up to each of `size` edges, along the last axis."""
    cells = in_cells.shape[-1]
    sums = np.empty((*in_cells.shape[:-1], size)) if out is None else out
    sums[..., 0] = 0.0
    np.cumsum(in_cells, axis=-1, out=sums[..., 1 : cells + 1])
    sums[..., cells + 1 :] = sums[..., cells, None]
    return sums

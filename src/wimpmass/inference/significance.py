"""How far the data lie from the declared backgrounds alone, whatever the halo and the mass.

Each *template* is the signal of one mass and one falling η. The statistic is the largest Poisson
likelihood ratio of any template, with the backgrounds profiled. Hunter's bound (J. Appl. Prob. 13,
597) turns it into a p-value that allows for the search. The null hypothesis holds no halo, so a
halo unlike any template costs only power.

Some templates put the signal in one detector alone, so that a detector which cannot see the WIMP
takes no significance away. None puts it in a detector with an unknown background.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment, has_exposures, highest_energy, unique_labels
from wimpmass.inference.scanning import MASS_RANGE, mass_grid
from wimpmass.inference.significance_kernels import SignalSearch, sample_significance
from wimpmass.model.binned import BinnedModel, background_cells
from wimpmass.model.node_recoils import NodeRecoils
from wimpmass.model.sample import CellTables, Sample, bin_sample
from wimpmass.physics.constants import SPEED_OF_LIGHT
from wimpmass.physics.interactions.base import Interaction

DISCOVERY = 3.0  # σ, below which there is no mass to quote
_MASSES, _SLOPES = 5, 11
_LEAST_ANGLE = 0.35  # between templates: one halfway between two loses 1.5% of its significance
_SAME_SPECTRUM = 0.02  # the angle between the roots of two spectra
_DEEPEST = 500.0  # e-folds by which η may fall; arithmetic on subnormal numbers is very slow


def significance(
    experiments: Sequence[Experiment], interaction: Interaction, shape_only: bool
) -> float | None:
    """In σ, one-sided and at least 0; None if no background is declared."""
    if not has_backgrounds(experiments):
        return None
    binned = background_cells(experiments, interaction, highest_energy(experiments))
    sample = bin_sample(binned.tables, binned.cell_counts())
    return binned_significance(binned, sample, interaction, shape_only)


def significances_of(
    experiments: Sequence[Experiment], interaction: Interaction
) -> dict[str, float | None]:
    """Each detector's in σ against its own backgrounds, by its name.

    It is 0 for a detector with an unknown background, and None for one that declares none.
    """
    return {
        label: significance([experiment], interaction, False)
        for label, experiment in zip(unique_labels(experiments), experiments, strict=True)
    }


def binned_significance(
    binned: BinnedModel, sample: Sample, interaction: Interaction, shape_only: bool
) -> float | None:
    search = signal_search(binned, interaction, shape_only)
    found = sample_significance(sample, search)
    return None if math.isnan(found) else found


def has_backgrounds(experiments: Sequence[Experiment]) -> bool:
    return any(
        b.expected or b.uncertainty or b.is_unknown for e in experiments for b in e.background
    )


def no_signal_warning(found: float | None) -> Iterator[str]:
    if found is not None and found < DISCOVERY:
        yield (
            f"The data lie only {found:.1f}σ above the declared backgrounds. Below "
            f"{DISCOVERY:g}σ there is no clear signal, and so no mass to quote."
        )


def signal_search(binned: BinnedModel, interaction: Interaction, shape_only: bool) -> SignalSearch:
    from scipy.sparse.csgraph import minimum_spanning_tree

    tables, effects = binned.tables, binned.background_effects()
    is_declared = has_backgrounds(binned.experiments)
    if not is_declared or effects.is_unknown.all():
        return SignalSearch(np.empty((0, *tables.edges.shape)), 0.0, effects, is_declared)
    moving = effects.acts.any(axis=0)
    slopes = binned.background_slopes()[moving].reshape(-1, np.diff(tables.edges).size)
    # One event's worth of each background keeps a free one, declared as 0, from counting as none.
    least = slopes[effects.is_linear[moving]].sum(axis=0) + 1e-3
    spreads = np.sqrt(np.diff(tables.backgrounds[0]).ravel() + least)
    shape_only = shape_only or not has_exposures(binned.experiments)
    joint, alone = _templates(binned, interaction, shape_only)
    templates = np.concatenate([_seen_equally(joint, spreads) if shape_only else joint, alone])
    # Each template as a unit vector in the space of the counts' independent fluctuations.
    vectors = np.diff(templates).reshape(len(templates), len(spreads)) / spreads
    vectors = np.pad(vectors, ((0, 0), (0, len(slopes))))
    sizes = np.linalg.norm(vectors, axis=1)
    constraints = np.diag(1 / effects.widths[moving])
    imitated = np.linalg.qr(np.hstack([slopes / spreads, constraints]).T)[0]
    vectors -= vectors @ imitated @ imitated.T
    lengths = np.linalg.norm(vectors, axis=1)
    distinct = lengths > 1e-6 * sizes
    templates, vectors = templates[distinct], vectors[distinct] / lengths[distinct, None]
    kept, angles = _far_apart(vectors, _LEAST_ANGLE)
    length = minimum_spanning_tree(angles).sum() if kept else 0.0
    return SignalSearch(np.ascontiguousarray(templates[kept]), float(length), effects, True)


def _far_apart(vectors: Floats, least_angle: float) -> tuple[list[int], Floats]:
    """The unit vectors that lie this far from all earlier ones that are kept, and their angles."""
    angles = np.arccos(np.clip(vectors @ vectors.T, -1, 1))
    kept, is_covered = [], np.zeros(len(vectors), bool)
    for index, row in enumerate(angles):
        if not is_covered[index]:
            kept.append(index)
            is_covered |= row <= least_angle
    return kept, angles[np.ix_(kept, kept)]


def _templates(
    binned: BinnedModel, interaction: Interaction, shape_only: bool
) -> tuple[Floats, Floats]:
    """Those for all detectors together, and those for each alone. Each holds one event."""
    tables, experiments = binned.tables, binned.experiments
    exposures = np.array([1.0 if shape_only else e.exposure for e in experiments])
    searched = [d for d, e in enumerate(experiments) if not e.has_unknown_background]
    masses = mass_grid(experiments, MASS_RANGE, _MASSES)
    recoils = list(map(NodeRecoils(binned.nodes, interaction, exposures), masses))
    alone = [np.empty((0, *tables.edges.shape))]
    for d in searched if len(searched) > 1 else ():
        # In one detector most masses give the same spectra, which would only take up memory.
        own = _falling_halos(tables, recoils, [d])
        kept, _ = _far_apart(np.sqrt(np.maximum(np.diff(own[:, d]), 0.0)), _SAME_SPECTRUM)
        alone.append(own[kept])
    return _falling_halos(tables, recoils, searched), np.concatenate(alone)


def _falling_halos(
    tables: CellTables, by_mass: Sequence[Floats], detectors: Sequence[int]
) -> Floats:
    """Their templates at each mass's `BinnedModel.recoils`, in one pass over the large table."""
    nodes = np.flatnonzero(np.isin(tables.owners, detectors))
    in_window = tables.signal[0, nodes, -1]
    rates = np.concatenate([_falling_rates(recoils[:, nodes], in_window) for recoils in by_mass])
    found = np.zeros((len(rates), *tables.edges.shape))
    for d in detectors:
        first, last = np.searchsorted(tables.owners, [d, d + 1])
        own = slice(*np.searchsorted(nodes, [first, last]))
        found[:, d] = rates[:, own] @ tables.signal[0, first:last]
    totals = found[:, :, -1].sum(axis=1)
    return np.asarray(found[totals > 0] / totals[totals > 0, None, None])


def _falling_rates(recoils: Floats, in_window: Floats) -> Floats:
    """η = exp(−v²/v₀²), from one that is flat to one that ends just above these thresholds."""
    speeds, of_eta, of_h = recoils
    seen = in_window * (of_eta + of_h)
    # Recoils that smearing only rarely lifts into the window do not set the scale.
    usual = speeds[seen > 1e-3 * seen.max()] ** 2
    slowest = usual.min(initial=speeds.max() ** 2)
    fastest = np.quantile(usual, 0.9) if len(usual) else slowest
    lowest = max(0.1 * slowest, 1e-4 * fastest)
    scales = fastest * (lowest / fastest) ** np.linspace(0, 1, _SLOPES)[:, None]
    exponents = np.maximum(speeds**2 - slowest, 0.0) / scales
    eta = np.exp(-exponents, out=np.zeros_like(exponents), where=exponents < _DEEPEST)
    return np.asarray(eta * (of_eta + of_h * scales / SPEED_OF_LIGHT**2))


def _seen_equally(templates: Floats, spreads: Floats) -> Floats:
    """Without exposures, each template is scaled so that all detectors see it equally well."""
    detectors = templates.shape[1]
    sizes = np.linalg.norm(np.diff(templates) / spreads.reshape(detectors, -1), axis=2)
    return np.asarray(templates / np.where(sizes > 1e-100, sizes, np.inf)[:, :, None])

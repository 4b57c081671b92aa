"""How far the data lie from the declared backgrounds alone, whatever the halo and the mass.

Each *template* is the signal of one mass and one falling η. The statistic is the largest Poisson
likelihood ratio of any template, with the backgrounds profiled. Hunter's bound (J. Appl. Prob. 13,
597) turns it into a p-value that allows for the search. The null hypothesis holds no halo, so a
halo unlike any template costs only power.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import Experiment, has_exposures, highest_energy
from wimpmass.detector.nuisances import BACKGROUND, Nuisances
from wimpmass.inference.scanning import MASS_RANGE, mass_grid
from wimpmass.inference.significance_kernels import SignalSearch, sample_significance
from wimpmass.model.binned import BinnedModel
from wimpmass.model.sample import Sample, bin_sample
from wimpmass.physics.constants import SPEED_OF_LIGHT
from wimpmass.physics.interactions.base import Interaction

DISCOVERY = 3.0  # σ, below which there is no mass to quote
_MASSES, _SLOPES = 5, 11
_LEAST_ANGLE = 0.35  # between templates: one halfway between two loses 1.5% of its significance


def significance(
    experiments: Sequence[Experiment], interaction: Interaction, shape_only: bool
) -> float | None:
    """In σ, one-sided and at least 0; None if no background is declared."""
    if not has_backgrounds(experiments):
        return None
    binned = background_cells(experiments, interaction, highest_energy(experiments))
    sample = bin_sample(binned.tables, binned.cell_counts())
    return binned_significance(binned, sample, interaction, shape_only)


def background_cells(
    experiments: Sequence[Experiment], interaction: Interaction, reach: float
) -> BinnedModel:
    """With the backgrounds' parameters alone: the others move only the signal."""
    backgrounds = Nuisances(experiments, Nuisances(experiments).of_kind(BACKGROUND))
    return BinnedModel(experiments, interaction, backgrounds, reach)


def binned_significance(
    binned: BinnedModel, sample: Sample, interaction: Interaction, shape_only: bool
) -> float | None:
    search = signal_search(binned, interaction, shape_only)
    found = sample_significance(sample, binned.parameter_effects(), search)
    return None if math.isnan(found) else found


def has_backgrounds(experiments: Sequence[Experiment]) -> bool:
    return any(b.expected or b.uncertainty for e in experiments for b in e.background)


def no_signal_warning(found: float | None) -> Iterator[str]:
    if found is not None and found < DISCOVERY:
        yield (
            f"The data lie only {found:.1f}σ above the declared backgrounds. Below "
            f"{DISCOVERY:g}σ there is no clear signal, and so no mass to quote."
        )


def signal_search(binned: BinnedModel, interaction: Interaction, shape_only: bool) -> SignalSearch:
    from scipy.sparse.csgraph import minimum_spanning_tree

    tables, nuisances = binned.tables, binned.nuisances
    backgrounds = np.flatnonzero(nuisances.is_kind(BACKGROUND))
    if not has_backgrounds(binned.experiments):
        return SignalSearch(np.empty((0, *tables.edges.shape)), 0.0, backgrounds)
    shape_only = shape_only or not has_exposures(binned.experiments)
    templates = _templates(binned, interaction, shape_only)
    slopes = np.diff(tables.backgrounds[1 + backgrounds]).reshape(
        len(backgrounds), np.diff(tables.edges).size
    )
    # One event's worth of each background keeps a free one, declared as 0, from counting as none.
    spreads = np.sqrt(np.diff(tables.backgrounds[0]).ravel() + slopes.sum(axis=0) + 1e-3)
    if shape_only:
        templates = _without_exposures(templates, spreads)
    # Each template as a unit vector in the space of the counts' independent fluctuations.
    vectors = np.diff(templates).reshape(len(templates), -1) / spreads
    vectors = np.pad(vectors, ((0, 0), (0, len(backgrounds))))
    sizes = np.linalg.norm(vectors, axis=1)
    imitated = np.linalg.qr(
        np.hstack([slopes / spreads, np.diag(1 / nuisances.widths[backgrounds])]).T
    )[0]
    vectors -= vectors @ imitated @ imitated.T
    lengths = np.linalg.norm(vectors, axis=1)
    distinct = lengths > 1e-6 * sizes
    templates, vectors = templates[distinct], vectors[distinct] / lengths[distinct, None]
    angles = np.arccos(np.clip(vectors @ vectors.T, -1, 1))
    kept: list[int] = []
    for index in range(len(templates)):
        if angles[index, kept].min(initial=math.pi) > _LEAST_ANGLE:
            kept.append(index)
    length = minimum_spanning_tree(angles[np.ix_(kept, kept)]).sum() if kept else 0.0
    return SignalSearch(np.ascontiguousarray(templates[kept]), float(length), backgrounds)


def _templates(binned: BinnedModel, interaction: Interaction, shape_only: bool) -> Floats:
    """η = exp(−v²/v₀²), from one that is flat to one that ends just above the thresholds."""
    tables, experiments, templates = binned.tables, binned.experiments, []
    exposures = np.array([1.0 if shape_only else e.exposure for e in experiments])
    seen = tables.signal[0, :, -1]
    for mass in mass_grid(experiments, MASS_RANGE, _MASSES):
        speeds, of_eta, of_h = binned.recoils(mass, interaction, exposures)
        # Recoils that smearing only rarely lifts into the window do not set the scale.
        usual = speeds[seen * (of_eta + of_h) > 1e-3 * (seen * (of_eta + of_h)).max()] ** 2
        slowest = usual.min(initial=speeds.max() ** 2)
        fastest = np.quantile(usual, 0.9) if len(usual) else slowest
        scales = np.geomspace(fastest, max(0.1 * slowest, 1e-4 * fastest), _SLOPES)[:, None]
        eta = np.exp(-np.maximum(speeds**2 - slowest, 0.0) / scales)
        rates = eta * (of_eta + of_h * scales / SPEED_OF_LIGHT**2)
        owned = (tables.owners == d for d in range(len(experiments)))
        templates.append(np.stack([rates[:, own] @ tables.signal[0, own] for own in owned], axis=1))
    found = np.concatenate(templates)
    totals = found[:, :, -1].sum(axis=1)
    return np.asarray(found[totals > 0] / totals[totals > 0, None, None])


def _without_exposures(templates: Floats, spreads: Floats) -> Floats:
    """Each template as seen equally well by all detectors, and as seen by each alone."""
    detectors = templates.shape[1]
    sizes = np.linalg.norm(np.diff(templates) / spreads.reshape(detectors, -1), axis=2)
    equal = templates / np.where(sizes > 1e-100, sizes, np.inf)[:, :, None]
    choices = np.vstack([np.ones(detectors), np.eye(detectors)])
    return np.concatenate([equal * choice[:, None] for choice in choices])

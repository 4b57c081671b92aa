"""Do the detectors see the same halo? A goodness of fit, and each one's η(v)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import legendre

from wimpmass._util.arrays import Floats, Integers
from wimpmass.inference.panels import Panel, Series, bin_count
from wimpmass.methods.conditional.kernels.estimate import LabelTest
from wimpmass.methods.conditional.kernels.labels import OWN_RESPONSE, PROBABILITY, ROOT
from wimpmass.physics.kinematics import speed_per_root_energy

_EVENTS_PER_TERM = 15
_MOST_TERMS = 5
_CHUNK = 16_384


def _alphas(test: LabelTest, mass: float) -> Floats:
    return np.asarray(speed_per_root_energy(mass, test.pool.detectors.records["nuclear_mass"]))


def shared_events(test: LabelTest) -> Integers:
    """The places of the events that more than one detector could have seen."""
    probabilities = test.table[PROBABILITY, :, : test.pool.starts[-1]]
    return np.flatnonzero(np.count_nonzero(probabilities, axis=0) > 1)


def label_chi2(test: LabelTest, mass: float) -> tuple[float, int]:
    """A smooth test that the labels follow p_d(v) at the best mass: its χ² and degrees of freedom.

    Each label's residuals are summed against Legendre polynomials of the speed's rank. S joins
    them, so that the fitted mass costs one degree of freedom. The test is asymptotic, and has no
    degrees of freedom if the detectors share too few events.
    """
    starts = test.pool.starts
    count, length = len(starts) - 1, starts[-1]
    p, h = test.table[:, :, :length]
    own = np.repeat(np.arange(count), np.diff(starts))
    speeds = test.pool.columns[ROOT, :length] * _alphas(test, mass)[own]
    shared = shared_events(test)
    if len(shared) < 2 * _EVENTS_PER_TERM:
        return 0.0, 0
    terms = min(len(shared) // _EVENTS_PER_TERM, _MOST_TERMS)
    ladder = np.sort(speeds[shared[:: 1 + len(shared) // 4096]])
    size = (count - 1) * terms + 1
    sums, covariance = np.zeros(size), np.zeros((size, size))
    for events in np.array_split(shared, 1 + len(shared) // _CHUNK):
        ranks = np.interp(speeds[events], ladder, np.linspace(-1, 1, len(ladder)))
        basis = legendre.legvander(ranks, terms - 1).T
        for label in range(count):
            residuals = (np.arange(count - 1) == label)[:, None] - p[:-1, events]
            smooth = (residuals[:, None] * basis).reshape(size - 1, -1)
            scores = np.vstack([smooth, h[label, events]])
            sums += scores @ (own[events] == label)
            covariance += (scores * p[label, events]) @ scores.T
    scale = np.sqrt(np.diag(covariance)) + 1e-150
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = variances > 1e-9
    chi2 = ((sums / scale @ directions[:, kept]) ** 2 / variances[kept]).sum()
    fitted = count if test.shape_only else 1
    return float(chi2), max(int(kept.sum()) - fitted, 0)


def eta_panel(test: LabelTest, mass: float, names: Sequence[str]) -> Panel:
    """Each detector's events unfolded to η(v), in common bins. At the true mass they coincide."""
    pool, alphas = test.pool, _alphas(test, mass)
    spans = [slice(start, start + n) for start, n in zip(pool.starts, pool.counts, strict=False)]
    speeds = [a * pool.columns[ROOT, span] for a, span in zip(alphas, spans, strict=True)]
    records = pool.detectors.records
    windows = alphas[:, None] * np.sqrt(np.column_stack([records["q_min"], records["q_max"]]))
    fastest = max((v[-1] for v in speeds if len(v)), default=0.0) * (1 + 1e-9)
    bins = np.linspace(windows.min(), fastest, bin_count(pool.counts.sum()) + 1)
    points = []
    for d, span in enumerate(spans):
        edges = np.unique(np.clip(bins, *windows[d]))
        if len(edges) < 2:
            continue
        weights = 1 / np.maximum(pool.columns[OWN_RESPONSE, span], 1e-30)
        which = np.searchsorted(edges[1:-1], speeds[d])
        unit = np.diff((edges / alphas[d]) ** 2) * records["strength"][d] * test.scales[d]
        sums, squares = (np.bincount(which, w, len(unit)) for w in (weights, weights**2))
        centres = edges[:-1] + np.diff(edges) * (0.5 + 0.06 * (d - (len(spans) - 1) / 2))
        points.append((names[d], centres, sums / unit, np.sqrt(squares) / unit))
    peak = max((values.max() for _, _, values, _ in points), default=0.0) or 1.0
    series = tuple(Series(name, v, eta / peak, error / peak) for name, v, eta, error in points)
    title = f"Each detector's halo at {mass:.3g} GeV"
    return Panel(title, "Minimum speed [km/s]", "η(v), relative", series, log_y=True)

"""Do the detectors see the same halo? A goodness of fit, and each one's η(v)."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.inference.panels import CountedSeries, Panel, bin_count, halo_by_detector
from wimpmass.methods.conditional.kernels.deviate import LabelTest
from wimpmass.methods.conditional.kernels.labels import (
    OWN_RESPONSE,
    PROBABILITY,
    ROOT,
    label_statistic,
)
from wimpmass.physics.kinematics import speed_per_root_energy

_EVENTS_PER_TERM = 15
_MOST_TERMS = 5
_CHUNK = 8192


def _alphas(test: LabelTest, mass: float) -> Floats:
    return np.asarray(speed_per_root_energy(mass, test.pool.detectors.records["nuclear_mass"]))


def _in_parts(test: LabelTest, mass: float) -> Iterator[tuple[int, Floats, Floats]]:
    """Runs of one detector's events: its index, their √Q, and their table of labels.

    The next run may overwrite the table. A shape-only test must have been made at this mass.
    """
    pool = test.pool
    room = np.empty((2, len(pool.counts), min(_CHUNK, pool.starts[-1])))
    for own, (start, end) in enumerate(itertools.pairwise(pool.starts)):
        for first in range(start, end, _CHUNK):
            span = slice(first, min(first + _CHUNK, end))
            length = span.stop - first
            if test.shape_only:
                table = test.table[:, :, span]
            else:
                starts = np.where(np.arange(len(pool.starts)) > own, length, 0)
                part = pool._replace(columns=pool.columns[:, span].copy(), starts=starts)
                label_statistic(part, mass, test.scales, room, 1, False)
                table = room[:, :, :length]
            yield own, pool.columns[ROOT, span], table


def _is_shared(table: Floats) -> Any:
    return (table[PROBABILITY] > 0).sum(axis=0, dtype=np.int8) > 1


def shared_speeds(test: LabelTest, mass: float) -> tuple[int, Floats]:
    """How many events several detectors could have seen, and an even sample of their speeds."""
    masks = [(own, roots, _is_shared(table)) for own, roots, table in _in_parts(test, mass)]
    shared = sum(int(np.count_nonzero(mask)) for _, _, mask in masks)
    alphas, step, seen, sample = _alphas(test, mass), 1 + shared // 4096, 0, [np.empty(0)]
    for own, roots, mask in masks:
        chosen = roots[mask]
        sample.append(alphas[own] * chosen[-seen % step :: step])
        seen += len(chosen)
    return shared, np.sort(np.concatenate(sample))


def _legendre(x: Floats, terms: int) -> Floats:
    """Rows of P_n(x), in place: NumPy's `legvander` would take a third of the test's time."""
    rows = np.empty((terms, len(x)))
    rows[0], rows[1] = 1.0, x
    for n in range(2, terms):
        row = np.multiply(x, rows[n - 1], out=rows[n])
        row *= (2 * n - 1) / (n - 1)
        row -= rows[n - 2]
        row *= (n - 1) / n
    return rows


def label_chi2(test: LabelTest, mass: float, shared: int, ladder: Floats) -> tuple[float, int]:
    """A smooth test that the labels follow p_d(v) at the best mass: its χ² and degrees of freedom.

    Each label's residuals are summed against Legendre polynomials of the speed's rank. S joins
    them, so that the fitted mass costs one degree of freedom. The test is asymptotic, and has no
    degrees of freedom if the detectors share too few events. `shared_speeds` gives the last two
    arguments.
    """
    if shared < 2 * _EVENTS_PER_TERM:
        return 0.0, 0
    count, alphas = len(test.pool.counts), _alphas(test, mass)
    terms = min(shared // _EVENTS_PER_TERM, _MOST_TERMS)
    size = (count - 1) * terms + 1
    sums, covariance = np.zeros(size), np.zeros((size, size))
    rungs = np.linspace(-1, 1, len(ladder))
    blocks = [slice(d * terms, (d + 1) * terms) for d in range(count - 1)]
    # An event that only its own detector could have seen has no residual, and adds nothing.
    for own, roots, (p, h) in _in_parts(test, mass):
        basis = _legendre(np.interp(roots, ladder / alphas[own], rungs), terms)
        sums[-1] += h[own].sum()
        covariance[-1, -1] += np.einsum("di,di,di->", p, h, h)
        for d, rows in enumerate(blocks):
            sums[rows] += basis @ ((d == own) - p[d])
            covariance[-1, rows] += basis @ (p[d] * h[d])
            for e, columns in enumerate(blocks[: d + 1]):
                covariance[rows, columns] += (basis * (p[d] * ((d == e) - p[e]))) @ basis.T
    scale = np.sqrt(np.diag(covariance).clip(0)) + 1e-150
    variances, directions = np.linalg.eigh(covariance / np.outer(scale, scale), "L")
    kept = variances > 1e-9
    chi2 = ((sums / scale @ directions[:, kept]) ** 2 / variances[kept]).sum()
    fitted = count if test.shape_only else 1
    return float(chi2), max(int(kept.sum()) - fitted, 0)


def eta_panel(test: LabelTest, mass: float, names: Sequence[str]) -> Panel:
    """Each detector's events unfolded to η(v), in common bins. At the true mass they coincide."""
    pool, alphas = test.pool, _alphas(test, mass)
    spans = [slice(start, start + n) for start, n in zip(pool.starts, pool.counts, strict=False)]
    roots = [pool.columns[ROOT, span] for span in spans]
    records = pool.detectors.records
    windows = alphas[:, None] * np.sqrt(np.column_stack([records["q_min"], records["q_max"]]))
    fastest = max((alphas[d] * r[-1] for d, r in enumerate(roots) if len(r)), default=0.0)
    bins = np.linspace(windows.min(), fastest * (1 + 1e-9), bin_count(pool.counts.sum()) + 1)
    points = []
    for d, span in enumerate(spans):
        edges = np.unique(np.clip(bins, *windows[d]))
        if len(edges) < 2:
            continue
        borders = np.searchsorted(roots[d], edges[1:-1] / alphas[d], "right")
        responses, parts = pool.columns[OWN_RESPONSE, span], itertools.pairwise([0, *borders, None])
        weights = (1 / np.maximum(responses[first:end], 1e-30) for first, end in parts)
        unit = np.diff((edges / alphas[d]) ** 2) * records["strength"][d] * test.scales[d]
        sums, squares = np.transpose([(w.sum(), w @ w) for w in weights])
        centres = edges[:-1] + np.diff(edges) * (0.5 + 0.06 * (d - (len(spans) - 1) / 2))
        # A sum of weights varies as a Poisson count of (Σw)²/Σw² events, each of weight Σw²/Σw.
        seen = sums > 0
        weight = squares[seen] / sums[seen]
        points.append((names[d], centres[seen], sums[seen] / weight, weight / unit[seen]))
    peak = max(((count * each).max(initial=0.0) for *_, count, each in points), default=0.0) or 1.0
    series = tuple(CountedSeries.of(name, v, count, each / peak) for name, v, count, each in points)
    return halo_by_detector(mass, series)

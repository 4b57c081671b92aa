"""Grids and quadrature rules in true and in measured energy."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arrays import Floats
from wimpmass.detector.corners import efficiency_corners, jumps_among, sharpest_rows
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.response_matrix import MatrixSmearing
from wimpmass.detector.smearing import gaussian_widths, highest_measured
from wimpmass.physics.curves import Curve
from wimpmass.physics.quadrature import around_steps, gauss_rule, split_range

_MOST_ROWS = 1500  # of one table
_POINTS_PER_E_FOLD = 220
_FEW_JUMPS = 16


def _pieces(low: float, high: float, count: int, corners: Floats) -> Floats:
    """Edges that are even in √Q, which is proportional to the speed, and cut at the corners."""
    even = np.linspace(math.sqrt(low), math.sqrt(high), count + 1)[1:-1] ** 2
    return split_range(low, high, 1, np.append(even, corners))


def true_corners(experiment: Experiment, top: float, most: int) -> Floats:
    """Of the efficiency, its uncertainty and the quenching, up to the visible energy `top`."""

    def in_recoil_energy(elements: tuple[str, ...], top: float) -> Floats:
        corners = efficiency_corners(experiment.efficiency, elements, 0, top, most)
        if isinstance(band := experiment.efficiency_band, Curve):
            return np.union1d(corners, sharpest_rows(band, 0, top, most))
        return corners

    if not experiment.energy_maps:
        return in_recoil_energy(experiment.target.elements, top)
    seen = [
        np.append(one.visible(in_recoil_energy((element,), float(one.recoils(top)))), one.corners)
        for element, one in experiment.energy_maps.items()
    ]
    return np.unique(np.concatenate(seen))


def recoil_edges(
    experiment: Experiment, top: float, corners: ArrayLike = (), *, pieces: int = 48
) -> Floats:
    """True energies up to `top`, between which efficiency and resolution are smooth."""
    if experiment.smearing is None:  # then nothing is integrated over true energy
        return np.array([0.0, top])
    cuts = [np.ravel(corners), true_corners(experiment, top, _MOST_ROWS)]
    if isinstance(experiment.smearing, Curve):
        cuts.append(sharpest_rows(experiment.smearing, 0, top, _MOST_ROWS))
    return _pieces(0.0, top, pieces, np.concatenate(cuts))


def _measured_corners(
    experiment: Experiment,
    top: float,
    corners: Floats,
    *,
    most: int,
    pulls: Floats,
    energy_scale: float = 1.0,
) -> Floats:
    """Where the measured spectrum bends. A smeared jump gets a point at each of the `pulls`."""
    elements, low = experiment.target.elements, experiment.q_min
    in_measured = efficiency_corners(experiment.measured_efficiency, elements, low, top, most)
    if isinstance(experiment.smearing, MatrixSmearing):
        return np.append(energy_scale * experiment.smearing.measured_edges, in_measured)
    in_true = true_corners(experiment, top / energy_scale, most)
    found = [corners.ravel(), in_true]
    if experiment.smearing is not None:
        jumps = np.concatenate([[0.0], jumps_among(corners), jumps_among(in_true)])[:, None]
        found.append((jumps + gaussian_widths(experiment.smearing, jumps) * pulls).ravel())
    return np.append(energy_scale * np.concatenate(found), in_measured)


def window_rule(
    experiment: Experiment,
    top: float,
    corners: ArrayLike = (),
    *,
    pieces: int = 24,
    energy_scale: float = 1.0,
    edges: ArrayLike = (),
) -> tuple[Floats, Floats]:
    """Gauss nodes and weights for a signal from the threshold up to the measured energy `top`.

    `corners` are true energies at which the spectrum bends for reasons other than the detector.
    The rule is also cut at the measured energies `edges`.
    """
    if top <= experiment.q_min:
        return np.empty(0), np.empty(0)
    cuts = _measured_corners(
        experiment,
        top,
        np.asarray(corners, float),
        most=4 * pieces,
        pulls=np.array([-6.0, -2.0, 2.0, 6.0]),
        energy_scale=energy_scale,
    )
    return gauss_rule(_pieces(experiment.q_min, top, pieces, np.append(cuts, edges)), 4)


def measured_grid(experiment: Experiment, corners: Floats) -> Floats:
    """Increasing measured energies over the part of the window in which events can fall.

    On them the trapezoid rule integrates the signal and each background to about 1e-5: on a grid
    even in ln(Q − q_min) with step h, its relative error is h²/6 whatever the spectrum's scale.
    """
    low, high = experiment.q_min, experiment.q_max
    ends = [min(high, highest_measured(experiment.smearing, corners.max()))]
    ends += [background.upper_end(low, high) for background in experiment.background]
    ends = [end for end in ends if end > low] or [min(high, low + 1.0)]
    top, finest = max(ends), 1e-4 * (min(ends) - low)
    e_folds = math.log1p((top - low) / finest)
    steps = np.linspace(0, e_folds, round(_POINTS_PER_E_FOLD * e_folds))[1:-1]
    pulls = np.linspace(-6, 6, 121)
    points = [
        low + finest * np.expm1(steps),
        _measured_corners(experiment, top, corners, most=_MOST_ROWS, pulls=pulls),
    ]
    if isinstance(experiment.smearing, MatrixSmearing):  # the spectrum jumps at each edge
        points.append(experiment.smearing.measured_edges * (1 - 1e-9))
    for background in experiment.background:
        varied = background.varied(low, high) if background.variations else None
        if background.scale is None or varied:
            rows = varied.energies if varied else background.table(low, high).x
            points += [rows, np.nextafter(rows[[0, -1]], [-math.inf, math.inf])]
    return split_range(low, top, 1, np.concatenate(points))


def grid_for_table(experiment: Experiment, rows: Floats) -> Floats:
    """`measured_grid` for corners that may be the rows of a fine table.

    Close rows all look like jumps, each of which would get its own points across the resolution.
    """
    jumps = np.sort(jumps_among(rows))
    if experiment.smearing is None or len(jumps) <= _FEW_JUMPS:
        return measured_grid(experiment, rows)
    in_sigmas = np.cumsum(np.diff(jumps, prepend=0) / gaussian_widths(experiment.smearing, jumps))
    _, apart = np.unique(in_sigmas // 2, return_index=True)
    grid = measured_grid(experiment, np.union1d(around_steps(jumps[apart]), rows.max()))
    return np.union1d(grid, np.clip(rows, grid[0], grid[-1]))

"""Gauss–Legendre rules over pieces, for integrands that are smooth between known points."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arrays import Floats

_unit_rule = functools.cache(np.polynomial.legendre.leggauss)


def gauss_rule(edges: ArrayLike, order: int = 8) -> tuple[Floats, Floats]:
    """Nodes and weights, in increasing order, for the integral from the first edge to the last."""
    bounds = np.asarray(edges, dtype=np.float64)
    nodes, weights = _unit_rule(order)
    half_widths = np.diff(bounds)[:, None] / 2
    return (bounds[:-1, None] + half_widths * (nodes + 1)).ravel(), (half_widths * weights).ravel()


def split_range(low: float, high: float, pieces: int, breakpoints: ArrayLike = ()) -> Floats:
    """Edges of `pieces` even pieces, cut further at the breakpoints that lie inside."""
    points = np.asarray(breakpoints, dtype=np.float64)
    return np.union1d(np.linspace(low, high, pieces + 1), points[(points > low) & (points < high)])


def around_steps(places: ArrayLike) -> Floats:
    """A point just below and one just above each place, so that a grid resolves a step there."""
    return np.outer(np.asarray(places, float), [1 - 1e-9, 1 + 1e-9]).ravel()

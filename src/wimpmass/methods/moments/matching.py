"""Driving the compiled matching loops for one data set."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from wimpmass.inference.inversion import coordinates_at, mass_at
from wimpmass.inference.mass_test import MassTest
from wimpmass.inference.scanning import Segment, invert_scan, mass_axis
from wimpmass.methods.moments import workspace
from wimpmass.methods.moments.cost import MomentCost
from wimpmass.methods.moments.kernels.sums import build_prefix
from wimpmass.methods.moments.kernels.windows import (
    CONSISTENT,
    CONSISTENT_POINTS,
    Matching,
    consistent_deviate,
    consistent_estimate,
)


def start_matching(cost: MomentCost, mode: int) -> Matching:
    events = cost.events
    if workspace.varies_windows(mode):
        counts = np.diff(events.starts).tolist()
        events = workspace.new_events(events.energies, counts, cost.options, with_prefix=True)
        build_prefix(cost.detectors, events, cost.options.n_max)
    axis = mass_axis(cost.experiments, cost.mass_range)
    return workspace.new_matching(cost.detectors, events, cost.orders, cost.options, axis)


def describe_trace(trace: np.ndarray) -> list[dict[str, Any]]:
    """Each step's trial mass (None for the windows as given), fitted mass and least χ²."""
    keys = trace.dtype.names or ()
    return [
        {key: None if math.isnan(value) else value for key, value in zip(keys, step, strict=True)}
        for step in trace.tolist()
    ]


class ConsistentTest(MassTest):
    """Accepts a trial mass if the fit in the windows matched at that mass accepts it.

    At the true mass this is the test with known matching, so it covers as that does.
    `mass` is NaN if no trial mass leaves events in every detector.
    """

    def __init__(self, cost: MomentCost) -> None:
        self.mass_range = cost.mass_range
        self._scanned = start_matching(cost, CONSISTENT)
        estimate = consistent_estimate(self._scanned)
        self.mass = float(np.clip(mass_at(self._scanned.axis, estimate), *self.mass_range))
        self.trace = self._scanned.trace[:CONSISTENT_POINTS].copy()

    def _private_room(self) -> Matching:
        # The kernels write into their workspace, and threads may share a result.
        scanned = self._scanned
        orders, options = scanned.moments.orders, scanned.moments.options
        return workspace.new_matching(
            scanned.detectors, scanned.events, orders, options, scanned.axis
        )

    def deviate(self, mass: float) -> float:
        coordinate = float(coordinates_at(self._scanned.axis, mass))
        return consistent_deviate(self._private_room(), coordinate)

    def accepted(self, sigma: float) -> list[Segment]:
        room = self._private_room()
        return invert_scan(consistent_deviate, room, room.axis, self._scanned.outer, sigma)

"""Cold streams as a basis: every halo is a sum of them."""

from __future__ import annotations

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.model.sample import Sample
from wimpmass.physics.constants import SPEED_OF_LIGHT

_STREAMS = 300


def stream_matrix(sample: Sample, recoils: Floats, fastest: float) -> Floats:
    """By stream and bin, for a unit `rate_scale`; then its slope by each shape's parameter."""
    needed, of_eta, of_h = recoils
    speeds = np.quantile(needed, np.linspace(0, 1, _STREAMS))
    speeds = np.append(speeds, np.geomspace(speeds[-1], SPEED_OF_LIGHT, 12)[1:])
    speeds = np.unique(speeds.clip(1e-3, fastest))[:, None]
    # A node stands for the speeds halfway to its nearer neighbour.
    gaps = np.pad(np.abs(np.diff(needed)), 1, constant_values=np.inf)
    shares = np.clip(0.5 + (speeds - needed) / (np.minimum(gaps[1:], gaps[:-1]) + 1e-9), 0, 1)
    h = np.maximum(speeds**2 - needed**2, 0.0) / SPEED_OF_LIGHT**2
    rates = (of_eta * shares + of_h * h) / speeds
    owned = (sample.owners == d for d in range(len(sample.cuts)))
    return np.concatenate([rates[:, own] @ sample.signal[:, own] for own in owned], axis=2)

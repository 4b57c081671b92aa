"""The speeds that measured energies stand for, also where the speed falls with the energy."""

from __future__ import annotations

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.resolution import Resolution
from wimpmass.detector.smearing import migration
from wimpmass.physics.scattering import Scattering


def slowest_recoils(scattering: Scattering, mass: float) -> Floats:
    """A column of the energies that need the least speed: 0 unless there is a mass splitting."""
    # In two-body kinematics the softest and the hardest recoil have one product at any speed.
    reachable = 2 * scattering.speeds(np.ones(1), mass).max(axis=0) + 1
    softest, hardest = map(scattering.to_recoil, scattering.energies_at(reachable, mass))
    return scattering.to_visible(np.sqrt(softest * hardest))


def speed_ranges(
    scattering: Scattering, resolution: Resolution, lows: Floats, highs: Floats, mass: float
) -> Floats:
    """Each row's least and greatest speed for events between these energies, as two arrays.

    With a mass splitting the speed first falls with the energy, from no bound at zero. An event
    there is taken to be smeared down, since it would otherwise call for any speed.
    """
    turning = slowest_recoils(scattering, mass)
    if not turning.any():
        return np.array([scattering.speeds(lows, mass), scattering.speeds(highs, mass)])
    ends = np.array([np.where(lows > 0, lows, highs / 4), highs])[:, None]
    raised = np.clip(turning, ends, ends + migration(resolution, ends))
    recoils = np.stack([np.clip(turning, lows, highs), *raised], axis=1)
    rows = np.arange(len(turning))  # each has energies of its own
    speeds = scattering.speeds(recoils.ravel(), mass).reshape(-1, *recoils.shape)[rows, rows]
    return np.array([speeds.min(axis=1), speeds[:, 1:].max(axis=1)])

"""The region of mass and cross section for an assumed halo, with all else profiled.

The likelihood is cut into *slices* at some masses. Along each, the signed root t of its rise
is nearly linear in √σ, so a few profiles give the slice, and a few slices the surface.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.progress import reporting_progress
from wimpmass.inference.cross_section import Band, CrossSection
from wimpmass.inference.mass_test import REPORTED_SIGMAS, p_value_of
from wimpmass.inference.minos import ProfileTest
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.methods.likelihood.extended import ExtendedCost
from wimpmass.physics.scattering import DEFAULT_CROSS_SECTION

# The roots of the χ² with two degrees of freedom that has each level's p-value.
JOINT_LEVELS = {sigma: math.sqrt(-2 * math.log(p_value_of(sigma))) for sigma in REPORTED_SIGMAS}
_REACH = max(JOINT_LEVELS.values())
_ROOTS = np.linspace(-_REACH, _REACH, 81)
_STRIDE, _MOST_STEPS = 0.65, 40  # along a slice, in t
# Between slices: of ln m, of the mass's deviate, and of ln √σ.
_WIDEST, _MOST_RISE, _MOST_CLIMB = 0.6, 0.55, 0.2
_UNSEEN = 0.0  # ln √σ in cm, which stands for a mass that leaves no recoil
_BAND_POINTS = 81
_JUST_BEYOND = 1.001  # a ratio of masses


def fit_cross_section(cost: ExtendedCost, profile: ProfileTest) -> CrossSection:
    """From a cost whose signal has one component, and its profile over the mass."""
    surface, intervals, regions = _Surface(cost, profile), {}, {}
    for sigma, level in JOINT_LEVELS.items():
        regions[sigma] = surface.bands(level)
        bands, accepted = surface.bands(sigma), profile.accepted(sigma)
        # The cross section grows without bound toward either end of the masses. But a narrower
        # range than the usual one says that the mass lies within it.
        low, high = profile.mass_range
        is_open = not bands or (accepted[0][0] == 0 and low <= MASS_RANGE[0])
        is_open |= accepted[-1][1] == math.inf and high >= MASS_RANGE[1]
        intervals[sigma] = (
            min((float(band.lower.min()) for band in bands), default=0.0),
            math.inf if is_open else max(float(band.upper.max()) for band in bands),
        )
    best = cost.fitted(profile.mass, profile.nuisances).cross_section
    return CrossSection(best, intervals, regions)


class _Surface:
    """√σ as a function of the mass and of t."""

    def __init__(self, cost: ExtendedCost, profile: ProfileTest) -> None:
        from scipy.interpolate import PchipInterpolator

        self._profile = profile
        self._without_signal = cost.holding(0.0).profile(profile.mass)[0] - profile.minimum
        rows: dict[float, list[float]] = {}
        ends = [end for s in (1, 2, _REACH) for segment in profile.accepted(s) for end in segment]
        wanted = np.unique(np.log(np.clip([profile.mass, *ends], *profile.mass_range)))
        with reporting_progress("Cross section") as advance:
            while len(wanted):
                for log_mass in wanted.tolist():
                    rows[log_mass] = _row(cost, profile, math.exp(log_mass))
                    advance()
                rows = dict(sorted(rows.items()))
                wanted = _gaps(np.array(list(rows)), np.array(list(rows.values())))
        rows = {log_mass: row for log_mass, row in rows.items() if row[1] < _UNSEEN}
        self._rows = PchipInterpolator(list(rows), list(rows.values())) if len(rows) > 1 else None

    def bands(self, level: float) -> list[Band]:
        """Where −2 ln L lies within level² of its least."""
        bands = []
        for segment in self._profile.accepted(level):
            low, high = np.clip(segment, *self._profile.mass_range)
            if (seen := self._seen_part(segment, level)) is None:
                bands.append(_unbounded(low, high))
                continue
            parts, (first, last) = [seen], seen.mass[[0, -1]]
            if low < first / _JUST_BEYOND:
                parts.insert(0, _unbounded(low, first / _JUST_BEYOND))
            if high > last * _JUST_BEYOND:
                parts.append(_unbounded(last * _JUST_BEYOND, high))
            bands.append(Band(*map(np.concatenate, zip(*parts, strict=True))))
        return bands

    def _seen_part(self, segment: Segment, level: float) -> Band | None:
        """Over the masses of an accepted segment that leave a recoil, if there are any."""
        if self._rows is None:
            return None
        ends = np.clip(segment, *np.exp(self._rows.x[[0, -1]]))
        if ends[0] == ends[1]:
            return None
        masses = _spread(ends, _BAND_POINTS)
        rows = self._rows(np.log(masses))
        room = np.sqrt(np.maximum(level**2 - rows[:, 0] ** 2, 0.0))
        room[[0, -1]] *= ~np.isclose(ends, segment, rtol=1e-6)  # a closed end is a tip
        edges = [np.interp([-t, t], _ROOTS, row[2:]) for t, row in zip(room, rows, strict=True)]
        lower, upper = (np.transpose(edges) * np.exp(rows[:, 1])) ** 2
        return Band(masses, lower * (self._without_signal > level**2), upper)


def _unbounded(low: float, high: float) -> Band:
    """Accepted masses that leave no recoil are allowed at any cross section."""
    return Band(np.array([low, high]), np.zeros(2), np.full(2, math.inf))


def _row(cost: ExtendedCost, profile: ProfileTest, mass: float) -> list[float]:
    """The mass's own deviate, the logarithm of the slice's top, and the slice over its top."""
    if (roots := _slice(cost, mass)) is None:
        return [profile.deviate(mass), _UNSEEN, *0 * _ROOTS]
    return [profile.deviate(mass), math.log(roots[-1]), *roots / roots[-1]]


def _gaps(log_masses: Floats, rows: Floats) -> Floats:
    """Where further slices are needed: midway between those that differ much."""
    widths, (rises, climbs) = np.diff(log_masses), np.abs(np.diff(rows[:, :2], axis=0)).T
    # Toward the least mass that is seen, the cross section grows without bound.
    far_up = np.minimum(rows[1:, 1], rows[:-1, 1]) > rows[:, 1].min() + math.log(1e3)
    steep = (climbs > _MOST_CLIMB) & (widths > np.where(far_up, 0.2, 0.02))
    inside = np.minimum(abs(rows[1:, 0]), abs(rows[:-1, 0])) < _REACH - 0.01
    coarse = (widths > _WIDEST) | steep | (rises > _MOST_RISE) & (widths > 1e-3 * widths.sum())
    return np.asarray((log_masses[:-1] + widths / 2)[coarse & inside])


def _spread(ends: Segment | Floats, count: int) -> Floats:
    """Masses that crowd toward the ends, where a contour turns."""
    low, high = ends
    return np.asarray(low * (high / low) ** (np.sin(np.linspace(0, np.pi / 2, count)) ** 2))


def _slice(cost: ExtendedCost, mass: float) -> Floats | None:
    """√σ at each of `_ROOTS`; None if no recoil of this mass is seen."""
    from scipy.interpolate import PchipInterpolator

    least, nuisances = cost.profile(mass)
    if (events := cost.events_per_coefficient(mass, nuisances)) < 1e-40:
        return None
    model, unit = cost.fitted(mass, nuisances), DEFAULT_CROSS_SECTION / events
    best = math.sqrt(model.cross_section / unit)  # the root of a count, whose error is about ½
    points = {0.0: best}
    for side in (-1, 1):
        root, reached, step = best, 0.0, _STRIDE / 2
        starts = np.array([model.values[name] for name in cost.all_nuisances.names])
        for _ in range(_MOST_STEPS):
            if reached >= _REACH or (side < 0 and root == 0):
                break
            trial = max(root + side * step, 0.0)
            value, found = cost.holding(trial**2 / events).profile_from(mass, starts)
            gain = math.sqrt(max(value - least, 0.0)) - reached
            step = abs(trial - root) * float(np.clip(_STRIDE / max(gain, 1e-9), 0.5, 3))
            if gain < 2 * _STRIDE:
                root, starts = trial, found
                if gain > 1e-3:
                    reached += gain
                    points[side * reached] = root
    known, roots = np.array(sorted(points.items())).T
    along = PchipInterpolator(known, roots)(np.clip(_ROOTS, known[0], known[-1]))
    return np.asarray(along * math.sqrt(unit))

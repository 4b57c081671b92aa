"""The streams method's test: the tension G at a mass, and its p-value from toys."""

from __future__ import annotations

import hashlib
import math

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.inference.result import chi2_survival
from wimpmass.inference.stream_fits import StreamFits, StreamModel
from wimpmass.methods.streams.kernels import OwnHalos, Source, toy_tensions
from wimpmass.model.linear_fit import fit_linear
from wimpmass.model.sample import BINS, SPEED

_OWN_MASSES, _OWN_TRIALS = 13, 5
_ALIKE = 0.998  # Σ √(p q), above which two spectra p and q count as one
_TIE = 0.02  # of G; a few times the fits' tolerance
# With few events, toys of a fit have a G that is lower than the truth's, on average by up to 15% or
# 0.8, since the fit has followed some of the noise. So a toy may fall this far short of the data.
_SHORTFALL_SHARE, _LARGEST_SHORTFALL = 0.1, 0.5
_FORECAST_TOYS = 60
_ENOUGH = 0.1  # of the toys; once so many reach the data's G, p is known well enough


def own_matrices(streams: StreamModel) -> Floats:
    """By detector, its streams at all masses and values of a free parameter, padded with zeros.

    A lone element in elastic scattering has the same spectra at every mass, so that one will do.
    Otherwise a detector's own shape tells the mass, and G must keep that information.
    """
    model, basis = streams.model, streams.basis
    positions = np.linspace(streams.steps, 0, _OWN_MASSES)
    ranks = np.unique(np.linspace(0, streams.trials - 1, _OWN_TRIALS))
    points = [model.recoils_at(streams.mass_at(p), rank) for rank in ranks for p in positions]
    found = []
    for d in range(len(model.experiments)):
        kept, roots = [], np.empty((0, BINS))
        for recoils in points:
            matrix = basis.matrix(recoils, basis.speeds(recoils[SPEED], d))
            matrix = matrix[..., d * BINS : (d + 1) * BINS]
            totals = matrix[0].sum(axis=1)
            matrix = matrix[:, totals > 1e-200] / totals[totals > 1e-200, None]
            is_new = (np.sqrt(matrix[0]) @ roots.T).max(axis=1, initial=0.0) < _ALIKE
            kept.append(matrix[:, is_new])
            roots = np.vstack([roots, np.sqrt(kept[-1][0])])
        found.append(np.concatenate(kept, axis=1))
    most = max(1, *(matrix.shape[1] for matrix in found))
    return np.array([np.pad(m, ((0, 0), (0, most - m.shape[1]), (0, 0))) for m in found], order="C")


class Tension:
    """G and its p-value for one data set, from at most `toys` toys at each point.

    Attributes:
        own, own_deviances: each detector's fit with a halo of its own, and its Λ_d.
        toys_drawn, toys_failed: so far. A toy whose fit fails counts as reaching the data's G.
    """

    def __init__(self, fits: StreamFits, matrices: Floats, toys: int, seed: int) -> None:
        self.fits, self.toys, self._enough = fits, toys, max(round(_ENOUGH * toys), 10)
        # Each data set has its own toys, so that their noise averages out over a study.
        digest = hashlib.sha256(f"{seed} {fits.counts.round(6).tolist()}".encode()).digest()
        self._seed = int.from_bytes(digest[:7], "big")
        joint, alone = fits.problem(0.0, 0.0), []
        for d, matrix in enumerate(matrices):
            problem = joint._replace(matrix=matrix, first=d)
            alone.append(fit_linear(problem, np.zeros(matrix.shape[1]), joint.centres))
        self.own = OwnHalos(matrices, np.array([fit.strengths for fit in alone]))
        deviances = np.array([fit.deviance for fit in alone])
        fits.failures += int(np.isnan(deviances).sum())
        self.own_deviances = np.nan_to_num(deviances)
        self.toys_drawn = self.toys_failed = 0
        self._p_values: dict[tuple[float, float], float] = {}

    def value(self, position: float, rank: float) -> float:
        return self.fits.fit(position, rank).deviance - float(self.own_deviances.sum())

    def p_value(self, position: float, rank: float) -> float:
        if (position, rank) not in self._p_values:
            observed = self.value(position, rank)
            self._p_values[position, rank] = self._calibrate(position, rank, self.own, observed)
        return self._p_values[position, rank]

    def goodness_of_fit(self, position: float, rank: float) -> float:
        """The same for Λ itself, which also sees a spectrum that no halo could give."""
        none = OwnHalos(self.own.matrices[:0], self.own.strengths[:0])
        return self._calibrate(position, rank, none, self.fits.fit(position, rank).deviance)

    def median_p_value(self, position: float, rank: float) -> float:
        """For a forecast, whose data equal their expectation and so lack the noise's share of G.

        The toys' G is smoothed by a gamma distribution, so that p changes smoothly with the mass.
        """
        from scipy.stats import gamma

        found, systematic = (
            self._toys(position, rank, self.own, -math.inf),
            self.value(position, rank),
        )
        mean, variance = np.fmax([np.nanmean(found), np.nanvar(found)], [_TIE, _TIE**2])
        noise = gamma(mean**2 / variance, scale=variance / mean)
        return float(noise.sf(_level(noise.median() + systematic)))

    def _toys(self, position: float, rank: float, own: OwnHalos, level: float) -> Floats:
        problem, fit = self.fits.problem(position, rank), self.fits.fit(position, rank)
        source = Source(np.maximum(fit.signal + fit.backgrounds, 0.0), fit.shifts)
        enough = self._enough if level > -math.inf else _FORECAST_TOYS
        found = toy_tensions(
            problem, fit.strengths, own, source, self._seed, self.toys, level, enough
        )
        self.toys_drawn += len(found)
        self.toys_failed += int(np.isnan(found).sum())
        return found

    def _calibrate(self, position: float, rank: float, own: OwnHalos, observed: float) -> float:
        if observed == math.inf:  # the fit failed, so the mass is untested
            return 1.0
        # G is at most the deviance at the truth, whose χ² takes over where the toys run out.
        streams = self.fits.streams
        terms = streams.bins + len(streams.model.effects.widths)
        bound = float(chi2_survival(max(observed, 0.0), terms))
        if bound * self.toys < 0.01:
            return bound
        found = self._toys(position, rank, own, _level(observed))
        reached = int(np.count_nonzero(~(found < _level(observed))))
        if reached == self._enough:
            return reached / len(found)
        return (reached + 1) / (len(found) + 1) if reached else min(1 / (len(found) + 1), bound)


def _level(observed: float) -> float:
    """The G from which a toy counts as being in as much tension as the data."""
    return observed - min(max(_SHORTFALL_SHARE * observed, _TIE), _LARGEST_SHORTFALL)

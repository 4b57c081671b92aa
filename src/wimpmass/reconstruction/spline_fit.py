"""The Poisson fit of ρ σ_p η(v) to the bins of one or more detectors, at a given mass.

The logarithm of η is a natural cubic spline in v², straight beyond its ends. With two knots that is
the exponential in energy which Drees and Shan (2008, section 2.2) fit to each bin. More knots join
such pieces smoothly.
"""

from __future__ import annotations

import math

import numpy as np

from wimpmass._jit.matrices import STRIP
from wimpmass._jit.options import kernel
from wimpmass._util.arrays import Floats, Integers
from wimpmass._util.errors import InputError
from wimpmass.model.effects import ParameterEffects
from wimpmass.model.goodness import grouped_deviance
from wimpmass.model.log_linear_fit import LogLinearFit, LogLinearHalo, Scoring, fit_log_linear
from wimpmass.model.sample import Sample, bins_each
from wimpmass.reconstruction.cells import BinnedData

_SCORING = Scoring(tolerance=1e-6, stray=1e-100, most_steps=300, most_halvings=30, longest_step=3.0)
_LOOSE_TOLERANCE = 1e-2  # on the predicted fall of −2 ln L, where no step gains any more
# A very weak constraint on ln η's distance from one exponential. Where a background could explain
# all events, it keeps η from running to zero with no error.
_LARGEST_BOW = 10.0
# Of the logarithm, from its highest knot. They keep η and its square finite and above zero.
_LARGEST_FALL, _LARGEST_RISE = 200.0, 50.0
_LEAST_IN_A_GROUP = 10.0  # expected events, for the goodness of fit


class LogSpline:
    def __init__(self, knots: Floats) -> None:
        self.knots, self._x = knots, (knots / knots[-1]) ** 2
        # Each piece's cubic, as matrices on the knots' values. CubicSpline is slow to construct.
        values, widths = np.eye(len(knots)), np.diff(self._x)[:, None]
        chords, bends = np.diff(values, axis=0) / widths, np.zeros_like(values)
        overlaps = (values[:-1] + values[1:]).T * widths.T @ (values[:-1] + values[1:])
        system = (overlaps + np.diag(np.diag(overlaps)))[1:-1, 1:-1]
        bends[1:-1] = np.linalg.solve(system, 6 * np.diff(chords, axis=0))
        slopes = chords - widths * (2 * bends[:-1] + bends[1:]) / 6
        cubics = [values[:-1], slopes, bends[:-1] / 2, np.diff(bends, axis=0) / (6 * widths)]
        self._pieces = np.zeros((4, len(knots) + 1, len(knots)))
        self._pieces[:, 1:-1] = cubics
        self._pieces[:2, 0] = values[0], slopes[0]
        self._pieces[:2, -1] = values[-1], chords[-1] + widths[-1] * bends[-2] / 6

    def basis(self, speeds: Floats) -> Floats:
        """The matrix that takes the values at the knots to those at these speeds."""
        x = (speeds / self.knots[-1]) ** 2
        piece = np.searchsorted(self._x, x)
        along = (x - self._x[np.maximum(piece - 1, 0)])[:, None]
        constant, linear, square, cube = self._pieces.take(piece, axis=1)
        return np.asarray(constant + along * (linear + along * (square + along * cube)))

    def bows(self) -> Floats:
        """The matrix that gives each inner knot's height above the line through the end knots."""
        along = (self._x[1:-1] - self._x[0]) / (self._x[-1] - self._x[0])
        return np.column_stack([along - 1, np.eye(len(along)), -along])


class NotConverged(InputError):
    def __init__(self) -> None:
        super().__init__(
            "The events do not determine the speed distribution. Ask for fewer bins, or "
            "constrain the backgrounds."
        )


@kernel
def _fit_halo(sample: Sample, effects: ParameterEffects, halo: LogLinearHalo) -> LogLinearFit:
    return fit_log_linear(sample, effects, halo, _SCORING)


class SplineFit:
    """The best spline on these knots, with all nuisance parameters profiled.

    `earlier` is a fit whose shape to start from.

    Attributes:
        cost: −2 ln L, up to a constant.
        backgrounds: each detector's fitted events in each bin.
        sensitivity: how the spline's values follow each measurement, per standard deviation. The
            measurements are the bins' counts and then the constraints, and `standardised` are
            their fitted values in standard deviations. Further columns belong to the weak
            constraint on the spline.
    """

    def __init__(
        self, data: BinnedData, mass: float, knots: Floats, earlier: SplineFit | None = None
    ) -> None:
        self.data, self.detectors = data, data.detectors
        self.mass, self.spline = mass, LogSpline(knots)
        bows = self.spline.bows() / _LARGEST_BOW
        halo, unit = self._halo(bows, earlier)
        fit = _fit_halo(data.sample, data.effects, halo)
        if not fit.fall < _LOOSE_TOLERANCE:
            raise NotConverged
        self.cost, self.logarithms = fit.deviance, fit.parameters[: len(knots)] + math.log(unit)
        # A detector's row of the sample is filled up with bins of no width.
        first = bins_each(data.sample) * np.arange(len(self.detectors))
        own = [at + np.arange(len(d.counts)) for at, d in zip(first, self.detectors, strict=True)]
        self._expected = [fit.expected[bins] for bins in own]
        self.backgrounds = [fit.expected[bins] - fit.signal[bins] for bins in own]
        bins, widths = np.concatenate(own), data.effects.widths
        spreads, constrained = np.sqrt(fit.expected[bins] + _SCORING.stray), np.isfinite(widths)
        self._constrained = data.parameters[constrained]
        self._pulls = (fit.shifts / widths)[constrained]
        self.standardised = np.append(2 * spreads, self._pulls)
        rows = np.eye(len(fit.parameters))
        constraints = (rows[len(knots) :] / widths[:, None])[constrained]
        design = np.vstack(
            [(fit.slopes[:, bins] / spreads).T, constraints, bows @ rows[: len(knots)]]
        )
        self.sensitivity = _inverse_information(design)[: len(knots)] @ design.T

    def _halo(self, bows: Floats, earlier: SplineFit | None) -> tuple[LogLinearHalo, float]:
        """The spline for the fit, and the unit of its η, in which a flat one gives one event."""
        foldings = [detector.folding(self.mass) for detector in self.detectors]
        knots, bins = self.spline.knots, bins_each(self.data.sample)
        points = max(len(folding.speeds) for folding in foldings)
        unit = 1 / sum(float(folding.matrix[0].sum()) for folding in foldings)
        columns = STRIP * math.ceil(bins / STRIP)
        response = np.zeros((len(foldings[0].matrix), len(foldings), points, columns))
        speeds = np.full((len(foldings), points), knots[0])
        for d, (matrix, own_speeds, _) in enumerate(foldings):
            _, own_bins, own_points = matrix.shape
            response[:, d, :own_points, :own_bins] = unit * matrix.transpose(0, 2, 1)
            speeds[d, :own_points] = own_speeds
        reduced = knots / knots[-1]
        shape = -4 * reduced**2
        if earlier is not None:
            shape = earlier.spline.basis(reduced * earlier.spline.knots[-1]) @ earlier.logarithms
        basis = np.ascontiguousarray(self.spline.basis(speeds.ravel()).T)
        start, constant = shape - shape.max(), np.ones(len(knots))
        return LogLinearHalo(response, points, basis, start, constant, bows.T @ bows), unit

    def indices_of(self, alone: SplineFit) -> Integers:
        """Where the measurements of one detector's own fit stand among these."""
        ends = np.cumsum([0, *(len(detector.counts) for detector in self.detectors)])
        d = self.detectors.index(alone.detectors[0])
        shared = ends[-1] + np.searchsorted(self._constrained, alone._constrained)
        return np.append(np.arange(ends[d], ends[d + 1]), shared)

    def scaled_eta(self, speeds: Floats) -> tuple[Floats, Floats]:
        """ρ σ_p η at these speeds, and its derivatives by the spline's values."""
        basis, peak = self.spline.basis(speeds), self.logarithms.max()
        values = np.exp(
            np.clip(basis @ self.logarithms, peak - _LARGEST_FALL, peak + _LARGEST_RISE)
        )
        return values, values[:, None] * basis

    def chi2(self) -> tuple[float, int]:
        """The deviance in groups of bins with the constraints' χ², and its degrees of freedom."""
        chi2 = float(self._pulls @ self._pulls)
        ndof = len(self._pulls) - len(self.logarithms) - len(self.data.parameters)
        for detector, expected in zip(self.detectors, self._expected, strict=True):
            deviance, groups = grouped_deviance(detector.counts, expected, _LEAST_IN_A_GROUP)
            chi2, ndof = chi2 + deviance, ndof + groups
        return chi2, ndof


def _inverse_information(design: Floats) -> Floats:
    """(XᵀX)⁻¹, with a ridge that leaves an undetermined direction a huge but finite variance."""
    information = design.T @ design
    scales = np.sqrt(np.diag(information)) + 1e-100
    correlations = information / np.outer(scales, scales) + 1e-12 * np.eye(len(scales))
    return np.asarray(np.linalg.inv(correlations) / np.outer(scales, scales))

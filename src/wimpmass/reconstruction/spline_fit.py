"""The Poisson fit of ρ σ_p η(v) to the cells of one or more detectors, at a given mass."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import (
    BACKGROUND,
    EFFICIENCY_SHIFT,
    ENERGY_SCALE,
    EXPOSURE,
    LOG_RATE,
    Nuisances,
    free_rate,
)
from wimpmass.reconstruction.cells import Cells
from wimpmass.reconstruction.log_spline import LogSpline, exponential

_MOST_STEPS, _MOST_HALVINGS = 300, 30
_TOLERANCE, _LOOSE_TOLERANCE = 1e-6, 1e-2  # on the predicted fall of −2 ln L
_LONGEST_STEP = 3.0  # in a logarithm
# A very weak constraint on ln η's distance from one exponential. Where a background could explain
# all events, it keeps η from running to zero with no error.
_LARGEST_BOW = 10.0
_STEPS = {ENERGY_SCALE: (0.01, 0.0), EFFICIENCY_SHIFT: (0.0, 0.1)}  # for derivatives
_LEAST_EXPECTED_IN_CHI2 = 10.0


class NotConverged(InputError):
    def __init__(self) -> None:
        super().__init__(
            "The events do not determine the speed distribution. Ask for fewer bins, or "
            "constrain the backgrounds."
        )


class SplineFit:
    """The best spline on these knots, with all nuisance parameters profiled.

    A detector without an exposure has a free one, unless it is the first and none has any.
    `earlier` is a fit to start from; its spectra say what a change of energy scale or of an
    efficiency's shape does, so only with it are those left free.

    Attributes:
        cost: −2 ln L, up to a constant.
        sensitivity: how the spline's values follow each measurement, per standard deviation. The
            measurements are the cells' counts and then the constraints, and `standardised` are
            their fitted values in standard deviations. Further columns belong to the weak
            constraint on the spline.
    """

    def __init__(
        self,
        detectors: Sequence[Cells],
        mass: float,
        knots: Floats,
        earlier: SplineFit | None = None,
    ) -> None:
        self.detectors, self.mass, self.spline = detectors, mass, LogSpline(knots)
        self._foldings = [cells.folding(mass) for cells in detectors]
        self._bases = [self.spline.basis(folding.speeds) for folding in self._foldings]
        self._counts = np.concatenate([d.counts for d in detectors])
        self._nominal = np.concatenate([d.expected_backgrounds @ d.backgrounds for d in detectors])
        cell_owners = np.repeat(np.arange(len(detectors)), [len(d.counts) for d in detectors])
        self._nuisances = _nuisances([d.experiment for d in detectors], earlier is not None)
        # Each is fitted as an offset that adds a pattern to the cells, or to their log signal.
        self._patterns = np.vstack([self._pattern(d, earlier) for d in range(len(detectors))])
        self._additive = self._nuisances.is_kind(BACKGROUND)
        lowest = np.array([n.limits[0] - n.nominal for n in self._nuisances], float)
        self._floors = np.where(self._additive, lowest, -math.inf)
        constrained = np.flatnonzero(np.isfinite(self._nuisances.widths))
        inverse_widths = np.diag(1 / self._nuisances.widths)[constrained]
        self._constraints = np.hstack([np.zeros((len(constrained), len(knots))), inverse_widths])
        bows = self.spline.bows() / _LARGEST_BOW @ np.eye(len(knots), self._constraints.shape[1])
        self._penalties = np.vstack([self._constraints, bows])
        self._cell_owners = cell_owners
        self._constrained = [self._nuisances.names[index] for index in constrained]
        best, self.cost, self.expected, jacobian = self._maximise(self._start(earlier, cell_owners))
        self.logarithms, self._offsets = np.split(best, [len(knots)])
        self.standardised = np.append(2 * np.sqrt(self.expected), self._constraints @ best)
        design = self._design(self.expected, jacobian)
        self.sensitivity = _inverse_information(design)[: len(knots)] @ design.T

    def places_of(self, alone: SplineFit) -> np.ndarray:
        """Where the measurements of one detector's own fit stand among these."""
        cells = np.flatnonzero(self._cell_owners == self.detectors.index(alone.detectors[0]))
        shared = [len(self._counts) + self._constrained.index(name) for name in alone._constrained]
        return np.array([*cells, *shared])

    def scaled_eta(self, speeds: Floats) -> tuple[Floats, Floats]:
        """ρ σ_p η at these speeds, and its derivatives by the spline's values."""
        basis = self.spline.basis(speeds)
        values = exponential(basis, self.logarithms)
        return values, values[:, None] * basis

    def backgrounds(self) -> list[Floats]:
        """Each detector's fitted background counts."""
        counts = self._nuisances.expected + self._nuisances.slopes(BACKGROUND) @ self._offsets
        return [counts[self._nuisances.owners == d] for d in range(len(self.detectors))]

    def chi2(self) -> tuple[float, int]:
        """Pearson's χ² over groups of cells that expect enough events, and its ndof."""
        chi2 = float(np.sum(self.standardised[len(self._counts) :] ** 2))
        ndof = len(self._constraints) - len(self.logarithms) - len(self._offsets)
        for detector in range(len(self.detectors)):
            own = self._cell_owners == detector
            expected, counts = self.expected[own], self._counts[own]
            groups = max(1, min(int(expected.sum() / _LEAST_EXPECTED_IN_CHI2), 2 * len(counts)))
            shares = (expected.cumsum() - expected / 2) / expected.sum()
            group = np.unique(np.minimum(shares * groups // 1, groups - 1), return_inverse=True)[1]
            misfit, variance = np.bincount(group, counts - expected), np.bincount(group, expected)
            chi2, ndof = chi2 + float(misfit @ (misfit / variance)), ndof + len(variance)
        return chi2, ndof

    def _pattern(self, detector: int, earlier: SplineFit | None) -> Floats:
        cells, slopes = self.detectors[detector], self._nuisances.slopes
        pattern = cells.backgrounds.T @ slopes(BACKGROUND)[self._nuisances.owners == detector]
        pattern += slopes(EXPOSURE)[detector] + slopes(LOG_RATE)[detector]
        for kind, steps in _STEPS.items():
            if earlier is not None and (own := slopes(kind)[detector]).any():
                pattern += np.outer(earlier.signal_slopes(cells, *steps), own)
        return pattern

    def signal_slopes(self, cells: Cells, scale: float, shift: float) -> Floats:
        """The derivative of the logarithm of each cell's signal, by a step in one condition."""
        foldings = (cells.folding(self.mass, 1 + sign * scale, sign * shift) for sign in (1, -1))
        up, down = (matrix @ self.scaled_eta(speeds)[0] for matrix, speeds, _ in foldings)
        return np.asarray((up - down) / ((scale + shift) * (up + down) + 1e-300))

    def _start(self, earlier: SplineFit | None, cell_owners: np.ndarray) -> Floats:
        """The earlier shape, or a falling exponential, scaled to the detectors' counts."""
        reduced = self.spline.knots / self.spline.knots[-1]
        shape = -4 * reduced**2
        if earlier is not None:
            shape = earlier.spline.basis(reduced * earlier.spline.knots[-1]) @ earlier.logarithms
        offsets = np.zeros(len(self._nuisances))
        signal = np.bincount(cell_owners, self._signal(shape)[:, 0])
        counts = np.bincount(cell_owners, self._counts)
        excess = np.maximum(counts - np.bincount(cell_owners, self._nominal), 0.1 * counts + 0.1)
        free = {
            column: self._nuisances.owner(nuisance)
            for column, nuisance in enumerate(self._nuisances)
            if nuisance.kind == LOG_RATE
        }
        anchors = [detector for detector in range(len(signal)) if detector not in free.values()]
        level = math.log(excess[anchors].sum() / signal[anchors].sum())
        for column, detector in free.items():
            offsets[column] = math.log(excess[detector] / signal[detector]) - level
        for column, nuisance in enumerate(self._nuisances):
            if self._floors[column] == 0:  # a background that starts at zero could explain no event
                offsets[column] = min(1.0, nuisance.width)
        return np.append(shape + level, offsets)

    def _signal(self, logarithms: Floats) -> Floats:
        """Each cell's nominal signal in the first column, and then its derivatives."""
        blocks = []
        for folding, basis in zip(self._foldings, self._bases, strict=True):
            values = exponential(basis, logarithms)[:, None]
            blocks.append(folding.matrix @ np.hstack([values, values * basis]))
        return np.vstack(blocks)

    def _expect(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The events expected in each cell, and their derivatives by the parameters."""
        size = len(self.spline.knots)
        offsets, additive = parameters[size:], self._additive
        factors = np.exp(self._patterns @ (offsets * ~additive))
        signal = factors[:, None] * self._signal(parameters[:size])
        background = np.maximum(self._nominal + self._patterns @ (offsets * additive), 0.0)
        by_offsets = self._patterns * np.where(additive, 1.0, signal[:, :1])
        return signal[:, 0] + background + 1e-100, np.hstack([signal[:, 1:], by_offsets])

    def _design(self, expected: Floats, jacobian: Floats) -> Floats:
        return np.vstack([jacobian / np.sqrt(expected)[:, None], self._penalties])

    def _cost(self, parameters: Floats, expected: Floats) -> float:
        pulls = self._penalties @ parameters
        return float(2 * (expected.sum() - self._counts @ np.log(expected)) + pulls @ pulls)

    def _maximise(self, parameters: Floats) -> tuple[Floats, float, Floats, Floats]:
        """The best parameters, with their `_cost` and what they `_expect`.

        By Fisher scoring with step halving. A background stops at zero.
        """
        size = len(self.spline.knots)
        floors = np.append(np.full(size, -math.inf), self._floors)
        logarithmic = np.append(np.ones(size, bool), ~self._additive)
        expected, jacobian = self._expect(parameters)
        cost = self._cost(parameters, expected)
        for _ in range(_MOST_STEPS):
            design = self._design(expected, jacobian)
            misfit = (self._counts - expected) / np.sqrt(expected)
            gradient = np.append(misfit, -self._penalties @ parameters) @ design
            step = _scoring_step(design, gradient, parameters <= floors)
            if (fall := step @ gradient) < _TOLERANCE:
                break
            # Far below the peak a logarithm may move further: it changes few events there.
            depths = np.append(parameters[:size].max() - parameters[:size], 0 * parameters[size:])
            step /= max(1.0, (np.abs(step) / (_LONGEST_STEP + depths / 2))[logarithmic].max())
            for halvings in range(_MOST_HALVINGS):
                trial = np.maximum(parameters + step / 2**halvings, floors)
                reached = self._expect(trial)
                if (trial_cost := self._cost(trial, reached[0])) < cost:
                    break
            else:
                break
            parameters, cost, (expected, jacobian) = trial, trial_cost, reached
        if not fall < _LOOSE_TOLERANCE:
            raise NotConverged
        return parameters, cost, expected, jacobian


def _nuisances(experiments: Sequence[Experiment], with_shapes: bool) -> Nuisances:
    unknown = [d for d, experiment in enumerate(experiments) if experiment.exposure is None]
    declared = Nuisances(experiments)
    members = [
        n
        for n in declared
        if (n.kind not in _STEPS or with_shapes)
        and (n.kind != EXPOSURE or not set(n.slopes) <= set(unknown))
    ]
    free = unknown[1:] if len(unknown) == len(experiments) else unknown
    if not free and len(members) == len(declared):
        return declared
    return Nuisances(experiments, [*members, *(free_rate(str(d), d, 1) for d in free)])


def _scoring_step(design: Floats, gradient: Floats, at_floor: np.ndarray) -> Floats:
    """The Newton step in all parameters but those that it would push through their floor."""
    held = at_floor & (gradient <= 0)
    while True:
        step = np.zeros(len(gradient))
        step[~held] = _inverse_information(design[:, ~held]) @ gradient[~held]
        if not (blocked := at_floor & (step < 0)).any():
            return step
        held |= blocked


def _inverse_information(design: Floats) -> Floats:
    """(XᵀX)⁻¹, with a ridge that leaves an undetermined direction a huge but finite variance."""
    information = design.T @ design
    scales = np.sqrt(np.diag(information)) + 1e-100
    correlations = information / np.outer(scales, scales) + 1e-12 * np.eye(len(scales))
    return np.asarray(np.linalg.inv(correlations) / np.outer(scales, scales))

"""Detectors in bins, with what every limit needs of them: a signal, and fits that hold its size."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.experiment import Experiment, highest_energy
from wimpmass.detector.nuisances import ENERGY_SCALE, fitted_nuisances
from wimpmass.detector.response import Response
from wimpmass.inference.result import chi2_survival
from wimpmass.limits.kernels import held_deviance
from wimpmass.model.binned import BinnedModel
from wimpmass.model.goodness import grouped_deviance
from wimpmass.model.linear_fit import PoissonFit, Problem, fit_linear
from wimpmass.model.sample import BINS, bin_sample, fixed_cuts, sample_in
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import Wimp, rate_scale, second_integral

_LEAST_IN_A_GROUP = 5.0  # expected events
_HOLDING_EVENTS = 1e3  # for each event of the data
_USUAL_PULL = 1.5  # in σ, of an energy scale that dominates a limit
_WIDEST_SEARCH = 1e14  # as a factor on the first guess


class Searches:
    """Detectors in canonical order, with exposures.

    Their bins follow from their description alone, so that toys can share them, unless they are
    to `suit_events`.

    Attributes:
        edges: each detector's bins, without the empty ones that fill its row up to BINS.
        counts: the data, with BINS for each detector.
    """

    def __init__(
        self, experiments: Sequence[Experiment], interaction: Interaction, suit_events: bool = False
    ) -> None:
        self.experiments, self.interaction = experiments, interaction
        nuisances = fitted_nuisances(experiments, interaction, False)
        binned = BinnedModel(experiments, interaction, nuisances, highest_energy(experiments))
        tables, cell_counts = binned.tables, binned.cell_counts()
        if suit_events:
            sample = bin_sample(tables, cell_counts)
        else:
            sample = sample_in(tables, cell_counts, fixed_cuts(tables, BINS))
        self.binned, self.sample, self.counts = binned, sample, sample.counts
        self.effects = effects = binned.parameter_effects()
        self.nominal = np.zeros(len(effects.widths))
        self.edges = [e[np.unique(cuts)] for e, cuts in zip(binned.edges, sample.cuts, strict=True)]
        self._exposures = np.array([experiment.exposure for experiment in experiments])
        scales = nuisances.slopes(ENERGY_SCALE) * np.nan_to_num(effects.widths, posinf=0.0)
        self._scale_errors = np.linalg.norm(scales, axis=1)
        # The same with one more detector, on which nothing acts: see `holding`.
        self._wider_sample = sample._replace(backgrounds=_longer(sample.backgrounds, 1, BINS))
        self._wider_effects = effects._replace(
            exposures=_longer(effects.exposures, 0),
            log_rates=_longer(effects.log_rates, 0),
            shapes=_longer(effects.shapes, 1),
            acts=_longer(effects.acts, 0),
            is_unknown=_longer(effects.is_unknown, 0),
        )

    def recoils(self, mass: float) -> Floats:
        return self.binned.recoils(mass, self.interaction, self._exposures)

    def events_between(self, wimp: Wimp, edges: Sequence[Floats]) -> list[Floats]:
        """The signal between each detector's own edges.

        It comes from the response itself. The lattice is too coarse for a spectrum that ends just
        above a threshold, as a limit's lightest masses and slowest streams do.
        """
        return [
            exposure * _signal_between(response, wimp, own)
            for response, exposure, own in zip(
                self.binned.responses, self._exposures, edges, strict=True
            )
        ]

    def signal(self, wimp: Wimp) -> Floats:
        """The events in all bins, and then in rows their slope by each change of shape."""
        signal = np.zeros((len(self.sample.signal), len(self.experiments), BINS))
        if len(signal) > 1:
            speeds, of_eta, of_h = self.recoils(wimp.mass)
            weights = of_eta * wimp.halo.eta(speeds)
            if of_h.any():
                weights += of_h * second_integral(wimp.halo, speeds)
            weights *= rate_scale(wimp.mass, wimp.cross_section, wimp.halo.density)
            for d in range(len(self.experiments)):
                signal[:, d] = (weights * (self.sample.owners == d)) @ self.sample.signal
        for d, events in enumerate(self.events_between(wimp, self.edges)):
            if (on_lattice := signal[0, d].sum()) > 0:
                signal[1:, d] *= events.sum() / on_lattice
            signal[0, d, : len(events)] = events
            if self._scale_errors[d] and on_lattice > 0:
                signal[1, d] *= self._secant_over_tangent(d, wimp, events.sum(), signal[1, d].sum())
        return signal.reshape(len(signal), -1)

    def _secant_over_tangent(self, detector: int, wimp: Wimp, events: float, slope: float) -> float:
        """For the signal against the energy scale, which a limit pulls toward less signal.

        A light WIMP's signal falls about exponentially, and its tangent would reach zero too soon.
        """
        step = -math.copysign(_USUAL_PULL * self._scale_errors[detector], slope)
        if abs(slope * step) <= 0.05 * events:
            return 1.0
        pulled = Response(self.experiments[detector], self.interaction, 1 + step).total(wimp)
        return float((self._exposures[detector] * pulled - events) / (slope * step))

    def signal_spread(self, signal: Floats) -> float:
        """The relative σ of a `signal`'s total that the nuisance parameters cause."""
        effects, totals = self.effects, signal.reshape(len(signal), -1, BINS).sum(axis=2)
        slopes = totals[0] @ effects.exposures + np.einsum("kd,kdq->q", totals[1:], effects.shapes)
        return float(np.linalg.norm(slopes * np.nan_to_num(effects.widths, posinf=0.0))) / max(
            totals[0].sum(), 1e-300
        )

    def problem(self, matrix: Floats, counts: Floats, centres: Floats) -> Problem:
        return Problem(self.sample, self.effects, matrix, 0, counts, centres, 0.0)

    def holding(self, free: Problem, weights: Floats, value: float) -> Problem:
        """The problem with weights · strengths held at a value.

        A further detector measures that sum, with so many events that it can hardly move. The fit
        thus stays the one convex fit, and `held_deviance` takes out what movement is left.
        """
        matrix, counts = _longer(free.matrix, 2, BINS), _longer(free.counts, 0, BINS)
        if value > 0:
            counts[-1] = _HOLDING_EVENTS * (10 + free.counts.sum())
            matrix[0, :, -1] = counts[-1] * weights / value
        else:
            matrix[:, weights > 0] = 0.0
        wider = self._wider_sample, self._wider_effects
        return Problem(*wider, matrix, 0, counts, free.centres, 0.0)

    def goodness_of_fit(self, fit: PoissonFit) -> float:
        """A p-value from groups of bins. It errs on the high side: nothing counts as fitted."""
        chi2, ndof = float(np.sum((fit.shifts / self.effects.widths) ** 2)), 0
        rows = (one.reshape(-1, BINS) for one in (self.counts, fit.signal + fit.backgrounds))
        for is_unknown, counts, expected in zip(self.effects.is_unknown, *rows, strict=True):
            filled_up = np.maximum(expected, counts) if is_unknown else expected
            deviance, groups = grouped_deviance(counts, filled_up, _LEAST_IN_A_GROUP)
            chi2, ndof = chi2 + deviance, ndof + groups
        return float(chi2_survival(chi2, ndof)) if ndof else 1.0


def _longer(array: np.ndarray, axis: int, by: int = 1) -> np.ndarray:
    shape = [by if index == axis else size for index, size in enumerate(array.shape)]
    return np.ascontiguousarray(np.concatenate([array, np.zeros(shape, array.dtype)], axis=axis))


def _signal_between(response: Response, wimp: Wimp, edges: Floats) -> Floats:
    measured, widths = response.window_rule(wimp, edges)
    events = np.maximum(widths * response.densities(wimp, measured), 0.0)
    bins = np.searchsorted(edges[1:-1], measured)
    return np.bincount(bins, events, len(edges) - 1).astype(float)


def solve(problem: Problem, strengths: Floats, shifts: Floats) -> PoissonFit:
    """`fit_linear`, for a fit that must not fail."""
    fit = fit_linear(problem, strengths, shifts)
    if math.isnan(fit.deviance):
        raise InputError(
            "A fit did not converge. Check the backgrounds and the uncertainties, or try another "
            "mass."
        )
    return fit


def solve_held(problem: Problem, strengths: Floats, shifts: Floats) -> PoissonFit:
    """The same for a problem from `Searches.holding`, without its further detector."""
    fit = solve(problem, strengths, shifts)
    return fit._replace(
        deviance=held_deviance(problem, fit),
        signal=fit.signal[:-BINS],
        backgrounds=fit.backgrounds[:-BINS],
    )


def falling_root(function: Callable[[float], float], guess: float, factor: float = 1.5) -> float:
    """Where a function of a positive number falls through zero; 0 or infinity if it never does."""
    from scipy.optimize import brentq

    known: dict[float, float] = {}

    def at(logarithm: float) -> float:
        if logarithm not in known:
            known[logarithm] = function(guess * math.exp(logarithm))
        return known[logarithm]

    near, step = 0.0, math.log(factor) * (1 if at(0.0) > 0 else -1)
    while abs(near) < math.log(_WIDEST_SEARCH):
        if (at(near + step) > 0) != (step > 0):
            return guess * math.exp(brentq(at, near, near + step, xtol=1e-4))
        near, step = near + step, 1.5 * step
    return math.inf if step > 0 else 0.0

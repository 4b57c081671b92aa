"""What the counts say at one mass: of the nuisance parameters, the halo, and the fit's quality."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.experiment import unique_labels
from wimpmass.detector.nuisances import BACKGROUND, LOG_RATE
from wimpmass.detector.spectra import background_events
from wimpmass.inference.halo_panel import FittedBins, fitted_halo_panel
from wimpmass.inference.panels import (
    Panel,
    SpectraPanel,
    binned_spectrum,
    shown_edges,
)
from wimpmass.methods.score.kernels.projection import NUISANCE_MOVES, Linearised
from wimpmass.methods.score.kernels.speeds import SPEEDS
from wimpmass.methods.score.model import ScoredData, ScoreModel
from wimpmass.model.effects import linearised_backgrounds
from wimpmass.model.goodness import group_starts
from wimpmass.model.log_linear_fit import LogLinearFit
from wimpmass.model.sample import BINS

_LEAST_IN_A_GROUP = 8.0  # expected events, for Pearson's χ²
_WORSE_FIT = 9.0  # in −2 ln L, beyond one for each parameter that is held


def _factorised(counts: Linearised, *, at_fixed_mass: bool) -> tuple[Floats, Floats, Floats]:
    """The ways in which the counts can move, then Q and R⁻¹ of their least squares."""
    moves, scale = counts.moves.T, np.sqrt(counts.variances)[:, None]
    if not at_fixed_mass:  # a σ of 1 in the coordinate or the rank is as good as no constraint
        moves = np.hstack([moves, counts.directions.T])
    # QR keeps the precision that the normal equations would lose to the unconstrained columns.
    orthogonal, triangular = np.linalg.qr(np.vstack([moves / scale, np.eye(moves.shape[1])]))
    return moves, orthogonal[: len(scale)], np.linalg.inv(triangular)


def signal_variances(data: ScoredData, counts: Linearised) -> Floats:
    """Of each detector's signal events, with the halo as free as the test leaves it."""
    moves, _, inverse = _factorised(counts, at_fixed_mass=False)
    slopes = linearised_backgrounds(data.sample, data.model.effects, counts.pilot.shifts)[1]
    moves[:, NUISANCE_MOVES:][:, : len(slopes)] -= slopes.T * counts.spreads
    by_detector = moves.reshape(-1, BINS, moves.shape[1]).sum(axis=1)
    return np.asarray(((by_detector @ inverse) ** 2).sum(axis=1))


def nuisance_estimates(
    model: ScoreModel, counts: Linearised, *, at_fixed_mass: bool
) -> tuple[Floats, Floats]:
    """The parameters' values and covariance, with the halo as free as the test leaves it."""
    nuisances = model.binned.nuisances
    _, orthogonal, inverse = _factorised(counts, at_fixed_mass=at_fixed_mass)
    rows = inverse[NUISANCE_MOVES:][: len(nuisances)] * counts.spreads[:, None]
    shifts = rows @ (orthogonal.T @ (counts.residuals / np.sqrt(counts.variances)))
    shifts += np.where(np.isinf(nuisances.widths), counts.pilot.shifts, 0.0)
    return nuisances.nominal + shifts, rows @ rows.T


class FallingHalo(NamedTuple):
    """The best η that never rises, with the counts that it gives each bin and Pearson's χ².

    Only sums of `signal` over groups of bins are fitted. Within a group, the linear moves of the
    mass and the nuisance parameters may leave large counts of both signs, which cancel.
    """

    eta: Floats
    signal: Floats
    backgrounds: Floats
    shifts: Floats  # of the parameters from their nominal values
    chi2: float
    ndof: int
    pilot: LogLinearFit  # about which it is linear


def fit_falling_halo(data: ScoredData, counts: Linearised, outward: Sequence[int]) -> FallingHalo:
    """Least squares over non-negative steps of η, with all else linear about the pilot.

    The degrees of freedom are the groups of bins less the steps and parameters in use (Cox and
    Shi, Review of Economic Studies 90, 201). `outward` is ±1 for a parameter of interest that lies
    at its upper or lower limit, and so cannot move that way.
    """
    from scipy.optimize import nnls

    sample, effects, pilot = data.sample, data.model.effects, counts.pilot
    is_background = data.model.binned.nuisances.is_kind(BACKGROUND)
    steps = np.cumsum(counts.response, axis=1) * np.repeat(pilot.factors, BINS)[:, None]
    # Backgrounds count up from their floors, and the others both ways from the pilot's values.
    terms = len(pilot.parameters) - len(effects.widths)
    at_pilot = pilot.shifts
    origin = np.where(is_background, effects.floors, at_pilot)
    unit = np.eye(len(origin))
    shifts = np.hstack([unit, -unit[:, ~is_background]])
    directions = [
        way * d
        for d, limit in zip(counts.directions, outward, strict=True)
        for way in (1, -1)
        if way != limit
    ]
    columns = np.hstack([steps, counts.slopes.T @ shifts, np.transpose(directions)])
    backgrounds, background_slopes = linearised_backgrounds(sample, effects, at_pilot)
    least = backgrounds + (origin - at_pilot) @ background_slopes
    least += at_pilot @ (counts.slopes - pilot.slopes[terms:])  # the pilot holds the signal's shape
    constrained = np.isfinite(effects.widths)
    constraints = (
        np.pad(shifts, ((0, 0), (SPEEDS, len(directions))))[constrained]
        / effects.widths[constrained, None]
    )
    groups, expected = _groups(pilot.expected, _LEAST_IN_A_GROUP), pilot.expected
    for _ in range(3):  # the variances follow the fit
        rows = groups / np.sqrt(groups @ np.maximum(expected, 0) + 0.5)[:, None]
        design = np.vstack([rows @ columns, constraints])
        target = np.append(rows @ (sample.counts - least), -(origin / effects.widths)[constrained])
        norms = np.linalg.norm(design, axis=0)
        norms = np.where(norms > 1e-100, norms, np.inf)
        amounts, distance = nnls(design / norms, target, maxiter=100 * len(norms))
        amounts /= norms
        expected = least + columns @ amounts
    moved = origin + shifts @ amounts[SPEEDS:][: shifts.shape[1]]
    backgrounds += (moved - at_pilot) @ background_slopes
    eta = np.cumsum(amounts[:SPEEDS][::-1])[::-1]
    ndof = len(target) - int(np.count_nonzero(amounts))
    return FallingHalo(eta, expected - backgrounds, backgrounds, moved, distance**2, ndof, pilot)


def _groups(expected: Floats, least: float) -> Floats:
    """A matrix that sums each detector's bins in groups that expect this many events."""
    starts = [
        d * BINS + group_starts(own, least) for d, own in enumerate(expected.reshape(-1, BINS))
    ]
    return np.add.reduceat(np.eye(len(expected)), np.concatenate(starts))


def bin_edges(data: ScoredData) -> Floats:
    """Each detector's edges in keV, in rows."""
    return np.take_along_axis(data.model.binned.tables.edges, data.sample.cuts, axis=1)


def _joined(events: Floats, own_edges: Floats, edges: Floats) -> Floats:
    """Sums along the last axis, from its own bins to wider ones."""
    places = np.searchsorted(own_edges, edges)
    return np.add.reduceat(events[..., : places[-1]], places[:-1], axis=-1)


class ShownModel(NamedTuple):
    """The fit whose spectra and events a result reports.

    Attributes:
        signal, shifts: the events in each bin, and the parameters less their nominal values.
        deviance: of the counts alone.
        is_stepped: whether its halo is the falling one, and not the pilot's.
    """

    signal: Floats
    shifts: Floats
    deviance: float
    is_stepped: bool

    @classmethod
    def of(cls, data: ScoredData, fit: FallingHalo | LogLinearFit) -> ShownModel:
        from scipy.special import kl_div

        signal = np.maximum(fit.signal, 0.0)
        expected = signal + fit.backgrounds if isinstance(fit, FallingHalo) else fit.expected
        deviance = 2 * kl_div(data.sample.counts, np.maximum(expected, 1e-3)).sum()
        return cls(signal, fit.shifts, float(deviance), isinstance(fit, FallingHalo))

    @property
    def signal_events(self) -> Floats:
        """In each detector."""
        return np.asarray(self.signal.reshape(-1, BINS).sum(axis=1))


def shown_model(data: ScoredData, fit: FallingHalo) -> ShownModel:
    """The pilot, or the falling halo if it wins by AIC.

    The pilot cannot follow a stream. The falling halo is loose within its groups of bins, and
    without a signal far from linear, so it would often show residuals that are not there.
    """
    smooth, stepped = ShownModel.of(data, fit.pilot), ShownModel.of(data, fit)
    steps = np.count_nonzero(np.diff(fit.eta, append=0))
    return stepped if stepped.deviance + 2 * steps < smooth.deviance else smooth


def refitted_at(
    data: ScoredData, shown: ShownModel, shifts: Floats, coordinate: float, rank: float
) -> ShownModel | None:
    """The same kind of halo with the parameters held; None if it cannot follow the data then.

    The score's estimates leave the halo so free that no falling one may go with them.
    """
    sample, effects, model = data.sample, data.model.effects, copy.copy(data.model)
    is_rate = model.binned.nuisances.is_kind(LOG_RATE)  # these stay free, like the halo
    signal, backgrounds = sample.signal.copy(), np.zeros_like(sample.backgrounds)
    for slope, changes in zip(sample.signal[1:], effects.shapes @ shifts, strict=True):
        signal[0] += changes[sample.owners, None] * slope
    signal[0] = np.maximum(signal[0], 0.0) * (1 + effects.exposures @ shifts)[sample.owners, None]
    backgrounds[0] = linearised_backgrounds(sample, effects, shifts)[0]
    model.effects = effects._replace(
        **{key: 0 * getattr(effects, key) for key in ("exposures", "shapes", "moving")},
        widths=np.where(is_rate, np.inf, 1.0),
    )
    held = data.with_counts(sample.counts)
    held.model, held.sample = model, sample._replace(signal=signal, backgrounds=backgrounds)
    counts = held.linearised(coordinate, rank)
    outward = [0] * len(counts.directions)
    found = ShownModel.of(
        held, fit_falling_halo(held, counts, outward) if shown.is_stepped else counts.pilot
    )
    is_good = found.deviance < shown.deviance + len(shifts) + _WORSE_FIT
    return found._replace(shifts=shifts) if is_good else None


def fitted_spectra(data: ScoredData, shown: ShownModel) -> Panel:
    """The data and a fit's components, in bins that join the method's own."""
    binned, nuisances, spectra = data.model.binned, data.model.binned.nuisances, []
    events, shifts = shown.signal, shown.shifts
    states = nuisances.states(nuisances.nominal + np.maximum(shifts, data.model.effects.floors))
    own_edges, signals = bin_edges(data), np.maximum(events, 0.0).reshape(-1, BINS)
    for d, label in enumerate(unique_labels(binned.experiments)):
        edges = shown_edges(binned.experiments[d], np.unique(own_edges[d]))
        signal = _joined(signals[d], own_edges[d], edges)
        backgrounds = background_events(binned.experiments[d], edges, states[d])
        spectra.append(binned_spectrum(label, binned.experiments[d], edges, signal, backgrounds))
    return SpectraPanel.of(spectra)


def halo_panel(data: ScoredData, counts: Linearised, fit: FallingHalo, mass: float) -> Panel:
    """The pilot's η, and each detector's own."""
    pilot = counts.pilot
    by_knot = counts.response * pilot.eta
    speeds = by_knot @ counts.speeds / (by_knot.sum(axis=1) + 1e-300)
    columns = [
        one.reshape(-1, BINS) for one in (data.sample.counts, pilot.signal, fit.backgrounds, speeds)
    ]
    detectors = map(FittedBins, unique_labels(data.model.experiments), *columns)

    def eta(speeds: Floats) -> Floats:
        return np.asarray(np.exp(np.interp(speeds, counts.speeds, np.log(pilot.eta))))

    return fitted_halo_panel(mass, list(detectors), eta, "smooth fit")


def unexplained_events(data: ScoredData, counts: Linearised) -> Iterator[str]:
    """Warnings of events in bins that neither a WIMP of any speed nor a background can fill."""
    possible = counts.response.sum(axis=1) + np.abs(data.sample.backgrounds).sum(axis=0) > 0
    possible |= counts.pilot.expected > 0
    stray = (data.sample.counts * ~possible).reshape(-1, BINS)
    labels = unique_labels(data.model.experiments)
    for label, edges, events in zip(labels, bin_edges(data), stray, strict=True):
        if events.any():
            yield (
                f"{label}: the model cannot explain {events.sum():.0f} of the events, the first "
                f"above {edges[np.flatnonzero(events)[0]]:.4g} keV: it has neither signal nor "
                "background there. Check the efficiency, the backgrounds and the window."
            )

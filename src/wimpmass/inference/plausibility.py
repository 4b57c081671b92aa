"""Warnings about inputs that fit well and still cannot be right."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.data import Bins
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.response import scattering_in
from wimpmass.detector.spectra import background_shares
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION

# In km/s. A factor of 1000 in energy is one of 32 in speed, which takes any halo out of this range.
_ABSURDLY_SLOW, _ABSURDLY_FAST = 60.0, 1500.0
_TAIL_EVENTS, _MOST_STRAYS = 20, 2
_MANY_MISSED = 10
_STRAY_GAP = 5.0  # in mean gaps; by chance in 1% of exponential tails


def repeated_detector_warnings(experiments: Sequence[Experiment]) -> Iterator[str]:
    labelled = zip(unique_labels(experiments), experiments, strict=True)
    for (label, one), (other_label, other) in itertools.combinations(labelled, 2):
        if _share_their_data(one, other):
            yield (
                f"{label} and {other_label} hold the same events. Counted twice, they make the "
                "interval too narrow. List each detector once, and check the files' names."
            )


def _share_their_data(one: Experiment, other: Experiment) -> bool:
    first, second = one.data, other.data
    if isinstance(first, Bins) and isinstance(second, Bins):
        is_observed = first.counts.sum() > 1 and not (first.counts % 1).any()
        same_edges = np.array_equal(first.edges, second.edges)
        return bool(is_observed and same_edges and np.array_equal(first.counts, second.counts))
    if not (_has_observed_events(one) and _has_observed_events(other)):
        return False
    low, high = max(one.q_min, other.q_min), min(one.q_max, other.q_max)
    ours, theirs = (
        events[events.searchsorted(low) : events.searchsorted(high, "right")]
        for events in (one.events, other.events)
    )
    # One rounded energy can coincide by chance.
    return len(ours) > 1 and np.array_equal(ours, theirs)


def _has_observed_events(experiment: Experiment) -> bool:
    weights = getattr(experiment.data, "weights", None)
    return weights is not None and not np.ndim(weights) and weights == 1


def speed_warnings(
    experiments: Sequence[Experiment], mass: float, interaction: Interaction = DEFAULT_INTERACTION
) -> Iterator[str]:
    """Warnings where a detector's energies need speeds that no halo has, as in a wrong unit."""
    for label, experiment in zip(unique_labels(experiments), experiments, strict=True):
        energies = _typical_and_highest_energy(experiment)
        if energies is None:
            continue
        scattering = scattering_in(experiment, interaction)
        at_fit = scattering.speeds(energies, mass)
        least, most = at_fit[:, 0].min(), at_fit.max()
        if least > _ABSURDLY_FAST:
            least = min(least, scattering.speeds(energies[:1], 1e8).min())
        if least > _ABSURDLY_FAST:
            yield (
                f"{label}: half of the events need speeds above {least:.0f} km/s at any mass, "
                "which is absurd. Are the energies and the window in keV, and not in eV?"
            )
        elif most < _ABSURDLY_SLOW:
            yield (
                f"{label}: at {mass:.3g} GeV no event needs a speed above {most:.0f} km/s, "
                "which is absurd. Are the energies and the window in keV, and not in MeV?"
            )


def typical_speeds(
    experiment: Experiment, interaction: Interaction, light: float, heavy: float
) -> tuple[float, float]:
    """The least speeds for its median event at a light mass, and its hardest at a heavy one."""
    energies = _typical_and_highest_energy(experiment, fewest=1)
    if energies is None:
        return 0.0, 0.0
    speeds = functools.partial(scattering_in(experiment, interaction).speeds, energies)
    return float(speeds(light)[:, 0].min()), float(speeds(heavy)[:, 1].min())


def wide_resolution_warnings(experiment: Experiment) -> Iterator[str]:
    """A σ in keV that exceeds the energies themselves was probably meant in per cent."""
    width = experiment.resolution
    if isinstance(width, float) and width > experiment.q_min:
        energies = _typical_and_highest_energy(experiment)
        if energies is not None and width > energies[0] / 2:
            yield (
                f"Its resolution is σ = {width:g} {experiment.energy_unit}, which is more than its "
                f"threshold and than half of a typical event's energy. If {width:g}% is meant, "
                f"give ResolutionModel(linear={width / 100:g}), or that key in a file."
            )


def missed_window_warnings(experiments: Sequence[Experiment]) -> Iterator[str]:
    for label, experiment in zip(unique_labels(experiments), experiments, strict=True):
        if (given := len(experiment.energies)) >= _MANY_MISSED and not experiment.data.total:
            yield (
                f"{label}: none of its {given} events lies in its window, so it counts as a null "
                "result. Check the window and the unit. If that is meant, give it no events."
            )


def _typical_and_highest_energy(experiment: Experiment, fewest: int = 5) -> Floats | None:
    data = experiment.data
    if isinstance(data, Bins):
        if not data.counts.any():
            return None
        median_bin = np.searchsorted(np.cumsum(data.counts), data.counts.sum() / 2)
        return data.edges[[median_bin, np.flatnonzero(data.counts)[-1] + 1]]
    events = experiment.events
    # A handful of events may all be soft by chance.
    return events[[len(events) // 2, -1]] if len(events) >= fewest else None


def stray_event_warnings(experiment: Experiment) -> Iterator[str]:
    """Name the hardest events if a gap far wider than the tail's own spacing cuts them off.

    Under an exponential tail, the gap below the k-th hardest event times k has the same mean for
    every k. A WIMP's tail falls faster than that.
    """
    events = experiment.events[-_TAIL_EVENTS - _MOST_STRAYS - 1 :]
    gaps = (events[1:] - events[:-1])[::-1] * np.arange(1, max(len(events), 1))
    for count in range(1, _MOST_STRAYS + 1):
        below = gaps[count:]
        if len(below) < _TAIL_EVENTS / 2:
            return
        if not gaps[count - 1] > _STRAY_GAP * count * below.sum() / len(below) > 0:
            continue
        edges = np.array([(events[-count - 1] + events[-count]) / 2, experiment.q_max])
        shares = background_shares(experiment, edges)[:, 0]
        if shares @ [b.expected + min(b.uncertainty, 1e3) for b in experiment.background] < 0.05:
            yield (
                f"The {'event' if count == 1 else 'events'} at "
                f"{', '.join(f'{e:.4g}' for e in events[-count:])} {experiment.energy_unit} "
                f"{'lies' if count == 1 else 'lie'} far above the next, at {events[-count - 1]:.4g}"
                f" {experiment.energy_unit}. A stray event can move the mass: compare with a fit "
                "that has a lower q_max or a small background."
            )

"""A clean quenched detector in recoil energy, where the exact methods can fit it."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass.detector.data import Events
from wimpmass.detector.efficiency import efficiency_values, for_element
from wimpmass.detector.experiment import Experiment


def in_recoil_energy(experiment: Experiment) -> Experiment:
    """The same detector without its quenching if that loses nothing, and else as it is."""
    if experiment.quenching is None or experiment.complications:
        return experiment
    ((element, energy_map),) = experiment.energy_maps.items()
    # All at once, so that an event on an edge of the window stays on it.
    recoils = energy_map.recoils(
        np.append([experiment.q_min, experiment.q_max], experiment.energies)
    )
    low, high, given = max(recoils[0], energy_map.cutoff), recoils[1], experiment.observed
    efficiency: Any = for_element(experiment.measured_efficiency, element)
    if callable(efficiency):
        efficiency = functools.partial(_at_visible_energy, efficiency, energy_map.visible)
    note = (
        f"Its energies were converted from keVee to recoil energy, so its window of "
        f"{experiment.q_min:g}–{experiment.q_max:g} keVee is shown as {low:.3g}–{high:.3g} keV."
    )
    return experiment.replace(
        energies=Events(recoils[2:], given.weights) if isinstance(given, Events) else recoils[2:],
        q_min=low,
        q_max=high,
        quenching=None,
        measured_efficiency=None if experiment.measured_efficiency is None else efficiency,
        background=None,
        notes=[*experiment.notes, note],
    )


def _at_visible_energy(efficiency: Any, visible: Any, recoils: Floats) -> Floats:
    return efficiency_values(efficiency, "", visible(recoils))


def as_measured(converted: Experiment, original: Experiment) -> Experiment:
    """The original detector with the events of its form in recoil energy."""
    if converted.quenching is not None or original.quenching is None:
        return converted
    (energy_map,) = original.energy_maps.values()
    visible = energy_map.visible(converted.energies)
    return original.replace(energies=np.clip(visible, original.q_min, original.q_max))

"""What every method checks about its detectors, and the warnings that all of them give."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from wimpmass._util.errors import InputError
from wimpmass.detector.data import Bins
from wimpmass.detector.efficiency import for_element
from wimpmass.detector.experiment import Experiment, has_exposures, unique_labels
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.response import Response, scattering_in
from wimpmass.detector.response_matrix import MatrixSmearing
from wimpmass.detector.uncertainties import total_width
from wimpmass.inference.plausibility import (
    repeated_detector_warnings,
    stray_event_warnings,
    wide_resolution_warnings,
)
from wimpmass.physics.curves import Curve
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION

SHAPES_ALONE = (
    "Not every detector has an exposure, so the fit uses the shapes of the spectra alone. "
    "Exposures would narrow the interval."
)
FEW_EVENTS = 10
_SECOND_ORDER = 0.1  # N σ⁴, up to which toys cover
_GAP_NEIGHBOURS = 20
_GAP_IN_SPACINGS = 12  # by chance about once in 10⁴ samples


def as_experiments(experiments: Iterable[Experiment]) -> tuple[Experiment, ...]:
    given = tuple(experiments) if isinstance(experiments, Iterable) else (experiments,)
    for experiment in given:
        if not isinstance(experiment, Experiment):
            raise InputError(
                f"Expected a list of Experiment objects, but found {experiment!r:.60}."
            )
    if not given:
        raise InputError("No experiment was given.")
    return given


def canonical_order(experiments: Sequence[Experiment]) -> list[int]:
    """Indices from the lightest target to the heaviest, so that the given order changes nothing."""

    def key(index: int) -> tuple[object, ...]:
        e = experiments[index]
        heaviest = max(nucleus.mass for nucleus in e.target.nuclei)
        mass = heaviest if e.target.is_compound else e.target.nucleus.mass
        return (
            mass,
            e.name,
            e.q_min,
            e.q_max,
            e.exposure or 0.0,
            e.data.energies[:8].tolist(),
            e.data.digest if isinstance(e.data, Bins) else "",
        )

    return sorted(range(len(experiments)), key=key)


def has_two_targets(experiments: Sequence[Experiment]) -> bool:
    """Whether the mass can be fitted for any halo."""
    return len({experiment.target.nuclei for experiment in experiments}) > 1


def require_two_targets(experiments: Sequence[Experiment]) -> None:
    if len(experiments) < 2:
        raise InputError(
            "One experiment cannot give the mass without assuming a halo. "
            "Give at least two experiments, with different targets."
        )
    if not has_two_targets(experiments):
        raise InputError(
            f"All experiments have the same nucleus, {experiments[0].target.name}, and so agree "
            "at every mass. Add one with a different target."
        )


def require_ideal(experiments: Sequence[Experiment], method: str) -> None:
    """Refuse a background, a resolution or a compound, which `method` would ignore."""
    for experiment in experiments:
        if experiment.complications:
            raise InputError(
                f"{experiment.name} has {' and '.join(experiment.complications)}, which the "
                f'{method} method cannot describe. Use method="score" or "auto".'
            )
        assert not experiment.energy_maps, "costs take their detectors in recoil energy"


def no_events_error(experiment: Experiment) -> InputError:
    window = f"{experiment.q_min:g}–{experiment.q_max:g} {experiment.energy_unit}"
    energies = experiment.energies
    remedy = (
        f"Its energies run from {energies.min():g} to {energies.max():g} "
        f"{experiment.energy_unit}: check the window and the unit."
        if len(energies)
        else 'If it really saw none, use method="streams".'
    )
    return InputError(f"{experiment.name} has no events in the window of {window}. {remedy}")


def input_warnings(
    experiments: Sequence[Experiment], interaction: Interaction = DEFAULT_INTERACTION
) -> list[str]:
    """Warnings that hold whatever the method."""
    warnings = [
        f"{label}: {warning}"
        for label, experiment in zip(unique_labels(experiments), experiments, strict=True)
        for warning in dict.fromkeys(_detector_warnings(experiment, interaction))
    ]
    warnings += repeated_detector_warnings(experiments)
    return warnings if has_exposures(experiments) else [*warnings, SHAPES_ALONE]


def _detector_warnings(experiment: Experiment, interaction: Interaction) -> Iterator[str]:
    yield from experiment.notes
    events, q_min, q_max = experiment.events, experiment.q_min, experiment.q_max
    unit = experiment.energy_unit
    if len(events) < len(experiment.energies):
        yield (
            f"Of {len(experiment.energies)} events, {experiment.events_below} lie below "
            f"{q_min:g} {unit} and {experiment.events_above} above {q_max:g} {unit}; they are "
            "not used."
        )
    if isinstance(given := experiment.observed, Bins) and (
        cut := given.total - experiment.data.total
    ):
        yield f"Of {given.total:g} events, {cut:g} lie outside the window; they are not used."
    if experiment.data.total < FEW_EVENTS:
        yield f"Few events in the window: only {experiment.data.total:g}."
    yield from stray_event_warnings(experiment)
    yield from wide_resolution_warnings(experiment)
    if len(events) > 1 and events[0] == events[-1]:
        yield f"All events have the same energy, {events[0]:g} {unit}. Check the column."
    elif _has_gap_above_threshold(experiment) and not _starts_above_zero(experiment, interaction):
        yield (
            f"There is a gap between q_min = {q_min:g} {unit} and the first event at "
            f"{events[0]:.4g} {unit}. If the real threshold is higher, the mass is biased."
        )
    yield from short_table_warnings(experiment)


def short_table_warnings(experiment: Experiment) -> Iterator[str]:
    """Where a response matrix or an efficiency falls short of the window."""
    if isinstance(experiment.smearing, MatrixSmearing):
        yield from experiment.smearing.warnings(experiment.q_min, experiment.q_max)
    yield from short_efficiency_warnings(experiment)


def short_efficiency_warnings(experiment: Experiment) -> Iterator[str]:
    """For tables that end inside the window, as one in a wrong unit does."""
    window = np.array([experiment.q_min, experiment.q_max])
    for element in experiment.target.elements:
        recoils = (
            experiment.energy_maps[element].recoils(window) if experiment.energy_maps else window
        )
        for efficiency, (low, high), unit in (
            (experiment.efficiency, recoils, "keV"),
            (experiment.measured_efficiency, window, experiment.energy_unit),
        ):
            table = for_element(efficiency, element)
            if isinstance(table, Curve) and (
                (table.x[0] > low and table.y[0]) or (table.x[-1] < high and table.y[-1])
            ):
                yield (
                    f"An efficiency table covers {table.x[0]:g}–{table.x[-1]:g} {unit}, less than "
                    f"the window of {low:.4g}–{high:.4g} {unit}. Its end values are kept beyond."
                )


def _starts_above_zero(experiment: Experiment, interaction: Interaction) -> bool:
    """Whether the softest recoils need the higher speeds, as they do with a mass splitting."""
    if interaction.is_free and interaction.free_name == "splitting":
        return True
    speeds = scattering_in(experiment, interaction.at()).speeds(np.array([1e-6, 1e-3]), 50.0)
    return bool((speeds[:, 0] > speeds[:, 1]).any())


def _has_gap_above_threshold(experiment: Experiment) -> bool:
    events = experiment.events
    neighbours = min(_GAP_NEIGHBOURS, len(events) - 1)
    if neighbours < FEW_EVENTS - 1 or experiment.response:  # which holds its own efficiency
        return False
    spacing = (events[neighbours] - events[0]) / neighbours
    if not 0 < _GAP_IN_SPACINGS * spacing < events[0] - experiment.q_min:
        return False
    # An efficiency that only turns on across the gap explains it.
    within = (experiment.q_min + events[0]) / 2
    inside, after = experiment.acceptance([within, events[0]], experiment.target.elements[0])
    return bool(inside > 0.5 * after)


def check_interaction(
    interaction: Interaction, experiments: Sequence[Experiment], shape_only: bool
) -> Interaction:
    """The interaction, if these detectors can see it and can tell its free parameter.

    A detector that sees nothing may take part, as long as two other targets see something.
    """
    free = interaction.free_parameter([experiment.target for experiment in experiments])
    if interaction.is_free and free is None:
        raise InputError(
            f'{interaction} leaves {interaction.free_name} "free", but does not define '
            "free_parameter. Give a number."
        )
    if free and free.from_counts and shape_only:
        raise InputError(
            f'{free.name}="free" is fitted to the counts, so it needs every exposure and not '
            "shape_only."
        )
    seeing, blind = set(), []
    for experiment in experiments:
        scattering = Response(experiment, interaction.at()).scattering
        if scattering.is_blind:
            blind.append(experiment)
        else:
            seeing.add(frozenset(scattering.nuclei))
    for experiment in blind:
        cause = f"With {interaction}, {experiment.name} would see no WIMPs at all"
        if len(seeing) < 2:
            raise InputError(f"{cause}. Leave it out, or add targets until two see some.")
        if experiment.data.total and not experiment.background:
            raise InputError(
                f"{cause}, yet it has events. Declare their background, or leave it out."
            )
    if len(seeing) == 1 and len({frozenset(e.target.nuclei) for e in experiments}) > 1:
        raise InputError(
            f"With {interaction}, all experiments scatter on the same isotopes, and so agree at "
            "every mass. Add one with a different target."
        )
    return interaction


def require_some_events(experiments: Sequence[Experiment]) -> None:
    if not any(experiment.data.total for experiment in experiments):
        if filled := [experiment for experiment in experiments if len(experiment.energies)]:
            raise no_events_error(filled[0])
        raise InputError("No detector has any events, so there is nothing to fit.")


def pull_warnings(nuisances: Nuisances, values: Mapping[str, float]) -> Iterator[str]:
    pulls = nuisances.pulls(np.array([values[name] for name in nuisances.names]))
    for name, pull in zip(nuisances.names, pulls, strict=True):
        if abs(pull) > 3:
            yield f"The fit moves {name} by {pull:+.1f}σ from its constraint. Check that input."


def first_order_warning(experiments: Sequence[Experiment], events: float) -> Iterator[str]:
    """A scale's second order moves the counts by σ², and their noise is 1/√N."""
    width = max(total_width(e.energy_scale_uncertainty) for e in experiments)
    if events * width**4 > _SECOND_ORDER:
        yield (
            f"This method takes energy scales to first order. With an uncertainty of "
            f"{width:.1%} that holds up to about {_SECOND_ORDER / width**4:,.0f} events, and "
            'beyond that its intervals are somewhat too narrow. Compare with method="likelihood".'
        )


def interaction_notes(interaction: Interaction, experiments: Sequence[Experiment]) -> list[str]:
    notes = (note for e in experiments for note in interaction.at().notes(e.target))
    return list(dict.fromkeys(notes))

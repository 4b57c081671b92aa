"""Experiments without backgrounds, smearing or compounds, packed for the kernels."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial import chebyshev

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.efficiency import for_element
from wimpmass.detector.experiment import Experiment, has_exposures
from wimpmass.inference.checks import check_interaction
from wimpmass.inference.ideal_kernels import DETECTOR, TERMS, Detectors
from wimpmass.physics.curves import ArrayFunction, Curve, tabulate
from wimpmass.physics.form_factors import FormFactor, form_amplitude
from wimpmass.physics.interactions.base import Factorised, Interaction
from wimpmass.physics.nuclei import Nucleus

# The largest error of F, relative to its peak, that is aimed at, and that is tolerated from a
# user's form factor with corners.
_FORM_ERROR, _TOLERATED_FORM_ERROR = 1e-11, 1e-4
_MOST_PIECES = 1024
_NODES = chebyshev.chebpts1(TERMS)
_CHECKPOINTS = chebyshev.chebpts1(2 * TERMS)


def pack_detectors(
    experiments: Sequence[Experiment], reach: float, interaction: Interaction, margin: float = 1.0
) -> Detectors:
    """The kernels' view of the experiments, valid up to `reach` keV.

    `margin` widens the tables beyond the windows, for an energy scale that may move them.
    """
    records = np.zeros(len(experiments), DETECTOR)
    polynomials, tables = [np.empty((0, TERMS))], [np.empty((0, 2))]
    with_exposures = has_exposures(experiments)
    for index, experiment in enumerate(experiments):
        nucleus, strength, form_factor, shape = factorised(experiment, interaction)
        low = experiment.q_min / margin
        # Rounded up, so that similar data share a cached polynomial.
        covered = 2.0 ** math.ceil(math.log2(max(reach, 2 * experiment.q_min, 1e-3)))
        high = margin * min(experiment.q_max, max(covered, 128.0))
        if isinstance(form_factor, str):
            polynomial = _cached_polynomials(form_factor, nucleus, low, high)
        else:
            polynomial = _polynomials(form_factor, nucleus, low, high)
        constant, table = _efficiency(experiment, shape, low, high)
        exposure = experiment.exposure if with_exposures and experiment.exposure else 1.0
        records[index] = (
            *(nucleus.mass, experiment.q_min, experiment.q_max),
            exposure * constant * strength(None),
            *(low, len(polynomial) / (high - low)),
            *(sum(map(len, polynomials)), len(polynomial), sum(map(len, tables)), len(table)),
        )
        polynomials.append(polynomial)
        tables.append(table)
    # The floor lets the kernels treat a detector that sees nothing as any other without events.
    records["strength"] = np.maximum(records["strength"] / records["strength"].max(), 1e-60)
    return Detectors(records, np.concatenate(polynomials), np.concatenate(tables))


def factorised(experiment: Experiment, interaction: Interaction) -> Factorised:
    found = interaction.factorised(experiment.target, experiment.form_factor)
    if found is None:
        raise InputError(
            f"The moment and conditional methods cannot describe {interaction} on "
            f"{experiment.name}. They need elastic scattering on one nucleus, with nothing free "
            'but an unbounded ratio of couplings that every target feels. Use method="score".'
        )
    return found


def nuclear_mass(experiment: Experiment, interaction: Interaction) -> float:
    """That of the nucleus which stands for the isotopes that scatter."""
    return factorised(experiment, interaction).nucleus.mass


def shaped_acceptance(experiment: Experiment, interaction: Interaction, energies: Floats) -> Floats:
    """The efficiency times the interaction's shape: what the kernels call the efficiency."""
    shape = factorised(experiment, interaction).shape
    return experiment.acceptance(energies) * (shape(energies) if shape else 1.0)


def check_ideal_interaction(
    interaction: Interaction, experiments: Sequence[Experiment], shape_only: bool
) -> Interaction:
    """As `check_interaction`, and that it has the ideal form and can explain every event."""
    rates = [factorised(experiment, interaction) for experiment in experiments]
    check_interaction(interaction, experiments, shape_only)
    for experiment, rate in zip(experiments, rates, strict=True):
        if rate.shape and len(impossible := experiment.events[rate.shape(experiment.events) <= 0]):
            raise InputError(
                f"{experiment.name} has an event at {impossible[0]:g} keV, where {interaction} "
                "gives none. Narrow the window."
            )
    return interaction


def require_bounded_weights(experiments: Sequence[Experiment], interaction: Interaction) -> None:
    """The moment method divides each event by the rate, so it cannot do where that vanishes."""
    for experiment in experiments:
        rate = factorised(experiment, interaction)
        if rate.strength(None) < 1e-18:
            raise InputError(
                f"With {interaction}, {experiment.name} would see no WIMPs, and so has no moments. "
                'Leave it out, or use method="conditional".'
            )
        if rate.shape and not rate.shape(np.array([experiment.q_min]))[0] > 0:
            raise InputError(
                f"With {interaction} the rate in {experiment.name} vanishes at q_min, where the "
                'moment method\'s weights diverge. Raise q_min, or use method="conditional".'
            )


def _polynomials(model: FormFactor, nucleus: Nucleus, low: float, high: float) -> Floats:
    """Coefficients of F on as few equal pieces as reproduce it, checked between the nodes."""
    pieces = 1
    while True:
        at_nodes, at_checkpoints = (
            form_amplitude(
                model,
                nucleus,
                low + (high - low) * (np.arange(pieces) + (x[:, None] + 1) / 2) / pieces,
            )
            for x in (_NODES, _CHECKPOINTS)
        )
        coefficients = np.linalg.solve(np.vander(_NODES, increasing=True), at_nodes)
        found = np.vander(_CHECKPOINTS, TERMS, increasing=True) @ coefficients
        error, peak = np.abs(found - at_checkpoints).max(), np.abs(at_checkpoints).max()
        if error < (_FORM_ERROR if pieces < _MOST_PIECES else _TOLERATED_FORM_ERROR) * peak:
            return np.ascontiguousarray(coefficients.T)
        if pieces == _MOST_PIECES and not callable(model):
            raise InputError(
                f"The events and windows call for energies up to {high:.3g} keV, far beyond any "
                "elastic recoil. Check the unit, or lower q_max."
            )
        if pieces == _MOST_PIECES:
            raise InputError(
                f"The form factor of {nucleus.element} jumps, or is zero throughout, between "
                f"{low:g} and {high:g} keV. Give a continuous F(Q), or a narrower window."
            )
        pieces *= 2


_cached_polynomials = functools.lru_cache(maxsize=256)(_polynomials)


def _efficiency(
    experiment: Experiment, shape: ArrayFunction | None, low: float, high: float
) -> tuple[float, Floats]:
    """Efficiency × shape as a constant times a table, which has no rows if nothing varies."""
    if shape is not None:
        table = tabulate(lambda q: experiment.acceptance(q) * shape(q), low, high)
        return 1.0, np.column_stack([table.x, table.y])
    element = experiment.target.nucleus.element
    given = (experiment.efficiency, experiment.measured_efficiency)
    parts = [for_element(efficiency, element) for efficiency in given]
    varying = [part for part in parts if callable(part)]
    constant = math.prod(part for part in parts if not callable(part))
    if not varying:
        return constant, np.empty((0, 2))
    if len(varying) == 1 and isinstance(varying[0], Curve):
        return constant, np.column_stack([varying[0].x, varying[0].y])
    table = tabulate(experiment.acceptance, low, high)
    return 1.0, np.column_stack([table.x, table.y])


def require_detectable_events(experiments: Sequence[Experiment]) -> None:
    for experiment in experiments:
        if experiment.efficiency is None and experiment.measured_efficiency is None:
            continue
        impossible = experiment.events[experiment.acceptance(experiment.events) <= 0]
        if len(impossible):
            raise InputError(
                f"{experiment.name} has an event at {impossible[0]:g} keV, where its efficiency "
                "is zero. Narrow the window or correct the efficiency."
            )


def natural_element_warnings(experiments: Sequence[Experiment]) -> Iterator[str]:
    for experiment in experiments:
        # Up to this many events, toys show no loss of coverage.
        if len(experiment.target.nuclei) > 1 and len(experiment.events) > 50_000:
            yield (
                f"{experiment.name} counts as one nucleus of mean mass. With this many events, "
                'check the result against method="score", which resolves the isotopes.'
            )

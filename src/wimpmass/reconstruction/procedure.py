"""`reconstruct`: from events and a mass to a Reconstruction."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from wimpmass._util.arguments import check_array, check_integer, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.progress import reporting_progress
from wimpmass.detector.experiment import (
    Experiment,
    highest_energy,
    require_known_backgrounds,
    unique_labels,
)
from wimpmass.inference import checks
from wimpmass.inference.result import POOR_FIT, Result, describe_experiment
from wimpmass.inference.significance import no_signal_warning, significance
from wimpmass.physics.halos import LOCAL_DENSITY
from wimpmass.physics.interactions.base import Interaction
from wimpmass.reconstruction.assumption import Assumption, assumed_physics, resolve_assumption
from wimpmass.reconstruction.cells import BinnedData, bin_detectors
from wimpmass.reconstruction.estimates import Quantities, mass_correlations, propagate
from wimpmass.reconstruction.result import NOTABLE_SHARE, Reconstruction, SpeedDistribution
from wimpmass.reconstruction.splines import LEAST_EVENTS, MOST_BINS, Splines, fit_splines

_FEW_EVENTS = 100
_HIGHEST_ORDER = 8


def reconstruct(
    experiments: Iterable[Experiment],
    *,
    mass: float | Result | None = None,
    mass_error: float | None = None,
    density: float = LOCAL_DENSITY,
    bins: int | None = None,
    orders: Sequence[float] = (-1, 1, 2),
    fn_fp: float | None = None,
    interaction: Interaction | None = None,
    max_speed: float | None = None,
) -> Reconstruction:
    """The WIMPs' speed distribution, its moments, and the spin-independent coupling.

    Args:
        experiments: one or more. Those with an exposure give the cross section.
        mass: in GeV, or a fit's Result. By default it is fitted, which needs two targets.
        mass_error: the standard deviation of a mass in GeV, from a source other than these events.
        density: the local density in GeV/cm³. The cross section goes as its inverse.
        bins: of f₁, before sparse ones are joined. By default the events decide.
        orders: the powers n of the moments ⟨vⁿ⟩, from −1 upward.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. By default as in
            the fit that gives the mass.
        max_speed: in km/s in the laboratory, for the fit of the mass. A mass that is given is
            checked against it.

    Returns:
        The distribution from all detectors together, and from each alone. It prints as a table.

    Example:
        >>> planned = [wm.Experiment(t, q_min=3, q_max=100) for t in ("Si28", "Ge76")]
        >>> data = wm.simulate(planned, mass=30, expected_events=1000)
        >>> halo = wm.reconstruct(data, mass=30, orders=[1]).combined
        >>> bool(300 < halo.moments.value[0] < 400)  # the mean speed of the WIMPs that are seen
        True
    """
    given = checks.as_experiments(experiments)
    ordered = [given[index] for index in checks.canonical_order(given)]
    require_known_backgrounds(ordered, "a reconstruction")
    density = check_number("density", density, at_least=1e-30, at_most=1e30, unit="GeV/cm**3")
    if bins is not None:
        bins = check_integer("bins", bins, at_least=1, at_most=MOST_BINS)
    powers = tuple(
        check_number("A moment's order", order, at_least=-1, at_most=_HIGHEST_ORDER)
        for order in check_array("orders", orders).ravel()
    )
    interaction, max_speed = assumed_physics(mass, interaction, fn_fp, max_speed)
    wimp = resolve_assumption(ordered, mass, mass_error, interaction, max_speed)
    warnings = [w for w in checks.input_warnings(ordered) if w != checks.SHAPES_ALONE]
    warnings += [w for w in wimp.warnings if not w.endswith(tuple(warnings))]
    if not wimp.from_same_events:  # else the fit has said it
        warnings += no_signal_warning(significance(ordered, wimp.interaction, False))
        warnings += checks.interaction_notes(wimp.interaction, ordered)
    labels = unique_labels(ordered)
    joint, each = _usable_data(dict(zip(labels, ordered, strict=True)), wimp.interaction, warnings)

    together, alone = _all_splines(joint, each, wimp, bins, warnings)
    correlations = np.zeros(len(together.central.standardised))
    if wimp.from_same_events:
        correlations = mass_correlations(together.lighter, together.heavier)
    # No change of halo moves a halo-independent mass, so the joint spline is uncorrelated with it.
    combined = _distribution(together, wimp, 0 * correlations, powers, density)
    separate = dict.fromkeys(each, combined)
    if len(each) > 1:
        own = {name: together.central.indices_of(fits.central) for name, fits in alone.items()}
        separate = {
            name: _distribution(fits, wimp, correlations[own[name]], powers, density)
            for name, fits in alone.items()
        }

    warnings += _limits(combined, together.gaps, [e.exposure is not None for e in ordered])
    return Reconstruction(
        mass=wimp.mass,
        mass_interval=wimp.interval,
        combined=combined,
        detectors=separate,
        warnings=warnings,
        settings={
            "density": density,
            "bins": bins,
            "orders": powers,
            **wimp.interaction.settings(),
            **({} if max_speed is None else {"max_speed": max_speed}),
        },
        experiments=[
            describe_experiment(experiment) | {"name": label}
            for label, experiment in zip(labels, ordered, strict=True)
        ],
        mass_fit=wimp.fit,
    )


def _all_splines(
    joint: BinnedData,
    each: dict[str, BinnedData],
    wimp: Assumption,
    bins: int | None,
    warnings: list[str],
) -> tuple[Splines, dict[str, Splines]]:
    """Of the combination, and of each of several detectors that has a result of its own."""
    labels, alone = list(each) if len(each) > 1 else [], {}
    with reporting_progress("Speed distributions", 1 + len(labels)) as advance:
        together = fit_splines(joint, wimp, bins)
        advance()
        for label in labels:
            try:
                alone[label] = fit_splines(each[label], wimp, bins)
            except InputError as error:
                warnings.append(f"{label} enters the combination, but has no result alone. {error}")
            advance()
    return together, alone


def _usable_data(
    experiments: dict[str, Experiment], interaction: Interaction, warnings: list[str]
) -> tuple[BinnedData, dict[str, BinnedData]]:
    """The detectors that say something, together and by name. An empty one needs an exposure."""
    everyone = list(experiments.values())
    if not (highest := highest_energy(everyone)):
        if any(len(e.events) for e in everyone):
            raise InputError("All energies are zero. Check the column.")
        if outside := [e for e in everyone if len(e.energies)]:
            raise checks.no_events_error(outside[0])
        raise InputError("There are no events, and so no speed distribution.")
    masses = [nucleus.mass for e in everyone for nucleus in e.target.nuclei]
    # Twice the speed of the fastest event, at any mass and in any detector.
    top = 4 * highest * max(masses) / min(masses)
    most = max(e.data.total for e in everyone)
    usable = {}
    for label, experiment in experiments.items():
        if experiment.exposure is None and experiment.data.total < min(LEAST_EVENTS, most):
            warnings.append(f"{label} is left out: it has few events and no exposure.")
        else:
            usable[label] = experiment
    joint, each = bin_detectors(list(usable.values()), interaction, top)
    return joint, dict(zip(usable, each, strict=True))


def _distribution(
    fits: Splines, wimp: Assumption, correlations: Floats, orders: tuple[float, ...], density: float
) -> SpeedDistribution:
    central = fits.central
    quantities = Quantities(central.spline.knots, orders, density)
    ends = [quantities.of(fit) for fit in (fits.lighter, fits.heavier)]
    found = {
        name: propagate(
            columns[:, 0],
            columns[:, 1:] @ central.sensitivity,
            [end[name][:, 0] for end in ends],
            correlations,
            positive=name in ("eta", "moments", "share_beyond"),
        )
        for name, columns in quantities.of(central).items()
    }
    strengths = [
        found[f"log_{name}"].single().exponential() for name in ("cross_section", "coupling")
    ]
    if wimp.interval[1] == math.inf:
        strengths = [dataclasses.replace(s, upper=math.inf, covariance=math.inf) for s in strengths]
    absolute = any(d.experiment.exposure is not None for d in central.detectors)
    chi2, ndof = central.chi2()
    return SpeedDistribution(
        events=round(sum(d.experiment.data.total for d in central.detectors)),
        edges=central.spline.knots,
        f1=found["f1"],
        speeds=quantities.band_speeds,
        eta=found["eta"],
        orders=orders,
        moments=found["moments"],
        share_beyond=found["share_beyond"].single(),
        cross_section=strengths[0] if absolute else None,
        coupling=strengths[1] if absolute else None,
        chi2=chi2,
        ndof=ndof,
    )


def _limits(
    combined: SpeedDistribution, gaps: list[tuple[float, float]], exposures: list[bool]
) -> Iterator[str]:
    low, high = combined.edges[[0, -1]]
    bound = " The cross section and the coupling are lower bounds." * any(exposures)
    if low > 0:
        yield (
            f"WIMPs slower than {low:.3g} km/s leave no recoil above threshold. f₁, η and the "
            f"moments describe the others, normalised to one.{bound}"
        )
    if (share := combined.share_beyond.value) > NOTABLE_SHARE:
        yield (
            f"The windows or the events end at {high:.0f} km/s, and η there suggests that "
            f"{share:.1%} of the WIMPs or more are faster. They count as the fewest of that speed "
            f"that give the same recoils, so moments of positive order are too low.{bound}"
        )
    for start, end in gaps:
        yield f"No detector sees speeds of {start:.3g}–{end:.3g} km/s. There η is interpolated."
    if not any(exposures):
        yield "Without an exposure there is no cross section and no coupling."
    elif not all(exposures):
        yield "Only the detectors with an exposure give the cross section; the others add shape."
    if combined.events < _FEW_EVENTS:
        yield f"With only {combined.events} events the errors are approximate."
    if (combined.f1.upper < 0).any():
        yield (
            "f₁ is negative in a bin by more than its error. No halo does that: look for a "
            "background or an efficiency that is not declared."
        )
    if (p_value := combined.goodness_of_fit) is not None and p_value < POOR_FIT:
        yield (
            f"The spectra are described poorly (p = {p_value:.2g}). The halo may have features "
            "that need more bins, or the detectors disagree at this mass."
        )

"""The score method from events or bins to a Result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.progress import reporting_progress
from wimpmass._util.tables import format_number
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import LOG_RATE
from wimpmass.inference.checks import FEW_EVENTS, first_order_warning, pull_warnings
from wimpmass.inference.inversion import coordinates_at
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.inference.result import Result, chi2_survival, deviate_of_chi2
from wimpmass.inference.result_builder import build_result, free_parameter_entry
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.inference.significance import binned_significance
from wimpmass.methods.score.cost import ScoreCost
from wimpmass.methods.score.diagnostics import (
    FallingHalo,
    ShownModel,
    fit_falling_halo,
    fitted_spectra,
    halo_panel,
    nuisance_estimates,
    refitted_at,
    shown_model,
    unexplained_events,
)
from wimpmass.methods.score.kernels.projection import Linearised
from wimpmass.methods.score.model import ScoreModel
from wimpmass.methods.score.profiles import Profiles, ScoreTest
from wimpmass.model.sample import BINS
from wimpmass.physics.interactions.base import Interaction

_REGION_MASSES, _REGION_RANKS = 48, 60


def fit_score(
    experiments: Iterable[Experiment],
    *,
    fn_fp: float | str = 1.0,
    interaction: Interaction | None = None,
    shape_only: bool = False,
    mass_range: Segment = MASS_RANGE,
    max_speed: float | None = None,
) -> Result:
    """The mass for any halo, from real detectors, by the test of `ScoreCost`.

    It needs many events and a smooth halo. Unlike `fit`, this does not check for those.

    Args:
        experiments: two or more, with different targets.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. One number of
            it may be "free".
        shape_only: ignore the exposures, as the fit does anyway if one is missing.
        mass_range: the least and the greatest mass in GeV that are searched.
        max_speed: assume that no WIMP is faster, in km/s in the laboratory.

    Returns:
        A Result with the nuisance parameters, a goodness of fit, and the significance. A free
        parameter of the interaction has its own intervals, and a joint region with the mass.
    """
    cost = ScoreCost(
        experiments,
        fn_fp=fn_fp,
        interaction=interaction,
        shape_only=shape_only,
        mass_range=mass_range,
    )
    return score_result(cost, max_speed)


def score_result(cost: ScoreCost, max_speed: float | None) -> Result:
    model, data, profiles, interaction = cost.model, cost.data, cost.profiles, cost.interaction
    test = ScoreTest(profiles.mass, model.axis, model.mass_range)
    counts, halo = best_fit(profiles)
    parameters = _nuisance_parameters(model, counts)
    values = {name: entry["value"] for name, entry in parameters.items()}
    shown, doubts = _model_at(values, profiles, halo)
    signals = shown.signal_events.tolist()
    tested = halo.ndof > 0
    result = build_result(
        "score",
        test.mass,
        test,
        cost.experiments,
        interaction=interaction,
        max_speed=max_speed,
        warnings=[
            *unexplained_events(data, counts),
            *_few_events_warning(data.sample.counts.sum()),
            *first_order_warning(cost.experiments, sum(signals)),
            *pull_warnings(model.binned.nuisances, values),
            *doubts,
        ],
        settings={
            "shape_only": model.shape_only,
            "mass_range": model.mass_range,
            **interaction.settings(),
        },
        panels=(fitted_spectra(data, shown), halo_panel(data, counts, halo, test.mass)),
        chi2=halo.chi2 if tested else None,
        ndof=halo.ndof if tested else None,
        goodness_of_fit=float(chi2_survival(halo.chi2, halo.ndof)) if tested else None,
        significance=binned_significance(
            model.binned, data.sample, interaction.at(), model.shape_only
        ),
        parameters=parameters,
        details={"signal_events": dict(zip(cost.labels, signals, strict=True))},
    )
    if model.free is not None:
        with reporting_progress(f"Profiling {model.free.name}"):
            _add_free_parameter(result, profiles, model.free.name)
    return result


def _model_at(
    values: dict[str, float], profiles: Profiles, halo: FallingHalo
) -> tuple[ShownModel, list[str]]:
    """The spectra that go with the reported parameters, or else others and a warning."""
    data, best, nuisances = profiles.data, profiles.mass.best, profiles.model.binned.nuisances
    shown = shown_model(data, halo)
    if nuisances.is_kind(LOG_RATE).all():
        return shown, []
    shifts = np.array([values[name] for name in nuisances.names]) - nuisances.nominal
    if held := refitted_at(data, shown, shifts, best, profiles.best_rank(best)):
        return held, []
    return shown, [
        "The halo can imitate a background so well that the score hardly measures it. The spectra "
        "and the signal's events are those of a fit with other values of the nuisance parameters."
    ]


def _few_events_warning(events: float) -> Iterator[str]:
    if events < 2 * FEW_EVENTS:
        yield (
            f"The score method's intervals rest on a large-sample approximation. With only "
            f'{events:.3g} events in all they can be too narrow. Use method="streams".'
        )


def best_fit(profiles: Profiles) -> tuple[Linearised, FallingHalo]:
    model, best = profiles.model, profiles.mass.best
    counts = profiles.data.linearised(best, profiles.best_rank(best))
    outward = [_outward(best, model.places)]
    outward += [_outward(profiles.best_rank(best), model.ranks)] if model.free else []
    return counts, fit_falling_halo(profiles.data, counts, outward)


def _outward(value: float, grid: Floats) -> int:
    return int(value >= grid[-1]) - int(value <= grid[0])


def _nuisance_parameters(model: ScoreModel, counts: Linearised) -> dict[str, dict[str, Any]]:
    nuisances = model.binned.nuisances
    if not nuisances:
        return {}
    values, covariance = nuisance_estimates(model, counts, at_fixed_mass=False)
    # As in the likelihood, a free rate counts from that at which its detector sees its events.
    flat = (counts.response @ counts.pilot.eta).reshape(-1, BINS).sum(axis=1)
    rates = np.log((flat + 1e-300) / [e.data.total + 1e-9 for e in model.experiments])
    values += (rates - rates[0]) @ model.effects.log_rates
    return {
        nuisance.name: {
            "value": float(np.clip(value, *nuisance.limits)),
            "error": math.sqrt(variance),
        }
        for nuisance, value, variance in zip(nuisances, values, np.diag(covariance), strict=True)
    }


def _add_free_parameter(result: Result, profiles: Profiles, name: str) -> None:
    line, model = profiles.parameter, profiles.model

    def value(rank: float) -> float:
        return rank if math.isinf(rank) else float(model.value_at(rank))

    accepted = {
        s: [(value(low), value(high)) for low, high in line.accepted(s)] for s in REPORTED_SIGMAS
    }
    best, solutions = value(profiles.preferred(line)), [value(rank) for rank in line.solutions(4.0)]
    result.parameters[name] = entry = free_parameter_entry(best, accepted, solutions)
    if len(accepted[2]) > 1 or len(accepted[1]) > 1:
        result.warnings.append(
            f"The data cannot tell apart {name} = {' and '.join(map(format_number, solutions))}. "
            "The mass's intervals allow for all of them."
        )
    if entry["error"] is None:
        result.warnings.append(
            f"The 1σ interval of {name} reaches a limit of its search, which runs from "
            f"{value(0):g} to {value(model.ranks[-1]):g}."
        )
    spans = np.clip(line.accepted(3.5), 0, model.ranks[-1])
    ranks = np.unique([np.linspace(a, b, 2 + _REGION_RANKS // len(spans)) for a, b in spans])
    masses = np.geomspace(*result.mass_span, _REGION_MASSES)
    coordinates = coordinates_at(model.axis, masses).tolist()
    heights = np.column_stack([profiles.joint_over(u, ranks) for u in coordinates])
    result.details["joint_region"] = {
        "mass": masses,
        name: model.value_at(ranks),
        "deviate": deviate_of_chi2(heights, 2).round(3),
    }

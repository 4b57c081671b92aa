"""The streams method from events or bins to a Result."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arguments import check_integer, check_seed
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import jsonable
from wimpmass._util.progress import reporting_progress
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.checks import first_order_warning, pull_warnings
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.inference.result import Result
from wimpmass.inference.result_builder import build_result, free_parameter_entry
from wimpmass.inference.scanning import MASS_RANGE, Segment
from wimpmass.inference.speed_bound import SpeedBound, low_speed_warning
from wimpmass.methods.streams.cost import StreamsCost, fitted_spectra
from wimpmass.methods.streams.profiles import StreamsTest
from wimpmass.methods.streams.tension import Tension, own_matrices
from wimpmass.model.linear_fit import PoissonFit
from wimpmass.model.sample import BINS
from wimpmass.model.streams import IN_USE
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import rate_scale

CALIBRATION_TOYS = 1999


def fit_streams(
    experiments: Iterable[Experiment],
    *,
    fn_fp: float | str = 1.0,
    interaction: Interaction | None = None,
    shape_only: bool = False,
    mass_range: Segment = MASS_RANGE,
    max_speed: float | None = None,
    calibration_toys: int | None = None,
    seed: int = 0,
) -> Result:
    """The masses at which one halo explains all detectors, for few events and null results.

    At each mass the best sum of cold streams is fitted to all detectors, and to each alone. The
    difference of −2 ln L is their tension, whose p-value comes from toys of the joint fit. The
    idea is Feldstein and Kahlhoefer's (arXiv:1403.4606, 1409.5446).

    Args:
        experiments: two or more, with different targets. Some may have no events, or a
            `Background("unknown")`.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. One number of
            it may be "free".
        shape_only: ignore the exposures, as the fit does anyway if one is missing.
        mass_range: the least and the greatest mass in GeV that are searched.
        max_speed: assume that no WIMP is faster, in km/s in the laboratory.
        calibration_toys: the most toys at one mass; by default 1,999, and 199 within a study.
            Their inverse is about the least p-value that they can show.
        seed: of those toys. The same seed and data give the same result.

    Returns:
        A Result with the `compatibility` of the detectors. Its intervals may be open or empty.

    Example:
        >>> hint = wm.Experiment("Si", [7.5, 8, 9, 11], q_min=7, q_max=100, exposure=100)
        >>> null = wm.Experiment("Xe", [], q_min=5, q_max=30, exposure=1e4)
        >>> result = wm.fit_streams([hint, null], calibration_toys=199)
        >>> result.verdict
        'upper limit'
    """
    toys = check_toys(calibration_toys)
    cost = StreamsCost(
        experiments,
        fn_fp=fn_fp,
        interaction=interaction,
        shape_only=shape_only,
        mass_range=mass_range,
        max_speed=max_speed,
    )
    fits, streams, model = cost.fits, cost.fits.streams, cost.fits.streams.model
    tension = Tension(fits, own_matrices(streams), toys, check_seed(seed))
    test = StreamsTest(tension)
    with reporting_progress("Calibrating"):
        position = test.estimate
        rank = fits.best_rank(position)
        goodness = tension.goodness_of_fit(position, rank)
        free = _free_parameter(test) if model.free else {}
    fit, nuisances = fits.fit(position, rank), model.binned.nuisances
    values = dict(zip(nuisances.names, (nuisances.nominal + fit.shifts).tolist(), strict=True))
    settings = {"shape_only": model.shape_only, "mass_range": model.mass_range}
    settings |= {"calibration_toys": toys, "seed": seed, **cost.interaction.settings()}
    settings |= {} if streams.max_speed is None else {"max_speed": streams.max_speed}
    result = build_result(
        "streams",
        streams.mass_at(position),
        test,
        cost.experiments,
        interaction=cost.interaction,
        warnings=[
            *_speed_notes(streams.max_speed),
            *first_order_warning(cost.experiments, fit.signal.sum()),
            *pull_warnings(nuisances, values),
        ],
        settings=settings,
        panels=(fitted_spectra(streams, fit),),
        compatibility=test.compatibility,
        goodness_of_fit=goodness,
        parameters={name: {"value": v, "error": None} for name, v in values.items()} | free,
        details=_details(test, position, fit, cost.labels) | _speed_bound(cost),
    )
    result.warnings.extend(_failures(tension))
    return result


def check_toys(calibration_toys: object) -> int:
    toys = CALIBRATION_TOYS if calibration_toys is None else calibration_toys
    return check_integer("calibration_toys", toys, at_least=50, at_most=1_000_000)


def _details(
    test: StreamsTest, position: float, fit: PoissonFit, labels: Sequence[str]
) -> dict[str, Any]:
    streams, rank = test.streams, test.fits.best_rank(position)
    speeds, matrix = streams.streams(position, rank)
    used = fit.strengths * matrix[0].sum(axis=1) > IN_USE
    halo: dict[str, Any] = {"speed": speeds[used]}
    if not streams.model.shape_only:  # each stream's ρ σ_p, in GeV/cm³ times cm²
        halo["density_times_cross_section"] = fit.strengths[used] / rate_scale(
            streams.mass_at(position), 1.0, 1.0
        )
    signals = np.maximum(fit.signal, 0.0).reshape(-1, BINS).sum(axis=1).tolist()
    return {
        "signal_events": dict(zip(labels, signals, strict=True)),
        "tension": test.tension.value(position, rank),
        "streams": {key: column.tolist() for key, column in halo.items()},
    }


def _free_parameter(test: StreamsTest) -> dict[str, dict[str, Any]]:
    model, line = test.streams.model, test.parameter_line()
    assert model.free is not None

    def value(rank: float) -> float:
        return rank if math.isinf(rank) else float(model.value_at(rank))

    accepted = {s: [(value(a), value(b)) for a, b in line.accepted(s)] for s in REPORTED_SIGMAS}
    return {model.free.name: free_parameter_entry(value(line.best), accepted, [value(line.best)])}


def _speed_bound(cost: StreamsCost) -> dict[str, Any]:
    """The masses that the end points alone allow, as the other methods report them."""
    if (speed := cost.fits.streams.max_speed) is None:
        return {}
    try:
        allowed = SpeedBound(cost.experiments, cost.interaction, speed, cost.mass_range).observed()
    except InputError:  # no mass is allowed, which the fit's own p-values show
        return {}
    bound = {"max_speed": speed, "allowed": allowed, "sets": [], "ruled_out_estimate": None}
    return {"speed_bound": jsonable(bound)}


def _speed_notes(max_speed: float | None) -> Iterator[str]:
    if max_speed is not None:
        yield f"This fit assumes that no WIMP is faster than {max_speed:g} km/s."
        yield from low_speed_warning(max_speed)


def _failures(tension: Tension) -> Iterator[str]:
    if tension.fits.failures:
        yield (
            f"{tension.fits.failures} fits of the data did not converge. The masses at which that "
            "happened could not be tested, and count as accepted."
        )
    if tension.toys_failed:
        yield (
            f"The fits of {tension.toys_failed} of {tension.toys_drawn:,} calibration toys did not "
            "converge. They count in favour of the mass that they test."
        )

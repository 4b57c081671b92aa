"""`diagnose`: a fit, and the refits that check it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.frames import NamedRows
from wimpmass._util.memo import remembering
from wimpmass._util.progress import reporting_progress
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.spectra import background_events
from wimpmass.diagnosis.refits import Refits, named_cost
from wimpmass.diagnosis.result import Diagnosis
from wimpmass.inference.checks import as_experiments
from wimpmass.inference.cost import in_canonical_order
from wimpmass.inference.mass_test import p_value_of
from wimpmass.inference.result import Result, chi2_survival, is_at_limit, p_value_of_fit
from wimpmass.methods.choice import METHODS, fit
from wimpmass.methods.likelihood.extended import ExtendedCost
from wimpmass.methods.score.cost import ScoreCost
from wimpmass.methods.score.diagnostics import signal_variances

_MISSING = "no errors, impacts or correlations of nuisance parameters"
_WHY_NO_COST = {
    "streams": f"The streams give {_MISSING}: their halo lies at its limits, so the curvature of "
    'the likelihood means nothing. For a rough idea, use method="likelihood".',
    "moments": f"The moment method ignores declared uncertainties, so it gives {_MISSING}.",
}
_SAME_ERROR = 0.05  # relative
_EFFICIENT = ("score", "likelihood", "fixed-halo", "conditional")


@remembering()  # the refits need the same responses
def diagnose(experiments: Iterable[Experiment], method: str = "auto", **options: Any) -> Diagnosis:
    """Fit the mass, and work out what a review of the fit asks to see.

    Args:
        experiments, method, options: as for `fit`.

    Returns:
        A Diagnosis with pulls, impacts, the parts of the mass's error, correlations, yields, and
        each detector left out in turn. It prints as tables, and plots the ranking.

    Example:
        >>> planned = [
        ...     wm.Experiment(target, q_min=3, q_max=100, exposure_uncertainty=width)
        ...     for target, width in (("Si28", 0.02), ("Ge76", 0.1))
        ... ]
        >>> review = wm.diagnose(wm.simulate(planned, mass=30, expected_events=500))
        >>> list(review.impacts)
        ['exposure_Ge76', 'exposure_Si28']
    """
    given = as_experiments(experiments)
    return diagnose_result(fit(given, method, **options), given, options)


def diagnose_result(
    result: Result, experiments: Sequence[Experiment], options: Mapping[str, Any]
) -> Diagnosis:
    """For a fit that has been made. Options that its method does not take are passed over."""
    ordered, notes = in_canonical_order(experiments), list[str]()
    own = {k: v for k, v in options.items() if k in METHODS[result.method].defaults}
    declared = Nuisances(ordered)
    with reporting_progress("Diagnosing"):
        refits = _refits(result, ordered, own, declared, notes)
        return Diagnosis(
            result,
            _pulls(result, declared),
            _impacts(result, refits, notes),
            _breakdown(result, refits, notes),
            _correlation(refits),
            _yields(result, declared, refits),
            _leave_one_out(result, ordered, own, notes),
            notes,
        )


def _refits(
    result: Result,
    experiments: Sequence[Experiment],
    options: Mapping[str, Any],
    declared: Nuisances,
    notes: list[str],
) -> Refits | None:
    if (cost := named_cost(result, experiments, options)) is None:
        if declared or result.method == "streams":
            notes.append(_WHY_NO_COST[result.method])
        return None
    if is_at_limit(result) or (refits := Refits(cost, result)).covariance is None:
        notes.append(
            "The fit has no clear minimum in the mass, so there are no impacts, correlations or "
            "errors of yields, and the mass's error has no parts."
        )
        return None
    return refits


def _pulls(result: Result, declared: Nuisances) -> NamedRows:
    constraints = {n.name: (n.nominal, n.width) for n in declared if n.width < math.inf}
    rows = {}
    for name, entry in result.parameters.items():
        value, error = entry["value"], entry["error"] or math.nan
        nominal, width = constraints.get(name, (math.nan, math.nan))
        rows[name] = value, error, (value - nominal) / width, error / width
    return NamedRows("parameter", ("value", "error", "pull", "constraint"), rows)


def _impacts(result: Result, refits: Refits | None, notes: list[str]) -> NamedRows:
    rows = dict.fromkeys(result.parameters, (math.nan, math.nan))
    if refits is not None:
        for name in refits.cost.nuisances.names:
            if error := result.parameters[name]["error"]:
                rows[name] = refits.impact(name, error), refits.impact(name, -error)
        if failed := [name for name, row in rows.items() if np.isnan(row).any()]:
            notes.append(
                f"Impacts of {', '.join(failed)} are missing: the parameter has no error, as at "
                "one of its limits, or a refit did not converge."
            )
    ranked = sorted(rows, key=lambda name: -np.nan_to_num(np.abs(rows[name])).max())
    return NamedRows("parameter", ("up", "down"), {name: rows[name] for name in ranked})


def _breakdown(result: Result, refits: Refits | None, notes: list[str]) -> NamedRows:
    lower, upper = result.interval(1) or (math.nan, math.nan)
    total = np.array([result.mass - lower if lower else math.inf, upper - result.mass])
    statistical = math.nan * total if result.parameters else total
    if refits is not None and refits.cost.nuisances:
        held = [n.name for n in refits.cost.nuisances if n.width < math.inf]
        quoted, total = total, np.array([refits.error(side, []) for side in (-1, 1)])
        if not np.allclose(total, quoted, rtol=_SAME_ERROR):
            notes.append(
                "The total error is not that of the fit's interval. Like the impacts, it comes "
                "from the cost with all parameters named, near one minimum, with the Gaussian "
                "calibration and no bound on the speed."
            )
        statistical = np.array([refits.error(side, held) for side in (-1, 1)]) if held else total
    with np.errstate(invalid="ignore"):  # nothing is known of the rest where both ends are open
        systematic = np.sqrt(np.maximum(total**2 - statistical**2, 0.0))
    rows = {"total": total, "statistical": statistical, "systematic": systematic}
    return NamedRows("error", ("down", "up"), {name: row.tolist() for name, row in rows.items()})


def _correlation(refits: Refits | None) -> NamedRows:
    if refits is None or refits.covariance is None:
        return NamedRows("parameter", (), {})
    names, errors = ["mass", *refits.cost.nuisances.names], np.sqrt(np.diag(refits.covariance))
    matrix = refits.covariance / np.outer(*[np.where(errors > 0, errors, np.nan)] * 2)
    return NamedRows("parameter", names, dict(zip(names, matrix.tolist(), strict=True)))


def _yields(result: Result, declared: Nuisances, refits: Refits | None) -> NamedRows:
    experiments = declared.experiments

    def backgrounds(values: Mapping[str, float]) -> Floats:
        states = declared.states(np.array([values.get(n.name, n.nominal) for n in declared]))
        events = [
            background_events(e, np.array([e.q_min, e.q_max]), state)[:, 0]
            for e, state in zip(experiments, states, strict=True)
        ]
        return np.concatenate(events)

    fitted = backgrounds({name: entry["value"] for name, entry in result.parameters.items()})
    errors = math.nan * fitted
    if refits is not None:
        names = refits.cost.nuisances.names
        errors = np.sqrt(
            refits.variances(lambda p: backgrounds(dict(zip(names, p[1:], strict=True))))
        )
    rows, of_backgrounds = {}, zip(fitted, errors, strict=True)
    for label, experiment, error in zip(
        unique_labels(experiments),
        experiments,
        _signal_errors(result, experiments, refits),
        strict=True,
    ):
        signal = result.details.get("signal_events", {}).get(label, experiment.data.total)
        rows[f"{label}: signal"] = signal, error
        for number, one in enumerate(experiment.background, 1):
            name, row = f"{label}: {one.name or f'background {number}'}", next(of_backgrounds)
            if one.uncertainty and not row[1]:  # it lies at its limit
                row = row[0], math.nan
            if not one.is_unknown:
                rows[f"{name} {number}" if name in rows else name] = row
    return NamedRows("events", ("value", "error"), rows)


def _signal_errors(
    result: Result, experiments: Sequence[Experiment], refits: Refits | None
) -> Floats:
    if METHODS[result.method].ideal:  # every event is signal
        return np.sqrt([experiment.data.total for experiment in experiments])
    if refits is None:
        return np.full(len(experiments), math.nan)
    if isinstance(cost := refits.cost, ScoreCost):
        return np.sqrt(signal_variances(cost.data, cost.linearised(cost.profiles.mass.best)))
    assert isinstance(cost, ExtendedCost)

    def at(point: Floats) -> tuple[Floats, Floats]:
        return cost.signal_events(math.exp(point[0]), point[1:])

    return np.sqrt(at(refits.best)[1] + refits.variances(lambda point: at(point)[0]))


def _leave_one_out(
    result: Result, experiments: Sequence[Experiment], options: Mapping[str, Any], notes: list[str]
) -> NamedRows:
    method, labels = METHODS[result.method], unique_labels(experiments)
    rows: dict[str, Sequence[float | None]] = dict.fromkeys(labels, (None,) * 5)
    if len(experiments) == 1:
        notes.append("The only detector cannot be left out.")
    elif len(experiments) == 2 and not method.assumes_halo:
        rows = dict.fromkeys(labels, (None, None, None, None, p_value_of_fit(result)))
        notes.append(
            "One detector alone gives no mass without a halo. The p-value of each is that of the "
            "fit to both."
        )
    else:
        for d, label in enumerate(labels):
            try:
                rest = method.fit([*experiments[:d], *experiments[d + 1 :]], **options)
            except InputError as error:
                notes.append(f"There is no fit without {label}. {error}")
                continue
            ends = rest.interval(1) or (None, None)
            rows[label] = rest.mass, *ends, p_value_of_fit(rest), _agreement(result, rest)
        if result.method == "streams":
            notes.append(
                "The streams' toys calibrate only the agreement of all detectors. One that "
                "disagrees shows as a p_value_of_rest far above the fit's compatibility."
            )
    columns = ("mass", "lower", "upper", "p_value_of_rest", "p_value")
    return NamedRows("without", columns, rows)


def _agreement(whole: Result, rest: Result) -> float | None:
    """The lesser p-value of two tests, times their number: of the added χ², and the mass's shift.

    The shift's variance is σ²(rest) − σ²(whole) (Hausman, Econometrica 46, 1251). Each fit's test
    of the other's mass gives the shift over that fit's σ.
    """
    p_values = []
    if whole.chi2 is not None and (added := (whole.ndof or 0) - (rest.ndof or 0)) > 0:
        p_values.append(float(chi2_survival(max(whole.chi2 - (rest.chi2 or 0.0), 0.0), added)))
    if whole.method in _EFFICIENT:
        loose, tight = abs(rest.test.deviate(whole.mass)), abs(whole.test.deviate(rest.mass))
        # A detector that adds under a tenth of the information leaves that difference to noise.
        share = max(1 - (loose / tight) ** 2, 0.1) if tight > 0 else 1.0
        p_values.append(p_value_of(loose / math.sqrt(share)))
    return min(1.0, len(p_values) * min(p_values)) if p_values else None

"""`fit`: choosing a method for the detectors, and handing each method its options."""

from __future__ import annotations

import importlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError, suggestion
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.checks import as_experiments
from wimpmass.inference.method import Method
from wimpmass.inference.result import Result
from wimpmass.physics.interactions.spin_independent import resolve_interaction

# The `method.py` of each folder holds its records.
_FOLDERS = ("moments", "conditional", "likelihood", "score")

METHODS: dict[str, Method] = {
    method.name: method
    for folder in _FOLDERS
    for method in importlib.import_module(f"wimpmass.methods.{folder}.method").RECORDS
}


def fit(experiments: Iterable[Experiment], method: str = "auto", **options: Any) -> Result:
    """Measure the WIMP mass from two or more detectors with different targets.

    Args:
        experiments: the detectors with their data. For "fixed-halo" one is enough.
        method: "conditional" (exact, for ideal detectors), "score" (for real ones: backgrounds,
            resolution, compounds, bins), "likelihood" (a plain likelihood for those), "moments"
            (the paper's), or "fixed-halo" (which assumes a halo, for comparison). "auto" chooses
            between the first two from the detectors' description, never from their events, unless
            an option belongs to another.
        options: the keyword arguments of `fit_conditional`, `fit_score`, `fit_likelihood`,
            `fit_moments` or `fit_fixed_halo`, such as `interaction` and `max_speed`.

    Returns:
        The mass in GeV, with its intervals and warnings. It prints as a table.

    Example:
        >>> planned = [wm.Experiment(t, q_min=3, q_max=100) for t in ("Si28", "Ge76")]
        >>> data = wm.simulate(planned, mass=30, expected_events=1000)
        >>> result = wm.fit(data)
        >>> result.method
        'conditional'
        >>> lower, upper = result.interval(sigma=2)
        >>> lower < 30 < upper
        True
    """
    given = as_experiments(experiments)
    name = resolve_method(method, given, options)
    return METHODS[name].fit(given, **route_options([name], options)[name])


def resolve_method(
    method: str, experiments: Sequence[Experiment], options: Mapping[str, Any]
) -> str:
    """The method that "auto" stands for: the best for these detectors that takes the options."""
    if check_choice("method", method, ["auto", *METHODS]) != "auto":
        return method
    interaction = resolve_interaction(options.get("interaction"), options.get("fn_fp", 1.0))
    ranks = {m.name: m.preference(experiments, interaction) for m in METHODS.values()}
    suited = [METHODS[name] for name, rank in ranks.items() if rank]
    return max(
        suited, key=lambda m: (sum(m.takes(*o) for o in options.items()), ranks[m.name])
    ).name


def route_options(methods: Sequence[str], options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each method's share of the options. An option that none of them takes is refused."""
    routed: dict[str, dict[str, Any]] = {method: {} for method in methods}
    for key, value in options.items():
        takers = [method for method in methods if key in METHODS[method].defaults]
        if not takers:
            raise _unknown_option(key, methods)
        if key == "calibration":  # of several methods, one that lacks it keeps its default
            takers = [m for m in takers if value in METHODS[m].calibrations] or takers
        for method in takers:
            routed[method][key] = value
    return routed


def _unknown_option(key: str, methods: Sequence[str]) -> InputError:
    owners = [method for method in METHODS if key in METHODS[method].defaults]
    if owners:
        return InputError(
            f"The option {key!r} does not apply to {' or '.join(methods)}. "
            f'Remove it, or use method="{max(owners, key=lambda name: METHODS[name].trust)}".'
        )
    known = [name for method in methods for name in METHODS[method].defaults]
    return InputError(f"Unknown option {key!r}. {suggestion(key, known)}")


def most_trusted(results: Sequence[Result]) -> Result | None:
    """Of fits of the same detectors, the one to quote, if any is of a method to quote."""
    best = max(results, key=lambda r: (r.details.get("is_default", False), METHODS[r.method].trust))
    return best if METHODS[best.method].trust else None

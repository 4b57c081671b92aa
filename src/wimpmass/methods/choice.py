"""`fit`: choosing a method for the detectors, and handing each method its options."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError, suggestion
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.checks import as_experiments
from wimpmass.inference.result import Result
from wimpmass.methods.conditional import fit_conditional
from wimpmass.methods.likelihood import fit_fixed_halo, fit_likelihood
from wimpmass.methods.moments import fit_moments

METHODS: dict[str, Callable[..., Result]] = {
    "moments": fit_moments,
    "conditional": fit_conditional,
    "likelihood": fit_likelihood,
    "fixed-halo": fit_fixed_halo,
}


def fit(experiments: Iterable[Experiment], method: str = "auto", **options: Any) -> Result:
    """Measure the WIMP mass from two or more detectors with different targets.

    Args:
        method: "conditional" (exact, for ideal detectors), "likelihood" (for backgrounds,
            resolution and compounds), "auto" (the first of these that applies), "moments" (the
            paper's), or "fixed-halo" (which assumes a halo, for comparison).
        options: the keyword arguments of `fit_conditional`, `fit_likelihood`, `fit_moments` or
            `fit_fixed_halo`.
    """
    given = as_experiments(experiments)
    name = resolve_method(method, given)
    return METHODS[name](given, **route_options([name], options)[name])


def resolve_method(method: str, experiments: Sequence[Experiment]) -> str:
    if check_choice("method", method, ["auto", *METHODS]) != "auto":
        return method
    return "likelihood" if any(e.complications for e in experiments) else "conditional"


def option_defaults(method: str) -> dict[str, Any]:
    parameters = inspect.signature(METHODS[method]).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


# Of several methods, one that lacks a calibration keeps its default.
_CALIBRATIONS_OF_ONE_METHOD = {"exact": "conditional", "gaussian": "conditional"}


def route_options(methods: Sequence[str], options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Each method's share of the options. An option that none of them takes is refused."""
    known = {method: option_defaults(method) for method in methods}
    routed: dict[str, dict[str, Any]] = {method: {} for method in methods}
    for key, value in options.items():
        takers = [method for method in methods if key in known[method]]
        if not takers:
            raise _unknown_option(key, methods)
        if key == "calibration" and len(takers) > 1:
            takers = [_CALIBRATIONS_OF_ONE_METHOD.get(str(value), "likelihood")]
        for method in takers:
            routed[method][key] = value
    return routed


def _unknown_option(key: str, methods: Sequence[str]) -> InputError:
    owners = [method for method in METHODS if key in option_defaults(method)]
    if owners:
        return InputError(
            f"The option {key!r} does not apply to {' or '.join(methods)}. "
            f'Remove it, or use method="{owners[0]}".'
        )
    known = [name for method in methods for name in option_defaults(method)]
    return InputError(f"Unknown option {key!r}. {suggestion(key, known)}")

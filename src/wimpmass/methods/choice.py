"""`fit`: choosing a method for the detectors, and handing each method its options."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError, suggestion
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.checks import as_experiments
from wimpmass.inference.method import Method
from wimpmass.inference.result import Result
from wimpmass.methods.checked import CHECKED
from wimpmass.methods.conditional import method as conditional
from wimpmass.methods.likelihood import method as likelihood
from wimpmass.methods.moments import method as moments
from wimpmass.methods.score import method as score
from wimpmass.methods.streams import method as streams
from wimpmass.physics.interactions.spin_independent import resolve_interaction

NAMED = [
    *moments.RECORDS,
    *conditional.RECORDS,
    *likelihood.RECORDS,
    *score.RECORDS,
    *streams.RECORDS,
]
# Under "auto" stands the one choice that is made from the events: the score or the streams.
METHODS: dict[str, Method] = {method.name: method for method in (*NAMED, CHECKED)}


def fit(experiments: Iterable[Experiment], method: str = "auto", **options: Any) -> Result:
    """Measure the WIMP mass from two or more detectors with different targets.

    Args:
        experiments: the detectors with their data. For "fixed-halo" one is enough.
        method: "conditional" (exact, for ideal detectors), "score" (for real ones with many
            events), "streams" (for few events and null results), "likelihood" (a plain likelihood),
            "moments" (the paper's), or "fixed-halo" (which assumes a halo, for comparison). "auto"
            takes the first where it applies, then the score if the data pass its check, and else
            the streams; unless an option belongs to another method.
        options: the keyword arguments of `fit_conditional`, `fit_score`, `fit_streams`,
            `fit_likelihood`, `fit_moments` or `fit_fixed_halo`, such as `interaction` and
            `max_speed`.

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
    """For "auto", the best record for these detectors that takes the options."""
    if check_choice("method", method, list(METHODS)) != "auto":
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
    owners = [method.name for method in NAMED if key in method.defaults]
    if owners:
        names = " or ".join(methods).replace("auto", "score or streams")
        return InputError(
            f"The option {key!r} does not apply to {names}. "
            f'Remove it, or use method="{max(owners, key=lambda name: METHODS[name].trust)}".'
        )
    known = [name for method in methods for name in METHODS[method].defaults]
    return InputError(f"Unknown option {key!r}. {suggestion(key, known)}")


def most_trusted(results: Sequence[Result]) -> Result | None:
    """Of fits of the same detectors, the one to quote, if any is of a method to quote."""
    best = max(results, key=lambda r: (r.details.get("is_default", False), METHODS[r.method].trust))
    return best if METHODS[best.method].trust else None

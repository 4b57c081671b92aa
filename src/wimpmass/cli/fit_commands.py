"""Commands that work on measured events."""

from __future__ import annotations

import dataclasses
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from wimpmass import comparison
from wimpmass._util.arguments import check_choice
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import document, to_json
from wimpmass.cli.console import (
    AnalysisFile,
    AsJson,
    PlotFile,
    given,
    present,
    reporting,
    show,
    warn,
)
from wimpmass.diagnosis.procedure import diagnose_result
from wimpmass.inference.result import Result, results_table
from wimpmass.io.config.analysis import Analysis, load_analysis
from wimpmass.io.results import results_json
from wimpmass.methods.choice import METHODS, NAMED, most_trusted, resolve_method, route_options
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.descriptions import make_interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.plot.fit_figure import plot_results

Density = Annotated[float, typer.Option(help="The local density in GeV/cm³.")]
MaxSpeed = Annotated[
    float | None,
    typer.Option(help="Assume no WIMP is faster, in km/s in the laboratory: about 800."),
]


def fit(
    path: AnalysisFile,
    method: Annotated[
        str | None,
        typer.Option(help=f"{', '.join(METHODS)} or all."),
    ] = None,
    matching: Annotated[
        str | None,
        typer.Option(help="For moments: none, known, iterate, scan, hybrid or consistent."),
    ] = None,
    match_mass: Annotated[float | None, typer.Option(help="GeV, for --matching known.")] = None,
    calibration: Annotated[
        str | None, typer.Option(help="exact or gaussian; for the likelihood, toys.")
    ] = None,
    max_speed: MaxSpeed = None,
    as_json: AsJson = False,
    plot_file: PlotFile = None,
    diagnose: Annotated[
        bool,
        typer.Option(
            "--diagnose",
            help="Add pulls, impacts, yields and more. With --plot, save their ranking beside it.",
        ),
    ] = False,
) -> None:
    """Fit the mass, and mark the result to quote."""
    flags = {"matching": matching, "match_mass": match_mass, "calibration": calibration}
    with reporting():
        analysis = load_with_flags(path, method=method, max_speed=max_speed, **flags)
        if matching not in (None, "known") and match_mass is None:
            analysis.options.pop("match_mass", None)  # it went with the file's own matching
        results = fit_analysis(analysis)
        quote = most_trusted(results)
        if diagnose:
            _show_diagnosed(analysis, results, quote, as_json, plot_file)
        else:
            show(results_table(results, quote), results_json(results) if as_json else None)
        if plot_file is not None:
            plot_results(sorted(results, key=lambda result: result is quote), plot_file)


def _show_diagnosed(
    analysis: Analysis,
    results: list[Result],
    quote: Result | None,
    as_json: bool,
    plot_file: Path | None,
) -> None:
    review = diagnose_result(quote or results[0], analysis.experiments, analysis.options)
    table = results_table(results, quote)
    if as_json:
        fits = [result.to_dict() for result in results]
        show(table, to_json(document(results=fits, diagnosis=review.to_dict())))
    else:
        show(table, None)
        print(f"\n{review!r}")
    if plot_file is not None and review.pulls:
        review.plot(plot_file.with_stem(f"{plot_file.stem}-ranking"))


def compare(
    path: AnalysisFile,
    interaction: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEYS",
            help="The keys of an interaction's table, such as 'splitting = 40'. Repeat it for "
            "each. By default the file's own, and five common ones.",
        ),
    ] = None,
    max_speed: MaxSpeed = None,
    as_json: AsJson = False,
    plot_file: PlotFile = None,
) -> None:
    """Fit several interactions to the same data, and say which are rejected."""
    with reporting():
        analysis = load_with_flags(path, max_speed=max_speed)
        options = analysis.options
        chosen = {text: _parse_interaction(text) for text in interaction or ()}
        if not chosen:
            own = resolve_interaction(options.get("interaction"), options.get("fn_fp", 1.0))
            usual = comparison.USUAL_INTERACTIONS
            chosen = usual if own in usual.values() else {str(own): own} | usual
        shared = {
            k: v for k, v in options.items() if k in ("shape_only", "mass_range", "max_speed")
        }
        found = comparison.compare(analysis.experiments, chosen, **shared)
        found = dataclasses.replace(found, inputs=analysis.checksums)
        present(found, as_json, plot_file)


def _parse_interaction(text: str) -> Interaction:
    try:
        return make_interaction(tomllib.loads(f"table = {{{text}}}")["table"])
    except tomllib.TOMLDecodeError:
        raise InputError(
            f"--interaction takes TOML keys, as in 'splitting = 40, fn_fp = 0.5', not {text!r}."
        ) from None


def load_with_flags(path: Path, **flags: Any) -> Analysis:
    """An analysis file, its options overridden by the flags that were given."""
    analysis = load_analysis(path)
    # A command that makes no fit would pass over a misspelt option.
    route_options(list(METHODS), {k: v for k, v in analysis.options.items() if k != "method"})
    return dataclasses.replace(analysis, options=analysis.options | given(**flags))


def fit_analysis(analysis: Analysis) -> list[Result]:
    """The fits that the options ask for. One shown only for comparison may fail with a warning."""
    options = dict(analysis.options)
    asked = options.pop("method", None)
    quoted = resolve_method("auto", analysis.experiments, options)
    if asked is None or check_choice("method", asked, ["all", *METHODS]) == "all":
        clean = not any(experiment.complications for experiment in analysis.experiments)
        free = [method for method in NAMED if not method.assumes_halo]
        # Beside the fit to quote stands the paper's, which is never quoted itself.
        shown = [m for m in free if asked == "all" or m.name == quoted or not m.trust]
        if quoted == "auto":
            shown.append(METHODS[quoted])
        methods = [method.name for method in shown if clean or not method.ideal]
        if asked == "all" and not clean:
            names = " and ".join(method.name for method in free if method.ideal)
            warn([f"The {names} methods cannot describe these detectors."])
    else:
        methods = [quoted := resolve_method(asked, analysis.experiments, options)]
    routed, results = route_options(methods, options), {}
    for method in sorted(methods, key=lambda name: name != quoted):
        if method in results:  # "auto" has chosen it
            continue
        try:
            result = METHODS[method].fit(analysis.experiments, **routed[method])
        except InputError as error:
            # With options of its own the fit was asked for, and they may be the fault.
            if method == quoted or routed[method].keys() - routed[quoted].keys():
                raise
            warn([f"The {method} fit is left out. {error}"])
        else:
            if asked == "all" and method == quoted:
                result.details["is_default"] = True
            results[result.method] = dataclasses.replace(result, inputs=analysis.checksums)
    return [results[method.name] for method in NAMED if method.name in results]


def quoted_fit(analysis: Analysis) -> Result:
    """The fit that `wimpmass fit` marks for quoting."""
    results = fit_analysis(analysis)
    return most_trusted(results) or results[0]


def physics_options(analysis: Analysis) -> dict[str, Any]:
    """Those of a fit's options that a reconstruction shares."""
    return {key: analysis.options.get(key) for key in ("fn_fp", "interaction", "max_speed")}

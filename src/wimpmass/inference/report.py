"""Results as a table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from wimpmass._util.tables import Table, format_interval, format_number
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.physics.nuclei import describe_composition

if TYPE_CHECKING:
    from wimpmass.inference.result import Result


def results_table(results: Sequence[Result], quote: Result | None = None) -> Table:
    """Fits of the same detectors side by side, with one marked as the one to quote."""
    rows = [["mass [GeV]", *(format_number(r.mass) for r in results)]]
    for sigma in REPORTED_SIGMAS:
        rows.append([f"{sigma}σ interval", *(format_interval(r.interval(sigma)) for r in results)])
    rows.append(["assumed speeds", *map(_describe_bound, results)])
    sections = [r.cross_section for r in results]
    rows.append(["cross section [cm²]", *(format_number(s.value) if s else "" for s in sections)])
    for sigma in REPORTED_SIGMAS:
        cells = (format_interval(s.interval(sigma)) if s else "" for s in sections)
        rows.append([f"  {sigma}σ interval", *cells])
    rows.append(["χ² / ndof", *(f"{r.chi2:.2f} / {r.ndof}" if r.ndof else "" for r in results)])
    rows.append(["goodness of fit, p", *(format_number(r.goodness_of_fit, 2) for r in results)])
    rows.append(
        [
            "significance",
            *("" if r.significance is None else f"{r.significance:.1f}σ" for r in results),
        ]
    )
    for detectors in zip(*(r.detectors for r in results), strict=True):
        rows.append([detectors[0]["name"], *map(_describe_window, detectors)])
        if len(shares := detectors[0].get("composition", {})) > 1:
            rows.append(["  by mass", *[describe_composition(shares)] * len(results)])
    for name in dict.fromkeys(name for r in results for name in r.parameters):
        rows.append([name, *(_with_error(r.parameters.get(name), "value") for r in results)])
    for name in dict.fromkeys(name for r in results for name in r.estimators):
        rows.append([f"mass from {name}", *(_with_error(r.estimators.get(name)) for r in results)])
    headers = [r.title + (f"\n← {r.advice}" if r is quote else "") for r in results]
    notes = dict.fromkeys(warning for r in results for warning in r.warnings)
    return Table(["", *headers], [row for row in rows if any(row[1:])], list(notes))


def _describe_bound(result: Result) -> str:
    if (bound := result.details.get("speed_bound")) is None:
        return ""
    low, high = bound["allowed"]
    limits = [f"≥ {format_number(low)}"] * bool(low) + [f"≤ {format_number(high)}"] * bool(high)
    masses = f", so mass {' and '.join(limits)}" if limits else ""
    return f"≤ {bound['max_speed']:g} km/s{masses}"


def _describe_window(detector: dict[str, Any]) -> str:
    low, high = detector["window"]
    window = f"{_rounded(low)}–{_rounded(high or math.inf)} {detector.get('energy_unit', 'keV')}"
    return f"{detector['events_used']} events, {window}"


def _rounded(end: float) -> str:
    text = format_number(end)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def _with_error(entry: dict[str, Any] | None, key: str = "mass") -> str:
    if entry is None:
        return ""
    if entry[key] is None:
        return "no solution"
    if "intervals" in entry:
        stretches = (
            f"{format_number(-math.inf if low is None else low)} to "
            f"{format_number(math.inf if high is None else high)}"
            for low, high in entry["intervals"][0]["accepted"]
        )
        return f"{format_number(entry[key])} (1σ: {', '.join(stretches)})"
    value, error = entry[key], entry["error"]
    if error is None:
        return format_number(value)
    if 1e-3 <= error < 1e5 and abs(value) < 1e6:  # both to the same decimal place
        places = max(0, 1 - math.floor(math.log10(error)))
        return f"{value:.{places}f} ± {error:.{places}f}"
    return f"{format_number(value)} ± {format_number(error, 2)}"

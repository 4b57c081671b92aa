"""Results as a table."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from wimpmass._util.tables import Table, format_interval, format_number
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.physics.nuclei import describe_composition

if TYPE_CHECKING:
    from wimpmass.inference.result import Result

_REASON_WIDTH = 40


def results_table(results: Sequence[Result], quote: Result | None = None) -> Table:
    """Fits of the same detectors side by side, with one marked as the one to quote."""
    rows = [["verdict", *(r.verdict if quote in (None, r) else "" for r in results)]]
    rows.append(["mass [GeV]", *(format_number(r.mass) for r in results)])
    for sigma in REPORTED_SIGMAS:
        rows.append([f"{sigma}σ interval", *(format_interval(r.interval(sigma)) for r in results)])
    rows.append(["assumed speeds", *map(_describe_bound, results)])
    sections = [r.cross_section for r in results]
    rows.append(["cross section [cm²]", *(format_number(s.value) if s else "" for s in sections)])
    for sigma in REPORTED_SIGMAS:
        cells = (format_interval(s.interval(sigma)) if s else "" for s in sections)
        rows.append([f"  {sigma}σ interval", *cells])
    rows.append(["compatibility, p", *(format_number(r.compatibility, 2) for r in results)])
    rows.append(["χ² / ndof", *(f"{r.chi2:.2f} / {r.ndof}" if r.ndof else "" for r in results)])
    rows.append(["goodness of fit, p", *(format_number(r.goodness_of_fit, 2) for r in results)])
    rows.append(["significance", *(_in_sigma(r.significance) for r in results)])
    for detectors in zip(*(r.detectors for r in results), strict=True):
        name = detectors[0]["name"]
        rows.append([name, *map(_describe_window, detectors)])
        if len(results[0].detectors) > 1:
            rows.append(
                ["  significance", *(_in_sigma(r.significances.get(name)) for r in results)]
            )
        if len(shares := detectors[0].get("composition", {})) > 1:
            rows.append(["  by mass", *[describe_composition(shares)] * len(results)])
    for name in dict.fromkeys(name for r in results for name in r.parameters):
        rows.append([name, *(_with_error(r.parameters.get(name), "value") for r in results)])
    for name in dict.fromkeys(name for r in results for name in r.estimators):
        rows.append([f"mass from {name}", *(_with_error(r.estimators.get(name)) for r in results)])
    reasons = (textwrap.fill(r.details.get("choice", ""), _REASON_WIDTH) for r in results)
    rows.append(["chosen because", *reasons])
    headers = [r.title + (f"\n← {r.advice}" if r is quote else "") for r in results]
    notes = dict.fromkeys(warning for r in results for warning in r.warnings)
    return Table(["", *headers], [row for row in rows if any(row[1:])], list(notes))


def _in_sigma(significance: float | None) -> str:
    return "" if significance is None else f"{significance:.1f}σ"


def _describe_bound(result: Result) -> str:
    if (bound := result.details.get("speed_bound")) is None:
        speed = result.settings.get("max_speed")
        return f"≤ {speed:g} km/s" if speed else ""
    low, high = bound["allowed"]
    limits = [f"≥ {format_number(low)}"] * bool(low) + [f"≤ {format_number(high)}"] * bool(high)
    masses = f", so mass {' and '.join(limits)}" if limits else ""
    return f"≤ {bound['max_speed']:g} km/s{masses}"


def _describe_window(detector: dict[str, Any]) -> str:
    low, high = detector["window"]
    window = f"{_rounded(low)}–{_rounded(high or math.inf)} {detector.get('energy_unit', 'keV')}"
    events = detector["events_used"]
    return f"{events} event{'s' * (events != 1)}, {window}"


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
        return f"{format_number(entry[key])} (1σ: {', '.join(stretches) or 'none'})"
    value, error = entry[key], entry["error"]
    if error is None:
        return format_number(value)
    if 1e-3 <= error < 1e5 and abs(value) < 1e6:  # both to the same decimal place
        places = max(0, 1 - math.floor(math.log10(error)))
        return f"{value:.{places}f} ± {error:.{places}f}"
    return f"{format_number(value)} ± {format_number(error, 2)}"

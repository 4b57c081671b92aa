"""Plots of fits, and of comparisons between them."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wimpmass._util.tables import format_interval, format_number
from wimpmass.inference.mass_test import REPORTED_SIGMAS, p_value_of
from wimpmass.inference.result import Result, p_value_of_fit
from wimpmass.plot import canvas
from wimpmass.plot.cross_section_figure import draw_cross_section_region
from wimpmass.plot.lettering import lettered, wrapped
from wimpmass.plot.panel_drawing import stored_panels
from wimpmass.plot.spectrum_figure import FEWEST_SHOWN

if TYPE_CHECKING:
    from wimpmass.comparison import Comparison

_LABELS = {
    "fn_fp": "fₙ/fₚ",
    "splitting": "Mass splitting [keV]",
    "mediator_mass": "Mediator's mass [GeV]",
}
_HIGHEST_CHI2, _P_VALUES = 9, (2e-4, 1.5)

Fits = Mapping[str, Result]


def by_title(results: Sequence[Result]) -> Fits:
    """The fits by their titles, which are numbered if they repeat."""
    titles = [result.title for result in results]
    return {
        title + f" {titles[: index + 1].count(title)}" * (titles.count(title) > 1): results[index]
        for index, title in enumerate(titles)
    }


def fit_panels(fits: Fits) -> canvas.Panels:
    """The last fit's spectra, halo and regions, and the profiles of all."""
    name, last = list(fits.items())[-1]
    panels = {key: draw for panel in last.panels for key, draw in stored_panels(panel).items()}
    panels["profile"] = functools.partial(draw_profiles, fits)
    if _region(last):
        panels["region"] = functools.partial(draw_joint_region, name, last)
    if last.cross_section is not None:
        panels["cross-section"] = functools.partial(draw_cross_section_region, last)
    spectra = [one for panel in last.panels for one in getattr(panel, "spectra", ())]
    things = [("detector", one["name"]) for one in last.detectors] + [
        ("fit", name) for name in fits
    ]
    backgrounds = [pair for one in spectra for pair in one.backgrounds.items()]
    things += [("signal", "")] * bool(backgrounds)
    things += [("background", name) for name, events in backgrounds if sum(events) >= FEWEST_SHOWN]
    return canvas.with_colours(panels, things)


def comparison_panels(comparison: Comparison) -> canvas.Panels:
    return {
        "masses": functools.partial(draw_masses, comparison),
        "profile": functools.partial(draw_profiles, comparison.results, with_masses=False),
    }


def plot_results(results: Sequence[Result], path: canvas.PathLike | None = None) -> Any:
    return canvas.figure_of(fit_panels(by_title(results)), path)


def plot_comparison(comparison: Comparison, path: canvas.PathLike | None = None) -> Any:
    return canvas.figure_of(comparison_panels(comparison), path)


def _set_mass_axis(axes: Any, fits: Fits) -> None:
    spans = np.array([result.mass_span for result in fits.values()])
    canvas.log_mass_axis(axes)
    axes.set_xlim(spans.min(), spans.max())


def _draw_accepted(
    axes: Any, result: Result, sigma: int, height: float, color: Any, weight: float
) -> None:
    lower, upper = np.reshape(result.accepted(sigma), (-1, 2)).T
    canvas.intervals(axes, height, lower, upper, color, along="x", weight=weight)


def _in_words(segment: tuple[float, float]) -> str:
    low, high = segment
    if low > 0 and high < np.inf:
        return format_interval(segment)
    return f"above {format_number(low)}" if low > 0 else f"below {format_number(high)}"


def _verdict(result: Result) -> str:
    """The mass with its 1σ intervals, or why there is none to quote."""
    if result.advice.endswith("no mass to quote"):
        return result.advice.split(":")[0]
    if not result.accepted(1):
        return f"{', '.join(map(_in_words, result.accepted(2)))} GeV at 2σ"
    accepted = ", ".join(map(_in_words, result.accepted(1)))
    if "limit" in result.advice:
        return f"{accepted} GeV at 1σ"
    return f"{format_number(result.mass)} ({accepted}) GeV"


def draw_profiles(fits: Fits, axes: Any, *, with_masses: bool = True) -> None:
    """Each fit's χ² against mass, with bars over the masses accepted at 1σ and 2σ.

    If the last fit's p-values come from toys, those are drawn in place of χ².
    """
    _set_mass_axis(axes, fits)
    as_p = list(fits.values())[-1].compatibility is not None

    def height_of(deviates: Any) -> Any:
        return np.vectorize(p_value_of)(deviates) if as_p else np.square(deviates)

    if as_p:
        canvas.log_axis(axes, "y")
    axes.set_ylim(_P_VALUES if as_p else (0, _HIGHEST_CHI2))
    entries = {}
    for index, (name, result) in enumerate(fits.items()):
        masses, deviates = result.profile
        color = canvas.colour(axes, "fit", name)
        dashes = "--" if with_masses and index < len(fits) - 1 else "-"  # the last is to be quoted
        label = f"{name}\n{_verdict(result)}" if with_masses else name
        (entries[label],) = axes.plot(masses, height_of(deviates), color=color, ls=dashes)
        offset = 0.18 * (index - (len(fits) - 1) / 2)
        for sigma in REPORTED_SIGMAS:
            height = height_of(sigma) * np.exp(offset) if as_p else sigma**2 + offset
            _draw_accepted(axes, result, sigma, height, color, weight=1.6)
    for sigma in REPORTED_SIGMAS:
        axes.axhline(height_of(sigma), **canvas.guide_style(axes))
    if bound := result.details.get("speed_bound"):  # the last fit's
        low, high = bound["allowed"]
        if shading := canvas.shade_outside(axes, low, high or np.inf):
            entries[f"needs speeds above {bound['max_speed']:g} km/s"] = shading[0]
    y_label = "p-value of the mass" if as_p else "χ² (1 degree of freedom)"
    canvas.label_axes(axes, title="Profile, with 1σ and 2σ intervals", y=y_label)
    canvas.legend(axes, entries, headroom=False)


def draw_masses(comparison: Comparison, axes: Any) -> None:
    """A row for each interaction: its mass, its 1σ and 2σ intervals, and its goodness of fit."""
    _set_mass_axis(axes, comparison.results)
    names = [*comparison.results, *comparison.not_fitted]
    axes.set(ylim=(len(names) - 0.5, -0.5), yticks=range(len(names)))
    verdicts = dict.fromkeys(names, "not fitted")
    for row, (name, result) in enumerate(comparison.results.items()):
        color, p = canvas.colour(axes, "fit", name), p_value_of_fit(result)
        for sigma, weight in zip(REPORTED_SIGMAS, (2.5, 0.8), strict=True):
            _draw_accepted(axes, result, sigma, row, color, weight)
        is_rejected = name in comparison.rejected
        face = canvas.faded(axes, strength=0) if is_rejected else color
        axes.plot(result.mass, row, ls="", marker="o", color=color, mfc=face, zorder=4)
        verdict = "rejected" if is_rejected else "allowed"
        if p is None:
            verdicts[name] = "untested"
        else:
            verdicts[name] = f"{verdict}, p " + (f"= {p:.2g}" if p > 1e-3 else "≤ 0.001")
    labels = [lettered(f"{wrapped(name, 26)}\n{verdict}") for name, verdict in verdicts.items()]
    texts = axes.set_yticklabels([label.pop("text") for label in labels])
    for text, options in zip(texts, labels, strict=True):
        text.set(**options)
    axes.tick_params(axis="y", which="both", left=False, right=False)
    canvas.label_axes(axes, title="Masses, at 1σ and 2σ")


def draw_joint_region(name: str, result: Result, axes: Any) -> None:
    """The joint 1σ and 2σ regions of the mass and the parameter that a fit left free."""
    region, color = _region(result), canvas.colour(axes, "fit", name)
    parameter = (region.keys() - {"mass", "deviate"}).pop()
    values, deviates = np.array(region[parameter], float), np.array(region["deviate"], float)
    is_ratio = parameter in ("fn_fp", "proton", "neutron")
    # The angle shows all ratios at once, and opens up the narrow solutions near −1.
    heights = np.arctan(values) if is_ratio else values
    fills = [color, canvas.faded(axes, color)]
    axes.contourf(region["mass"], heights, deviates, [-1.0, *REPORTED_SIGMAS], colors=fills)
    if is_ratio:
        _set_ratio_axis(axes, heights[(deviates <= REPORTED_SIGMAS[-1]).any(axis=1)])
    elif values[0] > 0 and values[-1] > 30 * values[0]:
        canvas.log_axis(axes, "y")
    sides: dict[str, Any] = {
        "left": np.s_[:, 0],
        "right": np.s_[:, -1],
        "down": np.s_[0],
        "up": np.s_[-1],
    }
    grid = np.meshgrid(region["mass"], heights)
    for direction, side in list(sides.items())[: 2 if is_ratio else 4]:  # an angle has no ends
        x, y = (along[side][deviates[side] <= REPORTED_SIGMAS[-1]] for along in grid)
        middle = slice(len(x) // 2, len(x) // 2 + 1)
        canvas.arrows(axes, x[middle], y[middle], direction, canvas.ink())
    canvas.log_mass_axis(axes)
    axes.set_xlim(region["mass"][0], region["mass"][-1])
    canvas.label_axes(axes, title="Joint regions", y=_LABELS.get(parameter, parameter))
    swatches = [axes.fill([], [], color=fill)[0] for fill in fills]
    entries = {f"{s}σ region": swatch for s, swatch in zip(REPORTED_SIGMAS, swatches, strict=True)}
    canvas.legend(axes, entries, headroom=False)


def _set_ratio_axis(axes: Any, angles: Any) -> None:
    """Around the accepted angles, with the ratios that they stand for as labels."""
    from matplotlib.ticker import MaxNLocator

    low, high = (angles.min(), angles.max()) if len(angles) else (-np.pi / 2, np.pi / 2)
    margin = max(0.3 * (high - low), 1e-3)
    low, high = max(low - margin, -np.pi / 2), min(high + margin, np.pi / 2)
    ticks = np.array([-5, -2, -1, -0.5, 0, 0.5, 1, 2, 5])
    if np.count_nonzero((low < np.arctan(ticks)) & (np.arctan(ticks) < high)) < 3:
        ticks = np.round(MaxNLocator(5).tick_values(*np.tan([low, high]).clip(-20, 20)), 8)
    axes.set_yticks(np.arctan(ticks), [f"{tick:g}".replace("-", "−") for tick in ticks])
    axes.set_ylim(low, high)
    axes.tick_params(axis="y", which="minor", left=False, right=False)


def _region(result: Result) -> Any:
    return result.details.get("joint_region") or result.details.get("coupling_region")

"""The figure that the paper lacks: how often each method's interval holds the true mass."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from wimpmass.inference.mass_test import p_value_of
from wimpmass.paper.sweeps import Curves
from wimpmass.plot import canvas
from wimpmass.studies.result import column

_MARKERS_AND_LABELS = {
    "scan": ("s", "scan (Drees and Shan)"),
    "consistent": ("D", "consistent"),
    "conditional": ("o", "conditional (exact)"),
}


def draw_coverage_figure(figure: Any, panels: Mapping[str, Curves]) -> None:
    """A column for each panel: the coverage at 1σ and 2σ, then the share of open 1σ intervals."""
    grid = figure.subplots(
        3, len(panels), sharex=True, sharey="row", height_ratios=(3, 2.4, 1.3), squeeze=False
    )
    for (title, curves), (one_sigma, two_sigma, open_share) in zip(
        panels.items(), grid.T, strict=True
    ):
        canvas.label_axes(one_sigma, title=title)
        _draw_coverage(one_sigma, curves, 1)
        _draw_coverage(two_sigma, curves, 2)
        for name, rows in curves.items():
            share = 100 * column(rows, "open") / column(rows, "toys")
            open_share.plot(column(rows, "true_mass"), share, **_style(open_share, name))
        open_share.set_xlim(17, 1200)
        canvas.log_mass_axis(open_share, "True WIMP mass [GeV]")
    rows_shown = (
        ((0, 100), "1σ coverage [%]"),
        ((25, 104), "2σ coverage [%]"),
        ((-6, 100), "Open at\n1σ [%]"),
    )
    for axes, (limits, label) in zip(grid[:, 0], rows_shown, strict=True):
        axes.set_ylim(limits)
        canvas.label_axes(axes, y=label)
    figure.align_ylabels()
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        columnspacing=1.2,
        handletextpad=0.5,
        frameon=False,
    )


def _style(axes: Any, name: str) -> dict[str, Any]:
    marker, label = _MARKERS_AND_LABELS[name]
    color = canvas.colour(axes, "fit", name)
    return {"color": color, "marker": marker, "ms": canvas.marker_size(), "label": label}


def _draw_coverage(axes: Any, curves: Curves, sigma: int) -> None:
    nominal = 100 * (1 - p_value_of(sigma))
    axes.axhline(
        nominal, color=canvas.ink(), lw=canvas.width(0.7), ls="--", zorder=1.8, label="nominal"
    )
    for name, rows in curves.items():
        key = f"coverage_{sigma}sigma"
        coverage, error = 100 * column(rows, key), 100 * column(rows, f"{key}_error")
        axes.errorbar(column(rows, "true_mass"), coverage, error, **_style(axes, name))

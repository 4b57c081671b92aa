"""The figure that the paper lacks: how often each method's interval holds the true mass."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from wimpmass.inference.mass_test import p_value_of
from wimpmass.paper.setups import column
from wimpmass.paper.sweeps import Curves
from wimpmass.plot.canvas import log_mass_axis

# Colours that readers with any common colour blindness can tell apart (Okabe and Ito).
_STYLES = {
    "scan": ("#D55E00", "s", "scan (Drees and Shan)"),
    "consistent": ("#009E73", "D", "consistent"),
    "conditional": ("#0072B2", "o", "conditional (exact)"),
}


def draw_coverage_figure(figure: Any, panels: Mapping[str, Curves]) -> None:
    """A column for each panel: the coverage at 1σ and 2σ, then the share of open 1σ intervals."""
    grid = figure.subplots(
        3, len(panels), sharex=True, sharey="row", height_ratios=(3, 2.4, 1.3), squeeze=False
    )
    for (title, curves), (one_sigma, two_sigma, open_share) in zip(
        panels.items(), grid.T, strict=True
    ):
        one_sigma.set_title(title, fontweight="bold")
        _draw_coverage(one_sigma, curves, 1)
        _draw_coverage(two_sigma, curves, 2)
        for name, rows in curves.items():
            share = 100 * column(rows, "open") / column(rows, "toys")
            open_share.plot(column(rows, "true_mass"), share, lw=1.2, ms=3, **_style(name))
        open_share.set_xlim(17, 1200)
        log_mass_axis(open_share, "True WIMP mass [GeV]")
    grid[0, 0].set(ylim=(0, 100), ylabel="1σ coverage [%]")
    grid[1, 0].set(ylim=(25, 104), ylabel="2σ coverage [%]")
    grid[2, 0].set(ylim=(-6, 100), ylabel="Open at\n1σ [%]")
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="y", color="0.93")
        axes.minorticks_off()
    figure.align_ylabels()
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=4,
        columnspacing=1.2,
        handletextpad=0.5,
        frameon=False,
    )


def _style(name: str) -> dict[str, str]:
    return dict(zip(("color", "marker", "label"), _STYLES[name], strict=True))


def _draw_coverage(axes: Any, curves: Curves, sigma: int) -> None:
    nominal = 100 * (1 - p_value_of(sigma))
    axes.axhline(nominal, color="0.2", lw=1, ls=(0, (4, 3)), zorder=1.8, label="nominal")
    for name, rows in curves.items():
        key = f"coverage_{sigma}sigma"
        coverage, error = 100 * column(rows, key), 100 * column(rows, f"{key}_error")
        axes.errorbar(column(rows, "true_mass"), coverage, error, lw=1.8, ms=4.5, **_style(name))

"""Figures, their saving, and labels that stay plain text."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wimpmass._util.arguments import check_choice
from wimpmass._util.atomic import write_atomically
from wimpmass._util.tables import printable

_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")

PathLike = str | os.PathLike[str]


def new_figure(columns: int, rows: int = 1, *, to_file: bool = False) -> tuple[Any, list[Any]]:
    """A figure and its axes. One meant for a file stays out of pyplot, and needs no display."""
    options: dict[str, Any] = {"figsize": (4.6 * columns, 3.9 * rows), "layout": "constrained"}
    if to_file and "matplotlib.pyplot" not in sys.modules:
        from matplotlib.figure import Figure

        figure = Figure(**options)
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(**options)
        if to_file:
            pyplot.close(figure)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def current_axes(axes: Any = None) -> Any:
    if axes is not None:
        return axes
    from matplotlib import pyplot

    return pyplot.gca()


def plot_format(path: PathLike) -> str:
    return check_choice("plot format", Path(path).suffix.lower().lstrip(".") or "png", _FORMATS)


def finish(figure: Any, path: PathLike | None) -> Any:
    """Save the figure if a path is given, and return it."""
    if path is not None:
        image = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in another script
            figure.savefig(image, format=plot_format(path), dpi=110)
        write_atomically(path, image.getvalue())
    return figure


def plain_legend(axes: Any, handles: Sequence[Any], labels: Sequence[str], **options: Any) -> None:
    """A legend in which dollar signs and leading underscores mean nothing."""
    if not handles:
        return
    legend = axes.legend(handles, ["x"] * len(labels), fontsize="small", **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=printable(label), parse_math=False, usetex=False)


def log_mass_axis(axes: Any, label: str = "WIMP mass [GeV]") -> None:
    """A logarithmic x axis with plain numbers, also over less than a decade."""
    from matplotlib import ticker

    axes.set_xscale("log")
    axes.set_xlabel(label)
    low, high = axes.get_xlim()
    if high / low < 8:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(6))
    else:
        axes.xaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,))
        )
    axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())

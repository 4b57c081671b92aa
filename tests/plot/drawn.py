"""What every figure must satisfy, judged from its artists and its pixels."""

import itertools
import re

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.lines import Line2D

JOURNAL = {
    "figure.figsize": (3.4, 2.6),
    "font.family": "serif",
    "font.serif": ["STIXGeneral"],
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 0.9,
    "lines.markersize": 4,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "axes.prop_cycle": "cycler(color=['0C5DA5', '00B945', 'FF9500', 'FF2C00'])",
}


def labels(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def arrowheads(axes, marker):
    points = [line.get_xydata() for line in axes.lines if line.get_marker() == marker]
    return np.concatenate([np.empty((0, 2)), *points])


def covered_pixels(figure):
    """How many pixels of data, tick labels or titles lie under any legend."""
    canvas = FigureCanvasAgg(figure)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    legends = [axes.get_legend() for axes in figure.axes if axes.get_legend()] + figure.legends
    boxes = [legend.get_window_extent().frozen() for legend in legends]
    for axes in figure.axes:
        axes.set_frame_on(False)
        axes.grid(False)
        axes.tick_params(which="both", length=0)
    guides = figure.findobj(lambda artist: artist.get_gid() == "guide")
    for hidden in (*legends, *guides):
        hidden.set_visible(False)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    is_drawn = (pixels != pixels[0, 0]).any(axis=2)
    assert all(figure.bbox.padded(1).contains(*corner) for box in boxes for corner in box.corners())
    return sum(is_drawn[round(b.y0) : round(b.y1), round(b.x0) : round(b.x1)].sum() for b in boxes)


def meanings(figure):
    """What the legends say that each colour means. A detector's "data" mean that detector."""
    found = {}
    for axes in figure.axes:
        for handle, label in zip(
            _handles(axes), labels(axes) if axes.get_legend() else (), strict=True
        ):
            name = re.sub(r"\([\d.]+\)$", "", label).strip()
            name = {"data": axes.get_title(), "smooth fit": "fit"}.get(name, name)
            found.setdefault(_colour(handle), set()).add(" ".join(name.split()))
    return found


def _handles(axes):
    return axes.get_legend().legend_handles if axes.get_legend() else ()


def _colour(handle):
    if isinstance(handle, Line2D):
        return to_hex(handle.get_color())
    is_filled = getattr(handle, "get_fill", bool)()
    return to_hex(np.ravel(handle.get_facecolor() if is_filled else handle.get_edgecolor())[:4])


def tick_faults(axis):
    """The ticks that are not round, or whose labels overlap; or that there are too few."""
    low, high = sorted(axis.get_view_interval())
    ticks = [t for t in axis.get_major_ticks() if low <= t.get_loc() <= high]
    if axis.get_scale() != "log":
        return []
    values = np.array([tick.get_loc() for tick in ticks])
    if len(values) < 2:
        return [f"{values} between {low} and {high}"]
    steps = np.diff(values)
    is_even = np.allclose(steps, steps[0], atol=0) and f"{steps[0]:.3e}"[:5] in (
        "1.000",
        "2.000",
        "5.000",
    )
    faults = [v for v in values if not (is_even or re.match(r"\d\.000|1\.500", f"{v:.3e}"))]
    boxes = [tick.label1.get_window_extent() for tick in ticks if tick.label1.get_visible()]
    return faults + [box for box, after in itertools.pairwise(boxes) if box.overlaps(after)]


def assert_fit_for_a_paper(figure):
    """This hides parts of the figure, so it comes last."""
    assert {colour: names for colour, names in meanings(figure).items() if len(names) > 1} == {}
    assert covered_pixels(figure) == 0
    assert [
        f for axes in figure.axes for f in tick_faults(axes.xaxis) + tick_faults(axes.yaxis)
    ] == []

"""Legends that cover no data: in a free corner, in room made above the data, or over the axes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from wimpmass.plot.lettering import lettered, wrapped

GUIDE = "guide"  # the gid of lines and shading that are not data
_PLACES = ("upper right", "upper left", "lower left", "lower right", "upper center", "lower center")
_HEADROOM = (0.15, 0.3, 0.45, 0.6)  # added to the y axis, in units of its height
_LINE = 34  # characters
_MOST_REPEATED = 2  # common entries that each panel lists itself


def legend(
    axes: Any,
    entries: Mapping[str, Any],
    *,
    headroom: bool = True,
    common: Mapping[str, str] | None = None,
) -> None:
    """A legend of artists by their labels, which `finish` moves off the data.

    With `headroom` the y axis may grow upward to make room for it. `common` names the entries that
    other panels may have too: from each one's label here to its label in a legend of the figure.
    """
    for label, artists in entries.items():  # for a user who then calls `axes.legend()`
        shown = lettered(wrapped(label, _LINE))
        text = shown["text"] if shown["parse_math"] else shown["text"].replace("$", r"\$")
        (artists[-1] if type(artists) is tuple else artists).set_label(text)
    if entries:
        _made(axes, entries, headroom).common = common or {}


def gather_common_entries(figure: Any) -> None:
    """Move the common entries into one legend above the figure, if they would crowd the panels."""
    sharing = [axes for axes in figure.axes if getattr(axes.get_legend(), "common", None)]
    if len(sharing) < 2 or all(len(axes.get_legend().common) <= _MOST_REPEATED for axes in sharing):
        return
    gathered: dict[str, Any] = {}
    for axes in sharing:
        (entries, headroom), common = axes.get_legend().movable, axes.get_legend().common
        gathered |= {name: entries[label] for label, name in common.items()}
        axes.get_legend().remove()
        own = {label: artists for label, artists in entries.items() if label not in common}
        legend(axes, own, headroom=headroom)
    for columns in range(len(gathered), 0, -1):
        made = _lettered_legend(
            figure, gathered, columns, loc="outside upper center", frameon=False
        )
        if (box := made.get_window_extent()).width <= figure.bbox.width or columns == 1:
            break
        made.remove()
    figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)


def _lettered_legend(parent: Any, entries: Mapping[str, Any], columns: int, **options: Any) -> Any:
    """A legend of axes or of a figure."""
    import matplotlib

    if matplotlib.rcParams["legend.fontsize"] == matplotlib.rcParamsDefault["legend.fontsize"]:
        options["fontsize"] = "small"  # only where the style has no size of its own
    # matplotlib would drop a label that starts with an underscore.
    made = parent.legend(list(entries.values()), ["x"] * len(entries), ncols=columns, **options)
    for text, label in zip(made.get_texts(), entries, strict=True):
        text.set(**lettered(wrapped(label, _LINE)))
    return made


def _made(
    axes: Any, entries: Mapping[str, Any], headroom: bool, columns: int = 1, **options: Any
) -> Any:
    import matplotlib

    preferred = matplotlib.rcParams["legend.loc"]
    options.setdefault("loc", _PLACES[0] if preferred == "best" else preferred)
    made = _lettered_legend(axes, entries, columns, **options)
    made.set_in_layout(False)
    made.movable = entries, headroom
    return made


def settle_legends(figure: Any, *, may_grow: bool) -> None:
    """Lay the figure out, and move each of our legends that then covers data."""
    for _ in range(4):  # a legend above its axes changes the layout, and so do new tick labels
        waiting = [axes for axes in figure.axes if hasattr(axes.get_legend(), "movable")]
        if waiting and (engine := figure.get_layout_engine()):
            engine.execute(figure)
        taken: dict[int, float] = {}  # inches, by the top of each row of axes
        limits = [axes.get_ylim() for axes in waiting]
        for axes in waiting:
            if not _keep_inside(axes):
                row = round(axes.bbox.y1)
                taken[row] = max(taken.get(row, 0.0), _put_above(axes))
        if not taken and limits == [axes.get_ylim() for axes in waiting]:
            return
        if may_grow:
            figure.set_figheight(figure.get_figheight() + sum(taken.values()))


def _keep_inside(axes: Any) -> bool:
    """Clear the data of the legend, if that can be done within the axes."""
    if _is_clear(axes, axes.get_legend().get_window_extent(), list(_outlines(axes))):
        return True
    entries, headroom = axes.get_legend().movable
    limits, scale = axes.get_ylim(), axes.yaxis.get_transform()
    bottom, top = scale.transform(np.array(limits))
    shapes = {
        columns: _boxes(_made(axes, entries, headroom, columns))
        for columns in (1, 2, 3)[: len(entries)]
    }
    for extra in (0, *_HEADROOM) if headroom else (0,):
        if extra:
            raised = scale.inverted().transform(np.array([top + extra * (top - bottom)]))
            axes.set_ylim(limits[0], raised[0])
        outlines = list(_outlines(axes))
        for columns, boxes in shapes.items():
            for place, box in boxes.items():
                if _is_clear(axes, box, outlines):
                    _made(axes, entries, headroom, columns, loc=place)
                    return True
    axes.set_ylim(limits)
    return False


def _boxes(made: Any) -> dict[str, Any]:
    """The pixels that a legend would take in each place."""
    boxes = {}
    for place in _PLACES:
        made.set_loc(place)
        boxes[place] = made.get_window_extent().frozen()
    return boxes


def _put_above(axes: Any) -> float:
    """Between the axes and their title, in as many columns as fit. Returns its height in inches."""
    import matplotlib

    entries, _ = axes.get_legend().movable
    options = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.1}
    for columns in range(min(len(entries), 5), 0, -1):
        made = _made(axes, entries, False, columns, frameon=False, **options)
        if (box := made.get_window_extent()).width <= axes.bbox.width:
            break
    del made.movable
    made.set_in_layout(True)
    inches = float(box.y1 - axes.bbox.y1) / axes.figure.dpi
    axes.set_title(axes.get_title(matplotlib.rcParams["axes.titlelocation"]), pad=72 * inches + 3)
    return inches


def _outlines(axes: Any) -> Iterator[tuple[Any, bool]]:
    """The data as paths in pixels, each with whether it is filled."""
    from matplotlib.path import Path

    for artist in (*axes.lines, *axes.patches, *axes.collections, *axes.texts, *axes.images):
        if artist.get_gid() == GUIDE or not artist.get_visible():
            continue
        transform = artist.get_transform()
        if artist in axes.lines and artist.get_linestyle() == "None":
            points = transform.transform(artist.get_xydata())
            yield from ((Path([point, point + 0.1]), False) for point in points)
        elif artist in axes.lines or artist in axes.patches:
            is_filled = artist in axes.patches and artist.get_fill()
            yield transform.transform_path(artist.get_path()), is_filled
        elif artist in axes.collections:
            is_filled = len(artist.get_facecolor()) > 0
            yield from ((transform.transform_path(path), is_filled) for path in artist.get_paths())
        else:
            yield Path(artist.get_window_extent().corners()[[0, 1, 3, 2, 0]]), True


def _is_clear(axes: Any, box: Any, outlines: list[tuple[Any, bool]]) -> bool:
    import matplotlib

    if not all(axes.bbox.padded(1).contains(*corner) for corner in box.get_points()):
        return False
    wider = box.padded(0.8 * matplotlib.rcParams["lines.markersize"] * axes.figure.dpi / 72)
    return not any(
        len(path.vertices) and path.intersects_bbox(wider, filled) for path, filled in outlines
    ) and not any(wider.count_contains(path.vertices) for path, _ in outlines)

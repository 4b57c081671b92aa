"""The public way to draw any of our objects: panel by panel, or as a figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from wimpmass._util.errors import InputError
from wimpmass.comparison import Comparison
from wimpmass.detector.experiment import Experiment
from wimpmass.diagnosis.result import Diagnosis
from wimpmass.inference.result import Result
from wimpmass.limits.results import HaloBounds, Sensitivity, UpperLimit
from wimpmass.plot import (
    canvas,
    cross_section_figure,
    fit_figure,
    forecast_figure,
    halo_figure,
    input_figure,
    limit_figure,
    ranking_figure,
    study_figure,
)
from wimpmass.reconstruction.cross_section import CrossSectionBound
from wimpmass.reconstruction.result import Reconstruction
from wimpmass.studies.forecast_result import Forecast
from wimpmass.studies.result import StudyResult

_PANELS: dict[type, Any] = {
    Comparison: fit_figure.comparison_panels,
    CrossSectionBound: cross_section_figure.bound_panels,
    Diagnosis: ranking_figure.ranking_panels,
    Forecast: forecast_figure.forecast_panels,
    HaloBounds: limit_figure.halo_bound_panels,
    Reconstruction: halo_figure.reconstruction_panels,
    Sensitivity: limit_figure.limit_panels,
    StudyResult: study_figure.study_panels,
    UpperLimit: limit_figure.limit_panels,
}


def _members(thing: Any, kind: type) -> list[Any]:
    """The thing as a list, if it is one or several of this kind, and else an empty list."""
    members = list(thing) if isinstance(thing, list | tuple) else [thing]
    return members if all(isinstance(member, kind) for member in members) else []


def _panels(thing: Any) -> canvas.Panels:
    for kind, panels in _PANELS.items():
        if isinstance(thing, kind):
            return panels(thing)
    if results := _members(thing, Result):
        return fit_figure.fit_panels(fit_figure.by_title(results))
    if isinstance(thing, Mapping) and _members(list(thing.values()), Result):
        return fit_figure.fit_panels({str(name): result for name, result in thing.items()})
    if experiments := _members(thing, Experiment):
        return input_figure.input_panels(experiments)
    raise InputError(
        f"Cannot draw {thing!r:.60}. Give a Result or an Experiment, a list of either, or one of: "
        f"{', '.join(kind.__name__ for kind in _PANELS)}."
    )


def _chosen(thing: Any, names: Sequence[str]) -> canvas.Panels:
    panels = _panels(thing)
    unknown = [name for name in names if not isinstance(name, str) or name not in panels]
    if unknown or not names:
        fault = f"There is no panel {unknown[0]!r:.60}" if unknown else "No panel is named"
        raise InputError(f"{fault}. Choose from: {', '.join(panels)}.")
    return {name: panels[name] for name in names}


def panel_names(thing: Any) -> list[str]:
    """The panels that `draw` and `figure` can make of something.

    Args:
        thing: a Result, or several as a list or as a dict by name; an Experiment or a list of
            them; a StudyResult, Forecast, Reconstruction, Comparison, CrossSectionBound,
            UpperLimit, Sensitivity, HaloBounds or Diagnosis.

    Returns:
        The names, such as "profile". A panel of one detector ends in its name: "spectrum:Xe".

    Example:
        >>> wm.panel_names(wm.Experiment("Ge", [4.2, 9.1], q_min=3, q_max=50, resolution=0.3))
        ['spectrum:Ge', 'resolution:Ge']
    """
    return list(_panels(thing))


def draw(thing: Any, panel: str, axes: Any = None) -> Any:
    """Draw one panel on matplotlib axes, in the current style.

    Within one figure a detector, a background or a fit keeps its colour from call to call.

    Args:
        thing: as for `panel_names`.
        panel: one of `panel_names(thing)`.
        axes: by default pyplot's current ones.

    Returns:
        The axes.

    Example:
        >>> from matplotlib.figure import Figure
        >>> germanium = wm.Experiment("Ge", [4.2, 9.1], q_min=3, q_max=50)
        >>> wm.draw(germanium, "spectrum:Ge", Figure().subplots()).get_xlabel()
        'Recoil energy [keV]'
    """
    on_axes = _chosen(thing, [panel])[panel]
    axes = canvas.current_axes(axes)
    on_axes(axes)
    canvas.finish(axes.figure.figure)
    return axes


def figure(
    thing: Any, path: canvas.PathLike | None = None, *, panels: str | Sequence[str] | None = None
) -> Any:
    """A new figure of something, in the current style.

    Args:
        thing: as for `panel_names`.
        path: a file to save it in: pdf, svg, eps, png or jpg. Without one, pyplot can show it.
        panels: one or several of `panel_names(thing)`. By default, those of `thing.plot()`.

    Returns:
        The matplotlib Figure.
    """
    if panels is not None:
        names: Any = panels if isinstance(panels, list | tuple) else [panels]
        return canvas.figure_of(_chosen(thing, names), path)
    every = _panels(thing)
    if hasattr(thing, "plot"):
        return thing.plot(path)
    if experiments := _members(thing, Experiment):
        return input_figure.plot_inputs(experiments, path)
    return canvas.figure_of(every, path)

"""`cross_section_bound`: the lower bound on the cross section at each mass, for any halo."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import document
from wimpmass._util.progress import tracked
from wimpmass._util.tables import ShownAsTable, Table, format_number
from wimpmass.detector.experiment import Experiment, has_exposures
from wimpmass.inference import checks
from wimpmass.inference.cost import in_canonical_order
from wimpmass.inference.mass_test import REPORTED_SIGMAS
from wimpmass.inference.result import Result, describe_experiment
from wimpmass.inference.scanning import WIDEST_RANGE
from wimpmass.inference.significance import DISCOVERY, significance
from wimpmass.inference.speed_bound import SpeedBound, low_speed_warning
from wimpmass.physics.halos import LOCAL_DENSITY
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.scattering import require_fixed
from wimpmass.reconstruction.assumption import assumed_physics, default_fit
from wimpmass.reconstruction.stream_fit import StreamFit

_ROUND_MASSES = np.outer(10.0 ** np.arange(-3, 8), [1, 1.5, 2, 3, 5, 7]).ravel().round(5)
_USUAL_MASSES, _MOST_MASSES = (1.0, 3e3), 1000
_NO_FIT = 1e-3  # a p-value


@dataclass(frozen=True, repr=False, eq=False)
class CrossSectionBound(ShownAsTable):
    """What `cross_section_bound` returns.

    Attributes:
        masses: in GeV, increasing.
        lower_bounds: on the WIMP–proton cross section in cm², if the WIMP has that mass. It is 0
            where the backgrounds may explain the data, and NaN at masses that `max_speed` forbids.
        mass_fit: the fit whose intervals are shown with the bound, if any.
        warnings: what to know before quoting it.
        settings: `cl`, `density`, `max_speed` and the interaction.
        experiments: the detectors' settings.
        inputs: the SHA-256 of each file that the analysis was read from.
        goodness_of_fit: at each mass, the p-value of the halo that fits best. It errs on the high
            side. It is NaN where the bound is, and None if a file does not hold it.
    """

    masses: Floats
    lower_bounds: Floats
    mass_fit: Result | None
    warnings: list[str]
    settings: dict[str, Any]
    experiments: list[dict[str, Any]]
    inputs: dict[str, str] = field(default_factory=dict)
    goodness_of_fit: Floats | None = None

    @property
    def no_halo_fits(self) -> np.ndarray:
        """For each mass, whether the data rule it out with any halo and any cross section."""
        if self.goodness_of_fit is None:
            return np.zeros(len(self.masses), bool)
        return self.goodness_of_fit < _NO_FIT

    @property
    def conditions(self) -> str:
        """The confidence level and the assumptions, in a line."""
        cl, density, speed = (self.settings[key] for key in ("cl", "density", "max_speed"))
        speeds = "" if speed is None else f", speeds ≤ {speed:g} km/s"
        return f"{100 * cl:.10g}% CL, {density:g} GeV/cm³{speeds}"

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON: a mass that is ruled out has the bound None."""
        return document(**vars(self) | {"mass_fit": self.mass_fit and self.mass_fit.to_dict()})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> CrossSectionBound:
        """The reverse of `to_dict`."""
        goodness = stored.get("goodness_of_fit")
        return cls(
            np.array(stored["masses"], float),
            np.array(stored["lower_bounds"], float),
            stored["mass_fit"] and Result.from_dict(stored["mass_fit"]),
            **{key: stored[key] for key in ("warnings", "settings", "experiments", "inputs")},
            goodness_of_fit=None if goodness is None else np.array(goodness, float),
        )

    def table(self) -> Table:
        """The bound at each mass, beside what the mass's fit says of that mass."""
        headers = ["mass [GeV]", f"cross section [cm²], any halo\n{self.conditions}"]
        rows = [
            [format_number(mass), "no halo fits" if misfit else _describe(bound)]
            for mass, bound, misfit in zip(
                self.masses, self.lower_bounds, self.no_halo_fits, strict=True
            )
        ]
        if self.mass_fit is not None:
            headers.append(f"mass fit\n{self.mass_fit.title}")
            for row, mass in zip(rows, self.masses, strict=True):
                row.append(_verdict(self.mass_fit, mass))
        return Table(headers, rows, self.warnings)

    def plot(self, path: Any = None) -> Any:
        """A matplotlib figure of the bound and the mass's intervals, saved to `path` if given."""
        from wimpmass.plot.cross_section_figure import plot_bound

        return plot_bound(self, path)


def _describe(bound: float) -> str:
    return "too fast" if math.isnan(bound) else f"≥ {bound:.2e}" if bound else "no bound"


def _verdict(result: Result, mass: float) -> str:
    if mass == result.mass:
        return "best fit"
    within = (s for s in REPORTED_SIGMAS for low, high in result.accepted(s) if low <= mass <= high)
    return next((f"within {sigma}σ" for sigma in within), "")


def cross_section_bound(
    experiments: Iterable[Experiment],
    *,
    masses: ArrayLike | None = None,
    mass_fit: Result | None = None,
    cl: float = 0.9,
    density: float = LOCAL_DENSITY,
    max_speed: float | None = None,
    fn_fp: float | None = None,
    interaction: Interaction | None = None,
) -> CrossSectionBound:
    """The least WIMP–proton cross section that the data allow at each mass, whatever the halo.

    There is no upper bound, since any number of WIMPs could be too slow to be seen.

    Args:
        experiments: one or more, each with its exposure.
        masses: in GeV, one or several. By default round ones around the fitted mass, with the ends
            of its intervals.
        mass_fit: a fit whose intervals to show. If neither it nor `masses` is given, and there are
            two targets, the default fit is made.
        cl: the one-sided confidence level.
        density: the local density in GeV/cm³. The bound goes as its inverse.
        max_speed: assume that no WIMP is faster, in km/s in the laboratory. By default as in
            `mass_fit`.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p. By default as in
            `mass_fit`.

    Returns:
        The bounds, which print as a table, plot, and turn into JSON.

    Example:
        >>> germanium = wm.Experiment("Ge", [6.1, 9.4, 21.0], q_min=5, q_max=50, exposure=1e4)
        >>> bound = wm.cross_section_bound([germanium], masses=50)
        >>> print(f"{bound.lower_bounds[0]:.0e}")
        2e-46
    """
    ordered = in_canonical_order(experiments)
    if not has_exposures(ordered):
        raise InputError("A cross section needs every detector's exposure. Give it, in kg·day.")
    cl = check_number("cl, a probability such as 0.9,", cl, at_least=0.5, at_most=1 - 1e-9)
    density = check_number("density", density, at_least=1e-30, at_most=1e30, unit="GeV/cm**3")
    if not isinstance(mass_fit, Result | None):
        raise InputError(f"mass_fit must be a fit's Result, not {mass_fit!r}. Masses go in masses.")
    interaction, max_speed = assumed_physics(mass_fit, interaction, fn_fp, max_speed)
    checks.check_interaction(require_fixed(interaction, "A cross section"), ordered, False)
    if masses is None and mass_fit is None and checks.has_two_targets(ordered):
        mass_fit = default_fit(ordered, interaction, max_speed, "mass_fit")
    trials = _usual_masses(mass_fit) if masses is None else _check_masses(masses)
    low, high = WIDEST_RANGE
    if max_speed is not None:
        low, high = SpeedBound(ordered, interaction, max_speed, WIDEST_RANGE).observed()
    streams = StreamFit(ordered, interaction, max_speed)
    bounds, goodness = np.full((2, len(trials)), np.nan)
    # The fit's own limit was found on another grid of masses.
    allowed = np.flatnonzero((trials > 0.999 * low) & (trials < 1.001 * high))
    for index in tracked(allowed.tolist(), "Lower bounds"):
        bounds[index] = streams.lower_bound(trials[index], cl, density)
        goodness[index] = streams.goodness_of_fit(trials[index])
    warnings = list(_warnings(ordered, interaction, max_speed))
    if misfits := np.count_nonzero(goodness < _NO_FIT):
        warnings.append(
            f"No halo fits the data at {misfits} of the {len(trials)} masses (p < {_NO_FIT:g}), so "
            "a bound there means nothing. Either those masses are ruled out, or a background or a "
            "detector's response is not as declared."
        )
    if mass_fit is not None:
        warnings += [f"Mass fit: {w}" for w in mass_fit.warnings if w not in warnings]
    settings = {"cl": cl, "density": density, "max_speed": max_speed, **interaction.settings()}
    described = [describe_experiment(experiment) for experiment in ordered]
    return CrossSectionBound(trials, bounds, mass_fit, warnings, settings, described, {}, goodness)


def _usual_masses(result: Result | None) -> Floats:
    (low, high), marks = _USUAL_MASSES, []
    if result is not None:
        if result.interval(2) not in (None, (0, math.inf)):
            low, high = result.mass_span[0] / 2, result.mass_span[1] * 2
        marks = [result.mass, *(end for s in REPORTED_SIGMAS for end in result.interval(s) or ())]
    masses = np.union1d(_ROUND_MASSES, marks)
    return np.asarray(masses[(masses >= low) & (masses <= high)])


def _check_masses(masses: ArrayLike) -> Floats:
    given = np.unique(check_array("masses", masses))
    if not 0 < len(given) <= _MOST_MASSES:
        raise InputError(f"Give between 1 and {_MOST_MASSES} masses, not {len(given)}.")
    for mass in given[[0, -1]]:
        check_number("A mass in GeV", mass, at_least=WIDEST_RANGE[0], at_most=WIDEST_RANGE[1])
    return given


def _warnings(
    experiments: Sequence[Experiment], interaction: Interaction, max_speed: float | None
) -> Iterator[str]:
    yield from checks.input_warnings(experiments)
    yield from checks.interaction_notes(interaction, experiments)
    if max_speed is not None:
        yield from low_speed_warning(max_speed)
    found = significance(experiments, interaction, False)
    if found is None:
        yield "No background is declared, so the bound takes every event for a WIMP."
    elif found < DISCOVERY:
        yield (
            f"The data lie only {found:.1f}σ above the declared backgrounds. Below "
            f"{DISCOVERY:g}σ a bound above zero is no evidence of WIMPs."
        )

"""What `upper_limit`, `sensitivity` and `halo_bounds` return."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import document
from wimpmass._util.tables import ShownAsTable, Table, format_number
from wimpmass.inference.result import Result

_RECORD = ("warnings", "settings", "experiments", "inputs")


def _restored(values: list[float | None]) -> Floats:
    return np.array([math.inf if value is None else value for value in values], float)


def _shown(value: float) -> str:
    return "none" if math.isinf(value) else f"{value:.2e}" if value else "0"


def level_of(settings: dict[str, Any]) -> str:
    return f"{100 * settings['cl']:.10g}%"


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(ShownAsTable):
    """What `sensitivity` returns. Cross sections are in cm², and infinite out of reach.

    Attributes:
        masses: in GeV.
        median: the median CLs limit, if there are only the declared backgrounds.
        bands: for 1 and 2, the lower and the upper edge of that many σ around it.
        discovery: the cross section that half of all experiments would see at 3σ or more.
        calibrations: for each mass "asymptotic" or "toys", or "" if nothing is seen.
        warnings: what to know before quoting it.
        settings: `cl`, the halo, the calibration and the interaction.
        experiments: the detectors' settings.
        inputs: the SHA-256 of each file that the detectors were read from.
    """

    masses: Floats
    median: Floats
    bands: dict[int, tuple[Floats, Floats]]
    discovery: Floats
    calibrations: list[str]
    warnings: list[str]
    settings: dict[str, Any]
    experiments: list[dict[str, Any]]
    inputs: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON: an infinite cross section is None."""
        return document(**vars(self))

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Sensitivity:
        """The reverse of `to_dict`."""
        bands = stored["bands"].items()
        return cls(
            _restored(stored["masses"]),
            _restored(stored["median"]),
            {int(sigma): (_restored(low), _restored(high)) for sigma, (low, high) in bands},
            _restored(stored["discovery"]),
            **{key: stored[key] for key in ("calibrations", *_RECORD)},
        )

    def table(self) -> Table:
        """The median limit, its bands and the discovery reach at each mass."""
        headers = ["mass [GeV]", f"expected limit [cm²]\n{level_of(self.settings)} CL, median"]
        rows = [
            [
                format_number(mass),
                _shown(self.median[index]),
                *(
                    " – ".join(dict.fromkeys(_shown(edge[index]) for edge in self.bands[sigma]))
                    for sigma in (1, 2)
                ),
                _shown(self.discovery[index]),
            ]
            for index, mass in enumerate(self.masses)
        ]
        return Table([*headers, "1σ band", "2σ band", "3σ discovery"], rows, self.warnings)

    def plot(self, path: Any = None, *, region: Result | None = None) -> Any:
        """A matplotlib figure, as `UpperLimit.plot` makes it."""
        from wimpmass.plot.limit_figure import plot_limit

        return plot_limit(self, path, region)


@dataclass(frozen=True, repr=False, eq=False)
class UpperLimit(ShownAsTable):
    """What `upper_limit` returns.

    Attributes:
        masses: in GeV.
        cross_sections: the limits on the WIMP–proton cross section in cm²; infinite where nothing
            can be seen.
        events: the signal that each limit means, in all detectors together.
        statistic: the one that was used, also if "auto" chose it.
        calibrations: for each mass "asymptotic", "toys" or "exact", or "" if nothing is seen.
        warnings: what to know before quoting it.
        settings: `cl`, the halo, the statistic and calibration asked for, and the interaction.
        experiments: the detectors' settings.
        inputs: the SHA-256 of each file that the analysis was read from.
        expected: a Sensitivity to show beside it, from `with_expected`.
    """

    masses: Floats
    cross_sections: Floats
    events: Floats
    statistic: str
    calibrations: list[str]
    warnings: list[str]
    settings: dict[str, Any]
    experiments: list[dict[str, Any]]
    inputs: dict[str, str] = field(default_factory=dict)
    expected: Sensitivity | None = None

    def with_expected(self, expected: Sensitivity) -> UpperLimit:
        """The same with the green and yellow bands, in its table and its figure.

        Args:
            expected: what `sensitivity` gives for the same masses, level, halo and interaction.

        Returns:
            A copy of this limit.
        """
        if not isinstance(expected, Sensitivity):
            raise InputError(f"Give the result of sensitivity, not {expected!r:.60}.")
        physics = expected.settings.keys() - {"calibration", "toys", "seed"}
        different = sorted(k for k in physics if self.settings.get(k) != expected.settings[k])
        if not np.array_equal(self.masses, expected.masses):
            different.append("masses")
        if different:
            what = ", ".join(different)
            raise InputError(f"The limit and the sensitivity differ in {what}. Give both the same.")
        return dataclasses.replace(self, expected=expected)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON: an infinite limit is None."""
        return document(**vars(self) | {"expected": self.expected and self.expected.to_dict()})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> UpperLimit:
        """The reverse of `to_dict`."""
        return cls(
            _restored(stored["masses"]),
            _restored(stored["cross_sections"]),
            _restored(stored["events"]),
            **{key: stored[key] for key in ("statistic", "calibrations", *_RECORD)},
            expected=stored["expected"] and Sensitivity.from_dict(stored["expected"]),
        )

    def table(self) -> Table:
        """The limit at each mass, and beside it any expected one."""
        title = f"limit [cm²]\n{level_of(self.settings)} CL, {self.statistic}"
        headers, notes = ["mass [GeV]", title, "events"], self.warnings
        rows = [
            [format_number(mass), _shown(limit), format_number(events) if how else ""]
            for mass, limit, events, how in zip(
                self.masses, self.cross_sections, self.events, self.calibrations, strict=True
            )
        ]
        if self.expected is not None:
            beside = self.expected.table()
            headers += beside.headers[1:]
            rows = [row + more[1:] for row, more in zip(rows, beside.rows, strict=True)]
            notes = list(dict.fromkeys(notes + beside.notes))
        return Table(headers, rows, notes)

    def plot(self, path: Any = None, *, region: Result | None = None) -> Any:
        """A matplotlib figure of the limit against the mass.

        Args:
            path: a file to save it in.
            region: a fit by "fixed-halo", whose allowed region to draw too.

        Returns:
            The Figure.
        """
        from wimpmass.plot.limit_figure import plot_limit

        return plot_limit(self, path, region)


@dataclass(frozen=True, repr=False, eq=False)
class HaloBounds(ShownAsTable):
    """What `halo_bounds` returns. Values of η̃ = ρ σ_p c² η / m are in 1/day.

    Attributes:
        mass: in GeV.
        speeds: the values of v_min, in km/s.
        best: η̃ of the joint fit. Where the data say little, other halos fit as well.
        lower, upper: its pointwise band. It is open above at speeds that no detector sees.
        limits: each detector's own upper limit, by its name; infinite where it sees nothing.
        statistics: the statistic of each of those.
        warnings: what to know before quoting it.
        settings: `cl`, the statistic asked for, `max_speed` and the interaction.
        experiments: the detectors' settings.
        inputs: the SHA-256 of each file that the analysis was read from.
    """

    mass: float
    speeds: Floats
    best: Floats
    lower: Floats
    upper: Floats
    limits: dict[str, Floats]
    statistics: dict[str, str]
    warnings: list[str]
    settings: dict[str, Any]
    experiments: list[dict[str, Any]]
    inputs: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON: an infinite bound is None."""
        return document(**vars(self))

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> HaloBounds:
        """The reverse of `to_dict`."""
        return cls(
            stored["mass"],
            _restored(stored["speeds"]),
            _restored(stored["best"]),
            _restored(stored["lower"]),
            _restored(stored["upper"]),
            {name: _restored(values) for name, values in stored["limits"].items()},
            **{key: stored[key] for key in ("statistics", *_RECORD)},
        )

    def table(self) -> Table:
        """The joint fit, its band and each detector's limit at each speed."""
        level = level_of(self.settings)
        headers = ["v_min [km/s]", "scaled η [1/day]\nbest fit", f"{level} band\nlower", "upper"]
        headers += [f"{name}\n{how} limit" for name, how in self.statistics.items()]
        columns = zip(self.best, self.lower, self.upper, *self.limits.values(), strict=True)
        rows = [
            [f"{speed:.6g}", *map(_shown, values)]
            for speed, values in zip(self.speeds, columns, strict=True)
        ]
        return Table(headers, rows, self.warnings)

    def plot(self, path: Any = None) -> Any:
        """A matplotlib figure of η̃ against v_min, saved to `path` if given."""
        from wimpmass.plot.limit_figure import plot_halo_bounds

        return plot_halo_bounds(self, path)

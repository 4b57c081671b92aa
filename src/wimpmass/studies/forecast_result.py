"""What a forecast found, as tables, JSON and a plot."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from wimpmass._util.errors import InputError
from wimpmass._util.frames import data_frame
from wimpmass._util.jsonable import document
from wimpmass._util.tables import Table, format_interval, format_number
from wimpmass.inference.significance import DISCOVERY


@dataclass(frozen=True)
class Expectation:
    """What some detectors can expect at one true mass.

    Attributes:
        true_mass: in GeV.
        method: the fit that is forecast.
        detectors: their names. The other tuples are in the same order.
        exposures: in kg·day.
        expected_events: signal and backgrounds together, in each window.
        lower, upper, lower_2sigma, upper_2sigma: the ends of the median intervals in GeV. An open
            end is 0.0 or inf. Where no mass is accepted, both ends are NaN.
        precision: √(upper/lower) − 1, about the relative error; infinite if an end is open.
        exposure_factor: how many times every exposure and background must grow for the wanted
            precision, if one was given. It is infinite if a millionfold would not do, or with
            real detectors a million signal events.
        signal_events: in each window.
        background_events: in each window, by the backgrounds' names.
        significance: the median, in σ; None if no background is declared.
        discovery_factor: the factor for a median significance of 3σ, up to a million.
        reasons: sentences on why the interval is open, or the wanted precision far away.
    """

    true_mass: float
    method: str
    detectors: tuple[str, ...]
    exposures: tuple[float, ...]
    expected_events: tuple[float, ...]
    lower: float
    upper: float
    lower_2sigma: float
    upper_2sigma: float
    precision: float
    exposure_factor: float | None = None
    signal_events: tuple[float, ...] = ()
    background_events: tuple[dict[str, float], ...] = ()
    significance: float | None = None
    discovery_factor: float | None = None
    reasons: tuple[str, ...] = ()

    @property
    def discovery_exposures(self) -> tuple[float, ...] | None:
        """Each detector's exposure in kg·day for a median significance of 3σ."""
        factor = self.discovery_factor
        return None if factor is None else tuple(factor * one for one in self.exposures)


@dataclass(frozen=True, repr=False)
class Forecast:
    """The intervals, significance and events to expect.

    Attributes:
        settings: the plan, as JSON, and the wanted `precision`.
        rows: an `Expectation` of all detectors together for each true mass.
        pairs: with three or more detectors, one of each pair for each mass, the best first.
        warnings: what limits the forecast itself.
    """

    settings: dict[str, Any]
    rows: list[Expectation]
    pairs: list[Expectation]
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """What `wimpmass forecast --json` prints. Infinities and NaN are None."""
        return document(
            settings=self.settings, rows=self.rows, pairs=self.pairs, warnings=self.warnings
        )

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Forecast:
        """The forecast that `to_dict` gave, in this version or an older one."""
        try:
            settings = dict(stored["settings"])
            rows = [_restored(row, settings["precision"], True) for row in stored["rows"]]
            pairs = [_restored(pair, None, False) for pair in stored["pairs"]]
            if not rows:
                raise ValueError("no rows")
            restored = cls(settings, rows, pairs, list(map(str, stored.get("warnings", ()))))
            repr(restored)  # reads every field
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"The forecast is damaged ({error!r}). Make it again.") from None
        return restored

    def to_frame(self) -> Any:
        """A pandas DataFrame of `rows` and `pairs`, with the detectors' events added up."""
        return data_frame([_flat(entry) for entry in (*self.rows, *self.pairs)])

    def table(self) -> Table:
        """The intervals, the significance and the exposures needed. Its notes give the reasons."""
        goal = self.settings["precision"] or 0
        entries = sorted([*self.rows, *self.pairs], key=lambda entry: entry.true_mass)
        headers = ["true\nmass", "detectors", "method", "events", "1σ interval", "2σ interval"]
        headers += ["precision", f"exposure\nfor {goal:.1%}", "signifi-\ncance"]
        headers += [f"exposure\nfor {DISCOVERY:g}σ"]
        columns = zip(headers, *map(_cells, entries), strict=True)
        kept, *cells = map(list, zip(*(c for c in columns if any(c[1:])), strict=True))
        reasons = [f"{r.true_mass:g} GeV: {' '.join(r.reasons)}" for r in self.rows if r.reasons]
        return Table(kept, cells, reasons + self.warnings)

    def events_table(self) -> Table:
        """The events in each detector: the signal at each mass, and each background."""
        first = self.rows[0]
        lines: dict[str, Any] = {
            f"signal, {row.true_mass:g} GeV": row.signal_events for row in self.rows
        }
        for name in (name for counts in first.background_events for name in counts):
            lines[name] = [counts.get(name) for counts in first.background_events]
        if all(row.exposures == first.exposures for row in self.rows):
            lines["exposure [kg day]"] = first.exposures
        rows = [[name, *map(format_number, line)] for name, line in lines.items() if line]
        return Table(["events", *first.detectors], rows)

    def plot(self, path: Any = None) -> Any:
        """Draw the precision, the intervals and the significance against the true mass.

        Args:
            path: a png, pdf or svg file to save the figure to.

        Returns:
            The matplotlib figure.
        """
        from wimpmass.plot.forecast_figure import plot_forecast

        return plot_forecast(self, path)

    def __repr__(self) -> str:
        return f"{self.events_table().text()}\n\n{self.table().text()}"

    def _repr_html_(self) -> str:
        return self.events_table().html() + self.table().html()


def _flat(entry: Expectation) -> dict[str, Any]:
    single = {
        k: math.nan if v is None else v for k, v in vars(entry).items() if type(v) is not tuple
    }
    return single | {
        "detectors": " + ".join(entry.detectors),
        "expected_events": sum(entry.expected_events),
        "signal_events": sum(entry.signal_events) if entry.signal_events else math.nan,
    }


def _cells(entry: Expectation) -> list[str]:
    def times(factor: float | None) -> str:
        return "" if factor is None else f"× {format_number(factor)}"

    return [
        f"{entry.true_mass:g}",
        " + ".join(entry.detectors),
        entry.method,
        format_number(sum(entry.expected_events)),
        *(
            format_interval(None if math.isnan(ends[0]) else ends)
            for ends in ((entry.lower, entry.upper), (entry.lower_2sigma, entry.upper_2sigma))
        ),
        f"{entry.precision:.1%}" if entry.precision < math.inf else "none",
        times(entry.exposure_factor),
        "" if entry.significance is None else f"{entry.significance:.1f}σ",
        times(entry.discovery_factor),
    ]


def _restored(stored: Mapping[str, Any], goal: float | None, is_row: bool) -> Expectation:
    """JSON has one null for an open end, an empty interval, and what was not worked out."""
    entry: dict[str, Any] = {
        key: tuple(v) if isinstance(v, list) else v for key, v in stored.items()
    }
    for low, high in (("lower", "upper"), ("lower_2sigma", "upper_2sigma")):
        if entry[low] is None:
            entry[low] = entry[high] = math.nan
    worked_out = ["upper", "upper_2sigma", "precision"]
    worked_out += ["exposure_factor"] * (goal is not None)
    worked_out += ["discovery_factor"] * (is_row and entry.get("significance") is not None)
    entry |= {key: math.inf for key in worked_out if entry[key] is None}
    return Expectation(**entry)

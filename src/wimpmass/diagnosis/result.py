"""What `diagnose` found, as tables, JSON and a plot."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from wimpmass._util.frames import NamedRows
from wimpmass._util.jsonable import document
from wimpmass._util.spelling import encodable
from wimpmass._util.tables import Table, printable
from wimpmass.inference.result import Result

_TITLES = {
    "pulls": "Pulls and constraints",
    "impacts": "Impacts on the mass [GeV]",
    "breakdown": "The mass's 1σ errors [GeV]",
    "correlation": "Correlations",
    "yields": "Fitted events",
    "leave_one_out": "Each detector left out",
}


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis:
    """The checks of one fit. Each table reads as `table[row][column]`, and has `to_frame()`.

    NaN is a number that the method cannot give, and the `notes` say why.

    Attributes:
        result: the fit.
        pulls: each nuisance parameter's `value` and `error`, its `pull` = (value − nominal) / σ,
            and its `constraint` = error / σ, where σ is the declared uncertainty.
        impacts: the shift of the mass in GeV with a parameter held at its value plus (`up`) or
            minus (`down`) its error, and all else refitted. The largest comes first. It is infinite
            if the mass runs off to the end of the search.
        breakdown: the `total` error of the mass in GeV, `down` and `up`; the `statistical` one,
            with the constrained parameters held; and the `systematic` one, which is the rest in
            quadrature. An open end is infinite.
        correlation: of the mass and the nuisance parameters.
        yields: the events of each detector's signal and backgrounds: `value` and `error`.
        leave_one_out: without each detector, the `mass`, its 1σ ends `lower` and `upper`, and the
            fit's own `p_value_of_rest`; and the `p_value` that the detector agrees with the rest.
        notes: what is missing or approximate, in words.
    """

    result: Result
    pulls: NamedRows
    impacts: NamedRows
    breakdown: NamedRows
    correlation: NamedRows
    yields: NamedRows
    leave_one_out: NamedRows
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """The tables and the notes as strict JSON. Infinities and NaN are None."""
        tables = {key: getattr(self, key) for key in _TITLES}
        return document(method=self.result.method, **tables, notes=self.notes)

    def plot(self, path: Any = None) -> Any:
        """Draw the ranking: each parameter's impact on the mass, beside its pull.

        Args:
            path: a png, pdf or svg file to save the figure to.

        Returns:
            The matplotlib figure.
        """
        from wimpmass.plot.ranking_figure import plot_ranking

        return plot_ranking(self, path)

    def _tables(self) -> dict[str, Table]:
        tables = {title: getattr(self, key) for key, title in _TITLES.items()}
        if len(self.correlation) > 1:  # numbered, since the names would not fit side by side
            rows = [
                [f"{number} {name}", *(f"{value:.2f}" for value in row.values())]
                for number, (name, row) in enumerate(self.correlation.items(), 1)
            ]
            numbered = Table(["parameter", *map(str, range(1, len(rows) + 1))], rows)
        return {
            title: numbered if table is self.correlation else table.table()
            for title, table in tables.items()
            if len(table) > (table is self.correlation)
        }

    def __repr__(self) -> str:
        parts = [f"{title}\n{table.text()}" for title, table in self._tables().items()]
        notes = "\n".join(f"Note: {printable(note)}" for note in self.notes)
        return encodable("\n\n".join([*parts, notes]).rstrip())

    def _repr_html_(self) -> str:
        parts = [f"<h4>{title}</h4>{table.html()}" for title, table in self._tables().items()]
        return "".join(parts) + Table([], [], self.notes).html()

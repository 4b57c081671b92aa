"""The numbers, as JSON and as Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from wimpmass._util.jsonable import document, to_json
from wimpmass.paper.figures import Plotted
from wimpmass.paper.measures import coverage
from wimpmass.paper.statement import Statement, format_value
from wimpmass.paper.sweeps import count_outcomes
from wimpmass.paper.variations import CHOICES, Variation


class Report(NamedTuple):
    toys: int
    statements: list[Statement]
    variations: list[Variation]
    figures: list[Plotted]

    def json(self) -> str:
        """Strict JSON, in which an open end or a missing value is null."""
        content = document(
            toys=self.toys,
            statements=[statement._asdict() for statement in self.statements],
            variations=[variation._asdict() for variation in self.variations],
            figures={plotted.name: plotted.to_dict() for plotted in self.figures},
        )
        return to_json(content)

    def markdown(self) -> str:
        sections = {
            "The paper's numbers beside ours": self._statement_table(),
            "Choices that the paper leaves open": self._variation_table(),
            "Coverage at 1σ / 2σ, in per cent": self._coverage_table(),
            "Failed fits, and empty and open 1σ intervals": self._outcome_table(),
        }
        title = f"# Drees and Shan (2008), with {self.toys:,} toys a point\n"
        return title + "".join(f"\n## {name}\n\n{table}" for name, table in sections.items())

    def _statement_table(self) -> str:
        rows = [(s.place, s.quantity, s.paper, s.our_text()) for s in self.statements]
        return _table(["Place", "Quantity", "Paper", "wimpmass"], rows)

    def _variation_table(self) -> str:
        rows = [
            (quantity, *(format_value(value, unit) for value in by_choice.values()))
            for quantity, unit, by_choice in self.variations
        ]
        return _table(["Quantity", *CHOICES], rows)

    def _coverage_table(self) -> str:
        curves = next(plotted.curves for plotted in self.figures if plotted.name == "coverage")
        masses = [f"{row.true_mass:g} GeV" for row in next(iter(curves.values()))]
        rows = [
            (label, *(f"{coverage(row):.1f} / {coverage(row, 2):.1f}" for row in curve))
            for label, curve in curves.items()
        ]
        return _table(["Method", *masses], rows)

    def _outcome_table(self) -> str:
        rows = [
            (plotted.name, label, *(f"{count:,}" for count in count_outcomes(curve).values()))
            for plotted in self.figures
            for label, curve in plotted.curves.items()
        ]
        return _table(["Figure", "Curve", "Fits", "Failed", "Empty", "Open"], rows)


def _table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headers, ["---"] * len(headers), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)

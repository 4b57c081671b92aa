"""The paper's numbers, and how they vary with its open choices, as JSON and as Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from wimpmass._util.jsonable import document, to_json
from wimpmass.paper.figures import Plotted
from wimpmass.paper.measures import coverage, half_width, median_ends, median_mass, reduced_chi2
from wimpmass.paper.setups import CUT_AT_100, TENFOLD, UNCUT, Studies
from wimpmass.paper.statements import Statement, format_value
from wimpmass.paper.sweeps import count_outcomes
from wimpmass.studies.result import StudyRow

_CHOICES: dict[str, dict[str, Any]] = {
    "Defaults": {},
    "First bin 5 keV": {"first_bin": 5},
    "First bin 40 keV": {"first_bin": 40},
    "No error on the error": {"error_on_error": False},
    "Analytic covariance": {"covariance": "analytic"},
}


class Variation(NamedTuple):
    quantity: str
    unit: str
    by_choice: dict[str, float]


def _upper_end(row: StudyRow) -> float:
    return median_ends(row)[1]


_NONE, _KNOWN, _SCAN = ({"matching": mode} for mode in ("none", "known", "scan"))
_SECOND_MOMENT = {"matching": "none", "functions": 2}
_QUANTITIES: list[tuple[Any, ...]] = [
    ("Fig. 3: half width at 50 GeV", "GeV", half_width, UNCUT, 50, _NONE),
    ("Fig. 3: n = 2, upper end at 1000 GeV", "GeV", _upper_end, UNCUT, 1000, _SECOND_MOMENT),
    ("Fig. 6: χ²/dof, 2 × 500", "", reduced_chi2, TENFOLD, 100, _KNOWN),
    ("Fig. 8: `none`, median at 1000 GeV", "GeV", median_mass, CUT_AT_100, 1000, _NONE),
    ("Fig. 12: `known`, 1σ coverage", "%", coverage, CUT_AT_100, 50, _KNOWN),
    ("Fig. 12: `scan`, 1σ coverage", "%", coverage, CUT_AT_100, 50, _SCAN),
    ("Fig. 13: `known`, 1σ coverage, 2 × 500", "%", coverage, TENFOLD, 200, _KNOWN),
    ("Fig. 13: `scan`, 1σ coverage, 2 × 50", "%", coverage, CUT_AT_100, 200, _SCAN),
]


def variations(studies: Studies) -> list[Variation]:
    """How the disputed numbers move with the paper's open choices, on the same toys."""
    return [
        Variation(
            quantity,
            unit,
            {
                choice: measure(studies.row(setup, mass, **fit, **options))
                for choice, options in _CHOICES.items()
            },
        )
        for quantity, unit, measure, setup, mass, fit in _QUANTITIES
    ]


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
        return _table(["Quantity", *_CHOICES], rows)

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

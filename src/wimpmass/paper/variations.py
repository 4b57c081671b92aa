"""How the disputed numbers move with the choices that the paper leaves open."""

from __future__ import annotations

from typing import Any, NamedTuple

from wimpmass.paper.measures import coverage, half_width, median_ends, median_mass, reduced_chi2
from wimpmass.paper.setups import CUT_AT_100, TENFOLD, UNCUT, Studies
from wimpmass.studies.result import StudyRow

CHOICES: dict[str, dict[str, Any]] = {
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
    """Each quantity under each choice, all on the same toys."""
    return [
        Variation(
            quantity,
            unit,
            {
                choice: measure(studies.row(setup, mass, **fit, **options))
                for choice, options in CHOICES.items()
            },
        )
        for quantity, unit, measure, setup, mass, fit in _QUANTITIES
    ]

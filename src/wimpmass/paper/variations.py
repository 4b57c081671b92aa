"""How the disputed numbers move with the choices that the paper leaves open."""

from __future__ import annotations

from typing import Any

from wimpmass.paper.measures import coverage, median_mass, reduced_chi2
from wimpmass.paper.setups import CUT_AT_100, TENFOLD, Studies

_CHOICES: dict[str, dict[str, Any]] = {
    "Defaults": {},
    "First bin of 5 keV": {"first_bin": 5},
    "First bin of 40 keV": {"first_bin": 40},
    "No error on the error": {"error_on_error": False},
    "Analytic covariance": {"covariance": "analytic"},
}
_QUANTITIES = {
    "`known` 1σ [%], 50 GeV, 2 × 50": (coverage, CUT_AT_100, 50, "known"),
    "`known` 1σ [%], 200 GeV, 2 × 500": (coverage, TENFOLD, 200, "known"),
    "`scan` 1σ [%], 50 GeV, 2 × 50": (coverage, CUT_AT_100, 50, "scan"),
    "`scan` 1σ [%], 200 GeV, 2 × 50": (coverage, CUT_AT_100, 200, "scan"),
    "`none` median [GeV], 1000 GeV, 2 × 50": (median_mass, CUT_AT_100, 1000, "none"),
    "`known` χ²/dof, 100 GeV, 2 × 500": (reduced_chi2, TENFOLD, 100, "known"),
}


def variations(studies: Studies) -> dict[str, dict[str, float]]:
    """Each quantity under each choice, all on the same toys."""
    return {
        choice: {
            quantity: measure(studies.row(setup, mass, matching=matching, **options))
            for quantity, (measure, setup, mass, matching) in _QUANTITIES.items()
        }
        for choice, options in _CHOICES.items()
    }

"""The studies behind each kind of figure, as labelled curves of one row a point."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from wimpmass.inference.inversion import Axis, coordinates_at, mass_at
from wimpmass.inference.scanning import MASS_RANGE
from wimpmass.paper.setups import (
    CUT_AT_50,
    FEWER_MASSES,
    GERMANIUM,
    MASSES,
    SILICON,
    Setup,
    Studies,
)
from wimpmass.studies.chunks import MassPoint
from wimpmass.studies.result import StudyRow

Curves = dict[str, list[StudyRow]]

COMBINED = "combined"
FUNCTIONS: dict[str, int | str] = {"n = −1": -1, "n = 1": 1, "n = 2": 2, "σ": "sigma"}
MATCH_MASSES = (25, 35, 50, 70, 100, 140, 200, 300, 500, 1000)
MISMATCHED_TRUE_MASS = 100

_SILICON_CUTS = 12


def each_function(studies: Studies, setup: Setup, matching: str) -> Curves:
    """Each fit function alone, and all four together."""
    return {
        label: studies.rows(setup, MASSES, matching=matching, functions=function)
        for label, function in FUNCTIONS.items()
    } | {COMBINED: studies.rows(setup, MASSES, matching=matching)}


def each_function_after_scan(studies: Studies, masses: Sequence[float]) -> Curves:
    """Each fit function alone and all together, at the Si cut of least combined χ², below 50 keV.

    One function alone has χ² = 0 at every cut, so its own scan would choose nothing. Instead all
    together are fitted at a few fixed cuts, and each toy keeps the cut that it prefers.
    """
    nuclei = (SILICON.mass, GERMANIUM.mass)
    equal_cuts = math.sqrt(SILICON.mass * GERMANIUM.mass)
    first, last = coordinates_at(Axis(*nuclei), np.array([equal_cuts, MASS_RANGE[1]]))
    match_masses = mass_at(Axis(*nuclei), np.linspace(first, last, _SILICON_CUTS))

    curves: Curves = {label: [] for label in (*FUNCTIONS, COMBINED)}
    for mass in masses:
        rows = [
            studies.run(CUT_AT_50, [mass], matching="known", match_mass=m)[0] for m in match_masses
        ]
        chosen = np.nan_to_num([row["chi2"] for row in rows], nan=np.inf).argmin(axis=0)
        for label, curve in curves.items():
            records = np.array([row.records for row in rows])[chosen, np.arange(studies.toys)]
            for cut in np.unique(chosen) if label in FUNCTIONS else ():
                options = {"match_mass": match_masses[cut], "functions": FUNCTIONS[label]}
                plan = CUT_AT_50.plan([mass], methods="moments", matching="known", **options)
                toys = np.flatnonzero(chosen == cut)
                records[toys] = MassPoint(plan, mass).run_toys(toys)[0]
            curve.append(dataclasses.replace(rows[0], variant="scan", records=records))
    return curves


def each_matching(studies: Studies, setup: Setup, masses: Sequence[float] = MASSES) -> Curves:
    """The combined fit with the paper's three choices of Q_max."""
    return {mode: studies.rows(setup, masses, matching=mode) for mode in ("known", "none", "scan")}


def mismatched(studies: Studies, setup: Setup) -> list[StudyRow]:
    """One true mass, with the windows matched at each of MATCH_MASSES."""
    return [
        studies.row(setup, MISMATCHED_TRUE_MASS, matching="known", match_mass=mass)
        for mass in MATCH_MASSES
    ]


def blind_methods(studies: Studies, setup: Setup) -> Curves:
    """The fits that a real analysis can make: none of them is told the mass."""
    return {
        "scan": studies.rows(setup, FEWER_MASSES, matching="scan"),
        "consistent": studies.rows(setup, FEWER_MASSES, matching="consistent"),
        "conditional": studies.rows(
            setup, FEWER_MASSES, methods="conditional", calibration="exact"
        ),
    }


def count_outcomes(rows: Sequence[StudyRow]) -> dict[str, int]:
    """How many toys were fitted, and how many failed or gave an empty or open 1σ interval."""
    keys = ("toys", "failed", "empty", "open")
    return {key: sum(row.summary[key] for row in rows) for key in keys}

"""The list of figures: what each one shows, and the numbers that it plots."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from wimpmass.paper import setups, sweeps
from wimpmass.paper.setups import Setup, Studies
from wimpmass.paper.sweeps import Curves
from wimpmass.paper.threshold import fitted_over_true
from wimpmass.plot.study_figure import DELTA_M_EDGES, delta_m_density
from wimpmass.studies.result import StudyRow


class Plotted(NamedTuple):
    """All that a figure shows: the summaries of its toy studies, and any other values."""

    name: str
    title: str
    curves: Curves
    values: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        curves = {label: [row.summary for row in rows] for label, rows in self.curves.items()}
        return {"title": self.title, **self.values, "curves": curves}

    @classmethod
    def from_dict(cls, name: str, stored: dict[str, Any]) -> Plotted:
        values = dict(stored)
        curves = {
            label: [StudyRow.from_summary(summary) for summary in summaries]
            for label, summaries in values.pop("curves").items()
        }
        return cls(name, values.pop("title"), curves, values)

    def by_setup(self) -> dict[str, Curves]:
        """The curves of a figure that has a panel for each set-up."""
        panels: dict[str, Curves] = {}
        for merged, rows in self.curves.items():
            label, setup = merged.split(", ")
            panels.setdefault(setup, {})[label] = rows
        return panels


def all_figures(studies: Studies) -> Iterator[Plotted]:
    """The paper's figures in order, and then ours. Each is computed when it is asked for."""
    yield _numbered(1, "Error amplification κ/m", {})
    yield _threshold_bias()
    for number, title, setup, matching in (
        (3, "No cuts", setups.UNCUT, "none"),
        (4, "Both cut at 50 keV", setups.CUT_AT_50, "none"),
        (5, "Ge cut at 50 keV, Si matched at the true mass", setups.GERMANIUM_CUT_AT_50, "known"),
    ):
        yield _numbered(number, title, sweeps.each_function(studies, setup, matching))
    yield _mismatch(studies)
    scanned = sweeps.each_function_after_scan(studies, (10, *setups.FEWER_MASSES))
    scanned[sweeps.COMBINED] = studies.rows(setups.CUT_AT_50, setups.MASSES, matching="scan")
    yield _numbered(7, "Ge cut at 50 keV, Si cut scanned", scanned)
    for number, title, setup in (
        (8, "Si and Ge below 100 keV", setups.CUT_AT_100),
        (9, "Ar and Xe below 75 keV", setups.ARGON_XENON),
        (10, "As Fig. 8, with 25% late infall", setups.LATE_INFALL),
        (11, "As Fig. 8, with 2 × 500 events", setups.TENFOLD),
    ):
        yield _numbered(number, title, sweeps.each_matching(studies, setup))
    both = [setups.CUT_AT_100, setups.TENFOLD]
    yield _delta_m(12, studies, 50, both[:1])
    yield _delta_m(13, studies, 200, both)
    blind = _merged({setup: sweeps.blind_methods(studies, setup) for setup in both})
    yield Plotted("coverage", "Coverage against mass", blind, {})


def _events(setup: Setup) -> str:
    return f"2 × {setup.events} events"


def _numbered(number: int, title: str, curves: Curves, **values: Any) -> Plotted:
    return Plotted(f"figure-{number:02}", title, curves, values)


def _merged(panels: Mapping[Setup, Curves]) -> Curves:
    return {
        f"{label}, {_events(setup)}": rows
        for setup, curves in panels.items()
        for label, rows in curves.items()
    }


def _threshold_bias() -> Plotted:
    masses = np.geomspace(10, 1000, 61)
    biases = [
        {
            "threshold": threshold,
            "edge_terms": kept,
            "fitted_over_true": [fitted_over_true(m, threshold, edge_terms=kept) for m in masses],
        }
        for threshold in (3.0, 10.0)
        for kept in (True, False)
    ]
    title = "Equal thresholds in Si and Ge, unlimited events"
    return _numbered(2, title, {}, true_masses=masses, biases=biases)


def _mismatch(studies: Studies) -> Plotted:
    curves = {
        f"{_events(setup)}, {setup.q_max[1]:g} keV": sweeps.mismatched(studies, setup)
        for setup in (setups.CUT_AT_50, setups.TENFOLD)
    }
    title = f"Matching at the wrong mass, for a WIMP of {sweeps.MISMATCHED_TRUE_MASS} GeV"
    return _numbered(6, title, curves, match_masses=sweeps.MATCH_MASSES)


def _delta_m(number: int, studies: Studies, mass: float, shown: list[Setup]) -> Plotted:
    curves = _merged({setup: sweeps.each_matching(studies, setup, [mass]) for setup in shown})
    histograms = {
        label: {"density": delta_m_density(row), "underflow": np.mean(row["delta_m"] < -5)}
        for label, (row,) in curves.items()
    }
    title = f"δm at {mass:g} GeV"
    return _numbered(number, title, curves, edges=DELTA_M_EDGES, histograms=histograms)

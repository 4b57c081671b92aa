"""The paper's statements about its simulations, in the order of its text."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from wimpmass.methods.moments import fit_moments
from wimpmass.paper import measures
from wimpmass.paper.measures import bias, coverage, half_width, median_ends, median_mass
from wimpmass.paper.setups import (
    ARGON_XENON,
    CUT_AT_50,
    CUT_AT_100,
    GERMANIUM_CUT_AT_50,
    LATE_INFALL,
    MASSES,
    TENFOLD,
    THOUSANDFOLD,
    UNCUT,
    Setup,
    Studies,
)
from wimpmass.paper.statements import Statement
from wimpmass.paper.sweeps import MATCH_MASSES, mismatched
from wimpmass.studies.result import StudyRow, column
from wimpmass.studies.simulation import Scenario

# Only a single fit tells how its iteration ended, and single fits are slow.
_MOST_ITERATED_TOYS = 300


def toy_statements(studies: Studies) -> list[Statement]:
    parts = (_uncut, _cut_at_50, _mismatch, _cut_at_100, _other_setups, _light_wimp, _heavy_wimp)
    return [statement for part in parts for statement in part(studies)]


def _at(
    studies: Studies,
    measure: Callable[[StudyRow], float],
    setup: Setup,
    masses: Sequence[float],
    matching: str,
    **options: Any,
) -> tuple[float, ...]:
    return tuple(map(measure, studies.rows(setup, masses, matching=matching, **options)))


def _width_ratios(
    studies: Studies, setup: Setup, other: Setup, masses: Sequence[float]
) -> tuple[float, ...]:
    widths = (_at(studies, half_width, each, masses, "known") for each in (setup, other))
    return tuple(width / other_width for width, other_width in zip(*widths, strict=True))


def _uncut(studies: Studies) -> Iterator[Statement]:
    rows = studies.rows(UNCUT, MASSES, matching="none")
    lower, upper = median_ends(studies.row(UNCUT, 50, matching="none"))
    what, errors = "Errors at 50 GeV with 2 × 50 events", (2 * lower - 100, 2 * upper - 100)
    yield Statement("error_at_50", "Abstract", what, "about 35%", errors, "%")
    for key, function, name, claim in (
        ("inverse_speed", -1, "n = −1", "very poor"),
        ("first_moment", 1, "n = 1", "better"),
        ("second_moment", 2, "n = 2", "better still"),
        ("cross_section", "sigma", "σ", "lower end as n = 1, upper end worse"),
    ):
        ends = median_ends(studies.row(UNCUT, 50, matching="none", functions=function))
        yield Statement(f"ends_{key}", "Fig. 3", f"Ends from {name} at 50 GeV", claim, ends, "GeV")
    upper = median_ends(studies.row(UNCUT, 1000, matching="none", functions=2))[1]
    what = "Upper end from n = 2 at 1000 GeV"
    yield Statement("second_moment_upper", "Fig. 3", what, "well below 1000 GeV", (upper,), "GeV")
    best = min(rows, key=lambda row: half_width(row) / row.true_mass).true_mass
    what = "Simulated mass with the least relative error"
    yield Statement("best_mass", "Fig. 3", what, "43 GeV", (best,), "GeV")
    what, onset = "Mass above which the median is 10% low", (measures.mass_falling_short(rows),)
    yield Statement("uncut_onset", "Fig. 3", what, "sets in near 80 GeV", onset, "GeV")
    what, medians = "Median at 500, 1000 GeV", _at(studies, median_mass, UNCUT, (500, 1000), "none")
    yield Statement("uncut_plateau", "Fig. 3", what, "levels off", medians, "GeV")


def _cut_at_50(studies: Studies) -> Iterator[Statement]:
    onset = (measures.mass_falling_short(studies.rows(CUT_AT_50, MASSES, matching="none")),)
    what = "Mass above which the median is 10% low"
    yield Statement("onset_50", "Fig. 4", what, "sets in near 60 GeV", onset, "GeV")
    what, ours = "Median at 1000 GeV", _at(studies, median_mass, CUT_AT_50, [1000], "none")
    yield Statement("plateau_50", "Fig. 4", what, "well below 100 GeV", ours, "GeV")
    ours = _at(studies, median_mass, GERMANIUM_CUT_AT_50, (200, 1000), "known")
    yield Statement("known_50", "Fig. 5", "Median at 200, 1000 GeV", "near the truth", ours, "GeV")


def _cycling_share(toys: int) -> float:
    scenario = Scenario(CUT_AT_50.plan([100]), 100)
    source = scenario.source()
    fits = (fit_moments(scenario.toy(source, toy), matching="iterate") for toy in range(toys))
    return 100 * sum(fit.details["matching_outcome"] == "cycled" for fit in fits) / toys


def _mismatch(studies: Studies) -> Iterator[Statement]:
    few, many = (mismatched(studies, setup) for setup in (CUT_AT_50, TENFOLD))
    below, true, above = (MATCH_MASSES.index(mass) for mass in (70, 100, 140))
    slopes = tuple(
        (median_mass(rows[above]) - median_mass(rows[below]))
        / (MATCH_MASSES[above] - MATCH_MASSES[below])
        for rows in (few, many)
    )
    what = "Slope of fitted against matched mass near the truth, 2 × 50, 2 × 500"
    yield Statement("mismatch_slope", "Fig. 6", what, "below 1", slopes)
    toys = min(studies.toys, _MOST_ITERATED_TOYS)
    what = f"Iterations that end in a cycle, 2 × 50 ({toys} toys)"
    yield Statement("cycles", "Fig. 6", what, "frequent", (_cycling_share(toys),), "%")
    chi2 = column(few, "mean_chi2")
    what = "Least and greatest mean χ², 2 × 50"
    yield Statement("flat_chi2", "Fig. 6", what, "nearly constant", (chi2.min(), chi2.max()))
    best = MATCH_MASSES[column(many, "mean_chi2").argmin()]
    what = "Matched mass of least mean χ², 2 × 500"
    yield Statement("least_chi2_mass", "Fig. 6", what, "100 GeV", (best,), "GeV")
    what = "Mean χ²/dof when matched at the truth, 2 × 50, 2 × 500"
    reduced = tuple(measures.reduced_chi2(rows[true]) for rows in (few, many))
    yield Statement("reduced_chi2", "Fig. 6", what, "well below 1", reduced)
    what, ours = "`scan`: bias at 20, 50 GeV", _at(studies, bias, CUT_AT_50, (20, 50), "scan")
    yield Statement("scan_50_light", "Fig. 7", what, "positive", ours, "%")
    what = "`scan`: median at 200, 1000 GeV"
    ours = _at(studies, median_mass, CUT_AT_50, (200, 1000), "scan")
    yield Statement("scan_50_heavy", "Fig. 7", what, "fails above 100 GeV", ours, "GeV")


def _cut_at_100(studies: Studies) -> Iterator[Statement]:
    what, ours = "`none`: median at 1000 GeV", _at(studies, median_mass, CUT_AT_100, [1000], "none")
    yield Statement("plateau_100", "Fig. 8", what, "a little above 100 GeV", ours, "GeV")
    what = "`known`: width over that of Fig. 5 at 50, 100, 200 GeV"
    ours = _width_ratios(studies, CUT_AT_100, GERMANIUM_CUT_AT_50, (50, 100, 200))
    yield Statement("width_100_over_50", "Fig. 8", what, "a little above 1", ours)
    what = "`scan`: bias at 20, 50, 100 GeV"
    ours = _at(studies, bias, CUT_AT_100, (20, 50, 100), "scan")
    yield Statement("scan_bias", "Fig. 8", what, "15 to 20%", ours, "%")
    what, ours = "`scan`: median at 500 GeV", _at(studies, median_mass, CUT_AT_100, [500], "scan")
    yield Statement("scan_at_500", "Fig. 8", what, "still reasonable", ours, "GeV")
    rows = studies.rows(CUT_AT_100, MASSES, matching="scan")
    what, ours = (
        "`scan`: masses between the median ends",
        (measures.share_within_median_ends(rows),),
    )
    yield Statement("scan_brackets", "Fig. 8", what, "all", ours, "%")
    what, ours = "`scan`: upper end at 1000 GeV", median_ends(rows[-1])[1:]
    yield Statement("scan_upper", "Fig. 8", what, "well above 1000 GeV", ours, "GeV")


def _other_setups(studies: Studies) -> Iterator[Statement]:
    for key, setup, place, claim in (
        ("known_bias", CUT_AT_100, "Fig. 8", "small"),
        ("argon_xenon_bias", ARGON_XENON, "Fig. 9", "worse, except at low mass"),
    ):
        ours = _at(studies, bias, setup, (20, 100, 500), "known")
        yield Statement(key, place, "`known`: bias at 20, 100, 500 GeV", claim, ours, "%")
    what = "`known`: width over that of Fig. 8 at 20, 50, 100 GeV"
    ours = _width_ratios(studies, ARGON_XENON, CUT_AT_100, (20, 50, 100))
    yield Statement("argon_xenon", "Fig. 9", what, "worse, except at low mass", ours)
    ours = _width_ratios(studies, LATE_INFALL, CUT_AT_100, (20, 50, 100))
    yield Statement("infall_known", "Fig. 10", what, "close to 1", ours)
    ours = tuple(
        measures.mass_falling_short(studies.rows(setup, MASSES, matching="none"))
        for setup in (LATE_INFALL, CUT_AT_100)
    )
    what = "`none`: mass above which the median is 10% low, with and without infall"
    yield Statement("infall_onset", "Fig. 10", what, "lower with infall", ours, "GeV")
    what = "`scan`: bias at 20, 50, 500 GeV"
    ours = _at(studies, bias, LATE_INFALL, (20, 50, 500), "scan")
    yield Statement("infall_scan", "Fig. 10", what, "larger than in Fig. 8", ours, "%")
    ours = (measures.share_within_median_ends(studies.rows(LATE_INFALL, MASSES, matching="scan")),)
    what = "`scan`: masses between the median ends"
    yield Statement("infall_brackets", "Fig. 10", what, "all", ours, "%")
    what = "`known`: factor by which errors shrink at 20, 50, 200 GeV"
    ours = _width_ratios(studies, CUT_AT_100, TENFOLD, (20, 50, 200))
    yield Statement("tenfold_gain", "Fig. 11", what, "3 or more", ours)
    what, ours = "`none`: median at 1000 GeV", _at(studies, median_mass, TENFOLD, [1000], "none")
    yield Statement("tenfold_plateau", "Fig. 11", what, "as in Fig. 8", ours, "GeV")
    what = "`scan`: bias at 20, 50, 100 GeV"
    ours = _at(studies, bias, TENFOLD, (20, 50, 100), "scan")
    yield Statement("tenfold_scan_bias", "Fig. 11", what, "a few per cent", ours, "%")
    what, ours = "`scan`: median at 1000 GeV", _at(studies, median_mass, TENFOLD, [1000], "scan")
    yield Statement("tenfold_scan_heavy", "Fig. 11", what, "near the truth", ours, "GeV")


def _light_wimp(studies: Studies) -> Iterator[Statement]:
    known, none, scan = (studies.row(CUT_AT_100, 50, matching=m) for m in ("known", "none", "scan"))
    what, covered = "`known`, `none`: 1σ coverage", (coverage(known), coverage(none))
    yield Statement("light_coverage", "Fig. 12", what, "nearly 90%", covered, "%")
    what = "`scan`: 1σ coverage"
    yield Statement("light_scan_coverage", "Fig. 12", what, "about 70%", (coverage(scan),), "%")
    what, share = "`scan`: toys with δm > 0", 100 * float(np.mean(scan["delta_m"] > 0))
    yield Statement("light_scan_high", "Fig. 12", what, "a clear majority", (share,), "%")


def _heavy_wimp(studies: Studies) -> Iterator[Statement]:
    def at_200(setup: Setup, matching: str) -> StudyRow:
        return studies.row(setup, 200, matching=matching)

    def stated(key: str, what: str, claim: str, ours: float, unit: str = "%") -> Statement:
        return Statement(f"heavy_{key}", "Fig. 13", what, claim, (ours,), unit)

    for setup, claim in (
        (CUT_AT_100, "nearly 90%"),
        (TENFOLD, "about 85%"),
        (THOUSANDFOLD, "about 75%"),
    ):
        what = f"`known`: 1σ coverage, 2 × {setup.events:,}"
        yield stated(f"known_{setup.events}", what, claim, coverage(at_200(setup, "known")))
    share = 100 * float(np.mean(at_200(TENFOLD, "none")["delta_m"] < -5))
    yield stated("underflow", "`none`: toys with δm < −5, 2 × 500", "most", share)
    few, many = at_200(CUT_AT_100, "scan"), at_200(TENFOLD, "scan")
    yield stated("scan_50", "`scan`: 1σ coverage, 2 × 50", "about 58%", coverage(few))
    yield stated("scan_50_2sigma", "`scan`: 2σ coverage, 2 × 50", "nearly all", coverage(few, 2))
    yield stated("scan_500", "`scan`: 1σ coverage, 2 × 500", "below 40%", coverage(many))
    missed = 100 - coverage(many, 2)
    yield stated("scan_500_missed", "`scan`: toys outside 2σ, 2 × 500", "above 30%", missed)
    delta_m, mass = measures.likeliest_delta_m(many)
    yield stated("mode", "`scan`: likeliest δm, 2 × 500", "close to 3", delta_m, "")
    median = many.summary["median_delta_m"]
    yield stated("median", "`scan`: median δm, 2 × 500", "close to 0", median, "")
    yield stated("error", "`scan`: 1σ error, 2 × 500", "about 40 GeV", half_width(many), "GeV")
    what = "`scan`: excess of the estimate at the likeliest δm, 2 × 500"
    yield stated("excess", what, "above 100 GeV", mass - many.true_mass, "GeV")

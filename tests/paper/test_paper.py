"""The command that redraws the paper. Expected values are those of Drees and Shan (2008)."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import integrate
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli import app
from wimpmass.paper import measures, setups, sweeps
from wimpmass.paper.statements import Statement, exact_statements
from wimpmass.paper.threshold import fitted_over_true
from wimpmass.studies.result import StudyRow

TOYS = 6


@pytest.fixture(scope="module")
def studies():
    with ThreadPoolExecutor(1) as executor:
        yield setups.Studies(600, executor)


@pytest.fixture(scope="module")
def exact():
    return {statement.key: statement.ours for statement in exact_statements()}


@pytest.mark.parametrize(
    ("key", "stated", "tolerance"),
    [
        ("xenon_zero", [95], 1.5),
        ("xenon_zero_mass", [45], 0.5),
        ("germanium_zero", [270], 5),
        ("least_kappa", [4.1], 0.05),
        ("least_kappa_mass", [43], 0.5),
        ("unbiased_mass", [43], 0.5),
        ("matched_cut", [21.7], 0.05),
        ("matched_events", [21], 0.5),
        ("mass_ending_at_50", [25], 1),
        ("kinematic_ends", [122, 132], 1),
    ],
)
def test_closed_form_numbers(exact, key, stated, tolerance):
    assert exact[key] == pytest.approx(stated, abs=tolerance)


@pytest.mark.parametrize("mass", [10, 100, 1000])
@pytest.mark.parametrize("edge_terms", [True, False])
def test_no_threshold_gives_no_bias(mass, edge_terms):
    assert fitted_over_true(mass, 0, edge_terms=edge_terms) == pytest.approx(1, rel=1e-8)


def test_threshold_bias_agrees_with_the_recoil_spectrum():
    mass, threshold = 25, 10

    def first_moment(target):
        def rate(q):
            spectrum = wm.recoil_spectrum(target, q, mass=mass, halo="shifted-maxwellian")
            return spectrum / wm.form_factor_squared(target, q)

        end = wm.maximum_energy(700, mass, wm.parse_target(target).nucleus.mass)
        q = np.linspace(threshold, end, 2001)
        i0, i1 = (integrate.simpson(q**power * rate(q), x=q) for power in (-0.5, 0))
        edge = 2 * rate(q)[0]
        return (edge * threshold + 2 * i1) / (edge * math.sqrt(threshold) + i0)

    fitted = mass * fitted_over_true(mass, threshold, edge_terms=True)
    speeds = [
        wm.minimum_speed(1, fitted, nucleus.mass) * first_moment(target)
        for target, nucleus in (("Si28", setups.SILICON), ("Ge76", setups.GERMANIUM))
    ]
    assert fitted > 1.2 * mass
    assert speeds[0] == pytest.approx(speeds[1], rel=1e-6)


def test_equal_cuts_level_off_and_matched_cuts_do_not(studies):
    assert 90 < measures.median_mass(studies.row(setups.CUT_AT_100, 1000, matching="none")) < 115
    assert measures.median_mass(studies.row(setups.CUT_AT_50, 1000, matching="none")) < 75
    matched = studies.row(setups.GERMANIUM_CUT_AT_50, 200, matching="known")
    assert abs(measures.bias(matched)) < 15


def test_scan_misses_a_heavy_wimp_as_the_paper_says(studies):
    row = studies.row(setups.TENFOLD, 200, matching="scan")
    assert measures.coverage(row) < 40
    assert measures.coverage(row, 2) < 70
    assert measures.half_width(row) == pytest.approx(40, abs=10)


def test_few_fixed_cuts_stand_in_for_the_scan(studies):
    stand_in = sweeps.each_function_after_scan(studies, [70])[sweeps.COMBINED][0]
    scan, uncut = (studies.row(setups.CUT_AT_50, 70, matching=mode) for mode in ("scan", "none"))
    assert measures.median_ends(stand_in) == pytest.approx(measures.median_ends(scan), rel=0.07)
    assert measures.median_mass(stand_in) > 1.2 * measures.median_mass(uncut)


def test_a_study_is_run_once_for_each_setting(studies):
    first = studies.rows(setups.CUT_AT_100, [20, 50], matching="none")
    assert studies.rows(setups.CUT_AT_100, [30, 50], matching="none")[1] is first[1]
    other = studies.row(setups.CUT_AT_100, 50, matching="none", error_on_error=False)
    assert measures.half_width(other) < measures.half_width(first[1])


def _row(true_mass, fitted):
    """Toys with these estimates, errors of 10 GeV, and a failed fit for each NaN."""
    records = np.add.outer(fitted, [0, -10, 10, -20, 20, 0, 0, np.nan])
    return StudyRow("moments", "none", true_mass, 100, records)


def test_measures_of_known_toys():
    assert measures.likeliest_delta_m(_row(100, [129, 130, 131, 100, np.nan])) == (3, 130)
    rows = [_row(10, [8]), _row(100, [100]), _row(400, [320])]
    assert measures.mass_falling_short(rows) == pytest.approx(200)
    assert math.isnan(measures.mass_falling_short(rows[:2]))
    assert measures.share_within_median_ends(rows) == pytest.approx(200 / 3)


def test_failed_empty_and_open_toys_are_counted():
    row = _row(100, [np.nan, 90, 100, 110, 120])
    row.records[1, 1:5], row.records[2:4, 2] = np.nan, np.inf
    assert sweeps.count_outcomes([row, row]) == {"toys": 10, "failed": 2, "empty": 2, "open": 4}
    statement = Statement("key", "Fig. 3", "Ends", "", (-1.5, math.inf, math.nan), "GeV")
    assert statement.our_text() == "−1.50 GeV, open, none"


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)))


def test_the_command_writes_every_figure_and_number(tmp_path):
    run = invoke("paper", tmp_path, "--toys", TOYS, "--workers", 1)
    assert run.exit_code == 0, run.exception
    names = [f"figure-{number:02}" for number in range(1, 14)] + ["coverage"]
    for name in names:
        assert imread(tmp_path / f"{name}.png").std() > 0.05
    assert_drawn_again(tmp_path, ["figure-02", "figure-06", "figure-07", "figure-13"])

    numbers = json.loads((tmp_path / "numbers.json").read_text(), parse_constant=pytest.fail)
    assert list(numbers["figures"]) == names
    points = [p for f in numbers["figures"].values() for c in f["curves"].values() for p in c]
    assert {point["toys"] for point in points} == {TOYS}
    conditional = numbers["figures"]["coverage"]["curves"]["conditional, 2 × 500 events"]
    assert {point["calibration"] for point in conditional} == {"exact"}
    assert conditional[0]["expected_events"] == pytest.approx(1000, rel=1e-3)

    keys = [statement["key"] for statement in numbers["statements"]]
    assert len(set(keys)) == len(keys)
    table = (tmp_path / "numbers.md").read_text(encoding="utf-8")
    assert all(statement["quantity"] in table for statement in numbers["statements"])


def assert_drawn_again(folder, names):
    again, numbers = folder / "again.png", folder / "numbers.json"
    for name in names:
        assert invoke("plot", numbers, again, "--panel", name).exit_code == 0
        np.testing.assert_array_equal(imread(again), imread(folder / f"{name}.png"))
    assert invoke("plot", folder, again).exit_code == 0
    np.testing.assert_array_equal(imread(again), imread(folder / "coverage.png"))


@pytest.mark.parametrize(
    ("panels", "message"),
    [
        (["figure-12"], "lacks the histograms"),
        (["figure-21"], "figure-12"),
        (["figure-12", "coverage"], "one at a time"),
        ([], "is damaged"),
    ],
)
def test_a_figure_that_the_numbers_cannot_give_is_refused(tmp_path, panels, message):
    figures = {"figure-12": {"title": "δm", "curves": {}}, "coverage": {}}
    (tmp_path / "numbers.json").write_text(json.dumps({"schema": 1, "figures": figures}))
    run = invoke("plot", tmp_path, tmp_path / "out.png", *(f"--panel={name}" for name in panels))
    assert run.exit_code == 2
    assert message in run.stderr


@pytest.mark.parametrize("flags", [["--toys", "0"], ["--toys", "1000000"], ["--workers", "0"]])
def test_bad_options_write_nothing(tmp_path, flags):
    run = invoke("paper", tmp_path, *flags)
    assert run.exit_code == 2
    assert flags[0].lstrip("-") in run.stderr
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "taken").write_text("a file")
    run = invoke("paper", tmp_path / "taken")
    assert run.exit_code == 2
    assert "Cannot write" in run.stderr

import json
from pathlib import Path

import numpy as np
import pytest
from common import paper_plan
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli.app import app
from wimpmass.plot.canvas import OPEN_END


@pytest.mark.parametrize(
    ("mass", "events", "options"),
    [(20, 100, {}), (100, 1000, {}), (50, 1000, {"shape_only": True})],
)
def test_the_forecast_is_the_median_of_toys(mass, events, options):
    plan = paper_plan(mass, events, q_min=2, toys=1500, calibration="gaussian", **options)
    expected, toys = wm.forecast(plan).rows[0], wm.study(plan).rows[0].summary
    for end in ("lower", "upper", "lower_2sigma", "upper_2sigma"):
        assert getattr(expected, end) == pytest.approx(toys[f"median_{end}"], rel=0.04)
    assert sum(expected.expected_events) == pytest.approx(toys["expected_events"])


def test_a_list_of_cross_sections_gives_a_forecast_for_each(pair):
    cross_sections = np.array([1e-45, 1e-44])
    found = wm.forecast(iter(pair), mass=30, cross_section=cross_sections)
    alone = [wm.forecast(pair, mass=30, cross_section=one) for one in cross_sections]
    assert [one.to_dict() for one in found] == [one.to_dict() for one in alone]
    with pytest.raises(wm.InputError, match="empty"):
        wm.forecast(pair, mass=30, cross_section=[])


@pytest.mark.parametrize("events", [50, 50_000])
def test_the_needed_exposure_gives_the_wanted_precision(events):
    factor = wm.forecast(paper_plan(events=events), precision=0.1).rows[0].exposure_factor
    assert wm.forecast(paper_plan(events=events * factor)).rows[0].precision == pytest.approx(
        0.1, rel=0.01
    )


def test_an_uncertain_energy_scale_sets_a_floor():
    plan = paper_plan(events=500)
    plan = plan.replace(
        experiments=[e.replace(energy_scale_uncertainty=0.05) for e in plan.experiments]
    )
    row = wm.forecast(plan, precision=0.02).rows[0]
    assert row.precision > 1.2 * wm.forecast(paper_plan(events=500)).rows[0].precision
    assert row.exposure_factor == np.inf


def test_pairs_rank_by_how_different_their_nuclei_are():
    planned = [wm.Experiment(target, q_min=0, q_max=100) for target in ("Ge76", "Si28", "Ar40")]
    result = wm.forecast(planned, mass=40, expected_events=300)
    assert [pair.detectors for pair in result.pairs] == [
        ("Si28", "Ge76"),
        ("Ar40", "Ge76"),
        ("Si28", "Ar40"),
    ]
    assert result.rows[0].precision < result.pairs[0].precision
    assert "Si28 + Ge76" in repr(result)


def test_real_detectors_are_forecast_with_the_score():
    plan = paper_plan(events=300)
    noisy = plan.replace(
        methods="auto",
        experiments=[e.replace(background=wm.Background(100)) for e in plan.experiments],
    )
    row = wm.forecast(noisy).rows[0]
    assert row.method == "score"
    assert row.lower < 50 < row.upper
    assert row.precision > wm.forecast(plan).rows[0].precision


def with_neutrinos(**changes):
    sources = [wm.Neutrinos("8B"), wm.BackgroundRate(3e-6, uncertainty=0.1)]
    settings = {"q_min": 2, "q_max": 60, "exposure": 1e6, "resolution": 0.3, "background": sources}
    return [wm.Experiment(target, **settings | changes) for target in ("Si28", "Ge76")]


@pytest.fixture(scope="module")
def faint():
    plan = wm.StudyPlan(with_neutrinos(), mass=[30, 3000], cross_section=1e-46, toys=300)
    return plan, wm.forecast(plan, precision=0.3)


def test_the_exposure_for_a_discovery_gives_toys_a_median_of_three_sigma(faint):
    plan, found = faint
    exposure, _ = found.rows[0].discovery_exposures
    enough = plan.replace(experiments=with_neutrinos(exposure=exposure), mass=30)
    assert wm.forecast(enough).rows[0].significance == pytest.approx(3, abs=0.02)
    # Toys lie a little higher, since their fluctuations also choose the template.
    assert 2.9 < wm.study(enough).rows[0].summary["median_significance"] < 3.5


def test_the_events_are_listed_by_detector_and_source(faint):
    row = faint[1].rows[0]
    for signal, backgrounds, total in zip(
        row.signal_events, row.background_events, row.expected_events, strict=True
    ):
        assert signal + sum(backgrounds.values()) == pytest.approx(total, rel=1e-4)
        assert backgrounds["background 2"] == pytest.approx(3 * 58)
    assert "neutrinos_8B" in repr(faint[1])


def test_without_a_wimp_nothing_is_significant_at_any_exposure():
    row = wm.forecast(with_neutrinos(), mass=30, cross_section=0, precision=0.1).rows[0]
    assert (row.significance, row.discovery_factor, row.exposure_factor) == (0, np.inf, np.inf)


def reasons(experiments, precision=None, **wimp):
    return " ".join(wm.forecast(experiments, precision=precision, **wimp).rows[0].reasons)


def test_each_obstacle_is_told_from_the_others():
    light, heavy = clean = with_neutrinos(background=None, resolution=None)
    assert "Ge76 0)" in reasons([light, heavy.replace(q_min=20)], mass=6, cross_section=1e-44)
    assert not reasons(clean, 0.1, mass=30, cross_section=1e-45)
    assert "heavier than the nuclei" in reasons(clean, mass=2000, cross_section=1e-44)
    swamped = with_neutrinos(background=wm.BackgroundRate(1e-3), resolution=None)
    assert "Without backgrounds" in reasons(swamped, mass=30, cross_section=1e-45)
    apart = [light.replace(q_min=30), heavy.replace(q_max=6)]
    assert "The windows" in reasons(apart, 0.2, mass=30, cross_section=1e-44)
    vague = [e.replace(energy_scale_uncertainty=0.05, exposure_uncertainty=1e-3) for e in clean]
    floor = reasons(vague, 0.02, mass=30, cross_section=1e-45)
    assert "Without the uncertainty of the energy scales it" in floor


def test_a_forecast_returns_from_json_with_its_open_ends(faint):
    found = faint[1]
    assert found.rows[1].upper == np.inf
    assert wm.Forecast.from_dict(json.loads(json.dumps(found.to_dict()))) == found
    with pytest.raises(wm.InputError, match="damaged"):
        wm.Forecast.from_dict(found.to_dict() | {"rows": [{"true_mass": 3}]})


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_a_stored_forecast_opens_and_is_drawn(folder):
    stored = json.loads(
        (Path(__file__).parents[1] / "stored" / folder / "forecast.json").read_text()
    )
    found = wm.Forecast.from_dict(stored)
    assert f"{stored['rows'][0]['precision']:.1%}" in repr(found)
    drawn = found.plot().axes[0].lines[0].get_ydata()
    assert drawn[0] == pytest.approx(100 * stored["rows"][0]["precision"])


def test_an_open_interval_is_drawn_as_an_arrow(faint):
    precision, _, significance = faint[1].plot().axes
    arrows = [line.get_xdata() for line in precision.lines if line.get_gid() == OPEN_END]
    assert 3000 in np.concatenate(arrows)
    assert faint[1].rows[0].significance in significance.lines[-2].get_ydata()


def test_a_target_that_cannot_see_the_wimp_is_in_no_pair():
    planned = [wm.Experiment(t, q_min=2, q_max=60, exposure=1e5) for t in ("Ar40", "F19", "Xe129")]
    spin = wm.SpinDependent(proton=1, neutron=1)
    found = wm.forecast(planned, mass=30, cross_section=1e-40, interaction=spin)
    assert [pair.detectors for pair in found.pairs] == [("F19", "Xe129")]


def test_a_bound_on_the_speed_reaches_the_method():
    plan = wm.StudyPlan(with_neutrinos(), mass=7, cross_section=3e-45)
    free, bound = (wm.forecast(plan, **more).rows[0] for more in ({}, {"max_speed": 800}))
    assert 1.3 * free.lower_2sigma < bound.lower_2sigma < 7


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_command_scans_the_masses_and_plots(tmp_path):
    run("example", tmp_path)
    shown = run("forecast", tmp_path / "study.toml", "--scan", 3, "--plot", tmp_path / "scan.pdf")
    assert "signal, 63.2 GeV" in shown
    assert (tmp_path / "scan.pdf").read_bytes().startswith(b"%PDF")


def test_the_programme_example_is_simulated_and_fitted_without_a_warning(tmp_path):
    run("example", tmp_path, "--programme")
    study = tmp_path / "study.toml"
    assert "ILLUSTRATIVE" in study.read_text()
    run("simulate", study, "--out", tmp_path / "toy", "--mass", 50)
    result = wm.fit(wm.load_analysis(tmp_path / "toy/analysis.toml").experiments)
    assert result.p_value(50) > 0.003
    assert result.warnings == []
    assert {"neutrinos_atmospheric", "neutrinos_8B", "gammas_Ge"} <= result.parameters.keys()


def test_reusing_responses_changes_nothing_and_ends_with_the_forecast():
    level = [0.9]
    real = {"q_min": 3, "q_max": 60, "resolution": 1, "energy_scale_uncertainty": 0.02}
    planned = [
        wm.Experiment(
            target, efficiency=lambda q: level[0] + 0 * q, background=wm.Background(5), **real
        )
        for target in ("Si28", "Ge76")
    ]
    plan = wm.StudyPlan(planned, mass=[20, 60], expected_events=100)
    first = wm.forecast(plan)
    assert first.to_dict() == wm.forecast.__wrapped__(plan).to_dict()
    level[0] = 0.45
    halved = [events / 2 for events in first.rows[0].signal_events]
    assert wm.forecast(plan).rows[0].signal_events == pytest.approx(halved)


def test_targets_that_scatter_on_the_same_isotopes_are_no_pair():
    planned = [wm.Experiment(target, q_min=3, q_max=100) for target in ("Ge", "Ge73", "Xe129")]
    found = wm.forecast(planned, mass=40, expected_events=300, interaction=wm.SpinDependent())
    assert {pair.detectors for pair in found.pairs} == {("Ge", "Xe129"), ("Ge73", "Xe129")}


def test_an_efficiency_table_that_ends_in_the_window_is_named_once():
    plan = paper_plan(q_min=3)
    light, heavy = plan.experiments
    in_mev = light.replace(efficiency=[[0.003, 0.1], [0.1, 0.9]])
    (warning,) = wm.forecast(plan, experiments=[in_mev, heavy]).warnings
    assert warning.startswith("Si28: An efficiency table covers")
    as_from_a_file = in_mev.replace(notes=warning.removeprefix("Si28: "))
    assert plan.replace(experiments=[as_from_a_file, heavy]).warnings() == [warning]

"""Pulls, impacts and the rest, against refits by hand and closed forms."""

import json
import math

import numpy as np
import pytest
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli import app

WIMP = {"mass": 50, "cross_section": 1e-45}


@pytest.fixture(scope="module")
def data(messy):
    return wm.simulate(messy, seed=1, **WIMP)


@pytest.fixture(scope="module")
def review(data):
    return wm.diagnose(data, "score")


def refit(cost, mass, **held):
    minuit = cost.minuit(mass)
    minuit.tol = 1e-5
    for name, value in held.items():
        minuit.fixto(name, value)
    return minuit.migrad()


@pytest.mark.parametrize("method", ["score", "likelihood"])
def test_impacts_and_errors_equal_refits_by_hand(data, review, method):
    if method == "score":
        cost = wm.ScoreCost(data, profile_nuisances=False)
    else:
        plain = [e.replace(energy_scale_uncertainty=0, efficiency_uncertainty=0.05) for e in data]
        cost, review = wm.LikelihoodCost(plain), wm.diagnose(plain, method)
    best = refit(cost, review.result.mass).minos("mass")
    for name in list(review.impacts)[:3]:
        value, error = review.pulls[name]["value"], review.pulls[name]["error"]
        for key, held in {"up": value + error, "down": value - error}.items():
            shift = refit(cost, 50, **{name: held}).values["mass"] - best.values["mass"]
            assert review.impacts[name][key] == pytest.approx(shift, rel=0.02)
        assert review.correlation["mass"][name] == pytest.approx(
            best.covariance.correlation()["mass", name], abs=0.02
        )
    constrained = [n for n, row in review.pulls.items() if not math.isnan(row["pull"])]
    alone = refit(cost, 50, **{name: best.values[name] for name in constrained}).minos("mass")
    for row, fit in {"total": best, "statistical": alone}.items():
        ends = [-fit.merrors["mass"].lower, fit.merrors["mass"].upper]
        assert list(review.breakdown[row].values()) == pytest.approx(ends, rel=0.01)


def test_the_tables_the_details_and_the_plot_have_one_set_of_values(review):
    result, pulls = review.result, review.pulls.to_frame()
    assert pulls.loc["neutrons", "pull"] == (result.parameters["neutrons"]["value"] - 60) / 12
    assert pulls.loc["neutrons", "constraint"] == result.parameters["neutrons"]["error"] / 12
    for label, drawn in zip(("CF4", "Ge"), result.panels[0].spectra, strict=True):
        assert review.yields[f"{label}: signal"]["value"] == result.details["signal_events"][label]
        assert sum(drawn.signal) == pytest.approx(result.details["signal_events"][label], rel=1e-3)
        neutrons = review.yields[f"{label}: neutrons"]
        assert sum(drawn.backgrounds["neutrons"]) == pytest.approx(neutrons["value"], rel=1e-3)
        assert neutrons["value"] == pytest.approx(pulls.loc["neutrons", "value"] / 2)
        assert neutrons["error"] == pytest.approx(pulls.loc["neutrons", "error"] / 2, rel=0.03)


@pytest.mark.parametrize("method", ["score", "likelihood", "fixed-halo"])
def test_without_backgrounds_a_signal_has_its_poisson_error(pair, method):
    review = wm.diagnose(pair, method, shape_only=True)
    for experiment in pair:
        count, row = experiment.data.total, review.yields[f"{experiment.name}: signal"]
        assert row == pytest.approx({"value": count, "error": math.sqrt(count)}, rel=0.03)


@pytest.mark.parametrize("method", ["score", "likelihood"])
def test_a_background_at_its_limit_leaves_the_total_error_that_of_the_fit(method):
    window = {"q_min": 3, "q_max": 60, "resolution": 1, "exposure_uncertainty": 0.05}
    planned = [
        wm.Experiment(
            target, exposure=exposure, background=wm.Background(30, uncertainty=u), **window
        )
        for target, exposure, u in (("Si", 4e6, 5), ("Ge", 1e6, "free"))
    ]
    review = wm.diagnose(wm.simulate(planned, mass=40, cross_section=1e-45), method)
    assert review.pulls["background_Ge"]["value"] == 0
    (lower, upper), total = review.result.interval(1), review.breakdown["total"]
    assert review.result.mass - total["down"] == pytest.approx(lower, rel=0.01)
    assert review.result.mass + total["up"] == pytest.approx(upper, rel=0.01)


def test_the_detector_that_disagrees_is_found(trio):
    agreeing = wm.diagnose(trio, "score").leave_one_out
    assert min(row["p_value"] for row in agreeing.values()) > 0.01
    assert agreeing["Ar40"]["mass"] == wm.fit(trio[1:], "score").mass
    wrong = [trio[0], trio[1].replace(exposure=2 * trio[1].exposure), trio[2]]
    frame = wm.diagnose(wrong, "score").leave_one_out.to_frame()
    assert frame.loc["Ge73", "p_value"] < 1e-4
    assert frame["p_value_of_rest"].idxmax() == "Ge73"


def test_a_method_says_what_it_cannot_give(pair):
    uncertain = [pair[0], pair[1].replace(exposure_uncertainty=0.1)]
    moments = wm.diagnose(uncertain, "moments")
    assert "ignores declared uncertainties" in repr(moments)
    with pytest.raises(wm.InputError, match="no nuisance parameters"):
        moments.plot()
    few = [e.replace(energies=e.events[::40]) for e in uncertain]
    streams = wm.diagnose(few, "streams", calibration_toys=50)
    assert "The streams give no errors" in streams._repr_html_()
    assert streams.to_dict()["impacts"] == {"exposure_Ge76": {"up": None, "down": None}}
    assert wm.panel_names(streams) == ["pulls"]
    assert len(streams.plot().axes[0].lines[-1].get_xdata()) == 1


def test_the_ranking_shows_the_impacts_in_order_and_names_as_text(pair):
    names = {"$x^$ <b>": 0.1, "small": 0.02}
    review = wm.diagnose([pair[0], pair[1].replace(exposure_uncertainty=names)])
    axes = review.plot().axes[0]
    assert [text.get_text() for text in axes.get_yticklabels()] == list(names)[::-1]
    widths = [bar.get_width() for bar in axes.containers[0]]
    np.testing.assert_allclose(widths[::-1], review.impacts.to_frame()["up"])
    assert "<b>" not in review._repr_html_()


def test_the_command(data, review, tmp_path):
    path = wm.save_analysis(data, tmp_path)
    command = ["fit", str(path), "--method", "score", "--diagnose"]
    assert repr(review) in CliRunner().invoke(app, command).stdout
    printed = (
        CliRunner().invoke(app, [*command, "--json", "--plot", str(tmp_path / "a.png")]).stdout
    )
    assert json.loads(printed)["diagnosis"] == review.to_dict()
    assert (tmp_path / "a-ranking.png").is_file()

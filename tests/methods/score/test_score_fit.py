"""The score method as users meet it: fits, the cost, bins, studies and forecasts."""

import json
import pickle
import tracemalloc

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import NormalConstraint

import wimpmass as wm
from wimpmass.detector.spectra import expected_spectrum
from wimpmass.io.config.example import write_programme
from wimpmass.methods.choice import resolve_method

WIMP = {"mass": 50, "cross_section": 1e-45}


@pytest.fixture(scope="module")
def data(messy):
    return wm.simulate(messy, **WIMP)


@pytest.fixture(scope="module")
def result(data):
    return wm.fit(data)


@pytest.fixture(scope="module")
def studied(messy):
    return wm.study(messy, toys=500, **WIMP).rows[0]


def test_a_messy_set_up_covers_and_its_forecast_agrees(messy, studied):
    summary = studied.summary
    assert (summary["method"], summary["failed"]) == ("score", 0)
    assert summary["coverage_1sigma"] == pytest.approx(0.683, abs=3 * 0.021)
    assert summary["coverage_2sigma"] == pytest.approx(0.954, abs=3 * 0.0094)
    expected = wm.forecast(messy, **WIMP).rows[0]
    assert (expected.lower, expected.upper) == pytest.approx(
        (summary["median_lower"], summary["median_upper"]), rel=0.05
    )


def test_a_toy_of_a_study_is_the_whole_default_fit(messy, studied):
    for toy in (0, 321):
        result = wm.fit(wm.simulate(messy, toy=toy, **WIMP))
        single = [result.mass, *result.interval(1), *result.interval(2), result.significance]
        np.testing.assert_allclose(studied.records[toy, [0, 1, 2, 3, 4, 7]], single, rtol=1e-4)


def test_toys_keep_no_memory(messy, studied):
    tracemalloc.start()
    wm.study(messy, toys=50, workers=1, **WIMP)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 2e6


def test_nuisance_parameters_are_the_likelihoods(data, result):
    names = wm.LikelihoodCost(data).nuisances.names
    assert list(result.parameters) == names
    assert {"livetime", "neutrons", "efficiency_CF4", "efficiency_shift_Ge"} < set(names)
    assert result.parameters["neutrons"]["error"] < 12
    flat = result.parameters["background_Ge_2"]
    assert abs(flat["value"] - 60) < 3 * flat["error"]
    assert 60**0.5 < flat["error"] < 60


def test_a_wrong_energy_scale_is_measured_and_named():
    planned = [
        wm.Experiment(t, q_min=3, q_max=60, efficiency=[[9, 0.1], [10, 1]], resolution=0.5)
        for t in ("Si28", "Ge76")
    ]
    si, ge = wm.simulate(planned, mass=30, expected_events=20_000)
    result = wm.fit(
        [si, ge.replace(energies=1.04 * ge.energies, q_min=3.2, energy_scale_uncertainty=0.01)]
    )
    assert result.parameters["energy_scale_Ge76"]["value"] == pytest.approx(1.04, abs=0.01)
    assert any("moves energy_scale_Ge76" in warning for warning in result.warnings)


def test_the_cost_serves_migrad_minos_and_sums(data, result):
    cost = pickle.loads(pickle.dumps(wm.ScoreCost(data)))
    minuit = Minuit(cost, mass=30).migrad().minos()
    errors = minuit.merrors["mass"]
    ends = minuit.values["mass"] + np.array([errors.lower, errors.upper])
    assert errors.is_valid
    assert ends == pytest.approx(result.interval(1), rel=2e-3)
    assert cost.grad(70.0)[0] == pytest.approx((cost(70.01) - cost(69.99)) / 0.02, rel=1e-3)
    both = Minuit(cost + NormalConstraint("mass", 40, 0.1), mass=50).migrad()
    assert both.values["mass"] == pytest.approx(40, abs=0.1)
    minuit.visualize()


def test_named_nuisances_profile_to_the_same_cost_and_can_be_shared(data):
    inside, named = wm.ScoreCost(data), wm.ScoreCost(data, profile_nuisances=False)
    assert named.profile(60.0)[0] == pytest.approx(inside(60.0), abs=0.01)
    sharpened = named + NormalConstraint("energy_scale_Ge", 1.03, 0.001)
    minuit = Minuit(sharpened, 50, *named.nuisance_starts).migrad()
    assert minuit.values["energy_scale_Ge"] == pytest.approx(1.03, abs=0.001)


def test_bins_of_any_kind_give_the_mass_of_their_events(data, result):
    import boost_histogram as bh

    def histogram(e):
        return bh.Histogram(bh.axis.Regular(30, 3, 80)).fill(e.events)

    def pair(e):
        return np.histogram(e.events, 30, (3, 80))

    masses = [
        wm.fit([e.replace(energies=make(e), q_min=None, q_max=None) for e in data]).mass
        for make in (histogram, pair, lambda e: wm.Bins(*pair(e)[::-1]))
    ]
    assert masses == pytest.approx([masses[0]] * 3, rel=1e-6)
    assert result.p_value(masses[0]) > 0.7
    mixed = wm.fit([data[0], data[1].replace(energies=pair(data[1]))])
    assert mixed.detectors[1]["events_used"] == len(data[1].events)
    assert result.p_value(mixed.mass) > 0.7


def test_without_exposures_the_units_of_rates_do_not_matter(data):
    alone = wm.fit([e.replace(exposure=None) for e in data])
    ignored = wm.fit([data[0].replace(exposure=1.0), data[1]], shape_only=True)
    assert alone.interval(1) == pytest.approx(ignored.interval(1))
    assert abs(alone.parameters["log_rate_Ge"]["value"]) < 0.5
    assert alone.p_value(50) > 0.01


def test_two_targets_leave_a_free_ratio_two_solutions_and_the_mass_to_the_shapes(pair, tmp_path):
    result = wm.fit(pair, "score", fn_fp="free")
    shapes = wm.fit(pair, "score", shape_only=True)
    assert result.interval(1) == pytest.approx(shapes.interval(1), rel=0.05)
    accepted = result.parameters["fn_fp"]["intervals"][1]["accepted"]
    assert len(accepted) > 1
    assert any(low < 1 < high for low, high in accepted)
    assert any(-1 < low < high < -0.7 for low, high in accepted)
    assert any("cannot tell apart fn_fp" in warning for warning in result.warnings)
    wm.save_results(result, tmp_path / "fit.json")
    wm.load_results(tmp_path / "fit.json")[0].plot(tmp_path / "fit.png")


def test_a_free_splitting_is_a_parameter_of_the_cost():
    planned = [
        wm.Experiment(t, q_min=3, q_max=100, resolution=1) for t in ("Ar40", "Ge76", "Xe131")
    ]
    truth = wm.SpinIndependent(splitting=30)
    data = wm.simulate(planned, mass=80, expected_events=1000, interaction=truth)
    free = wm.SpinIndependent(splitting="free")
    result, cost = wm.fit(data, interaction=free), wm.ScoreCost(data, interaction=free)
    splitting = result.parameters["splitting"]
    assert abs(splitting["value"] - 30) < 3 * splitting["error"] < 15
    minuit = cost.minuit(result.mass).migrad().minos()
    errors = minuit.merrors["splitting"]
    assert (errors.upper - errors.lower) / 2 == pytest.approx(splitting["error"], rel=0.15)
    contour = minuit.mncontour("mass", "splitting", cl=0.39, size=12)
    assert (contour[:, 0].min(), contour[:, 0].max()) == pytest.approx(result.interval(1), rel=0.03)


def test_auto_chooses_from_the_description_and_keeps_a_method_whose_option_is_given(pair, data):
    apart = [wm.Experiment("Xe", q_min=5, q_max=50), wm.Experiment("Ar", q_min=30, q_max=200)]
    for detectors, options, method in [
        (pair, {}, "conditional"),
        (pair, {"interaction": wm.SpinIndependent(splitting=10)}, "auto"),
        (apart, {}, "auto"),
        (apart, {"taper": 0.1}, "conditional"),
        (apart, {"calibration": "gaussian"}, "conditional"),
        (data, {"shape_only": True}, "auto"),
        (data, {"steps": 6}, "likelihood"),
        (data, {"calibration": "toys"}, "likelihood"),
    ]:
        assert resolve_method("auto", detectors, options) == method


def test_an_undeclared_line_makes_the_fit_poor(data, result):
    line = np.random.default_rng(1).normal(30, 0.5, 80)
    spoilt = wm.fit([data[0], data[1].replace(energies=np.append(data[1].events, line))])
    assert spoilt.goodness_of_fit < 1e-3 < result.goodness_of_fit


def test_a_stray_event_moves_the_mass_little_or_is_named():
    planned = [wm.Experiment(t, q_min=0, q_max=100) for t in ("Si28", "Ge76")]
    si, ge = wm.simulate(planned, mass=23, expected_events=275)
    for method in ("score", "conditional"):
        clean = wm.fit([si, ge], method)
        stray = wm.fit([si, ge.replace(energies=[*ge.events, 100])], method)
        assert any("event at 100 keV" in warning for warning in stray.warnings)
        assert not any("stray" in warning for warning in clean.warnings)
        assert method == "conditional" or clean.p_value(stray.mass) > 0.7


@pytest.mark.parametrize("events", [[10.0], [3.0, 3.0, 80.0], [0.5]])
def test_a_handful_of_events_gives_a_flagged_result_or_an_error(messy, events):
    sparse = [messy[0], messy[1].replace(energies=events)]
    if events == [0.5]:
        with pytest.raises(wm.InputError, match="no events in the window"):
            wm.fit(sparse)
        return
    result = wm.fit(sparse, "score")
    assert "no mass to quote" in result.advice
    assert any("large-sample approximation" in warning for warning in result.warnings)
    json.dumps(result.to_dict(), allow_nan=False)


def test_a_wrong_assumption_shows_in_the_forecast_as_in_toys():
    planned = [wm.Experiment(target, q_min=1, q_max=100) for target in ("Si28", "Ge76")]
    wimp = {"mass": 50, "expected_events": 2000, "fn_fp": -0.3, "assumed_fn_fp": 1}
    for method in ("conditional", "score", "likelihood"):
        row = wm.forecast(planned, methods=method, **wimp).rows[0]
        assert 12 < row.lower < row.upper < 20


def test_a_true_mass_outside_the_search_is_named():
    planned = [wm.Experiment(target, q_min=0, q_max=1) for target in ("Si28", "Ge76")]
    settings = {"mass": 0.05, "expected_events": 50}
    for found in (wm.study(planned, toys=2, **settings), wm.forecast(planned, **settings)):
        assert any("outside mass_range" in warning for warning in found.warnings)


@pytest.mark.parametrize(("uncertainty", "warns"), [(0, False), (0.02, True)])
def test_millions_of_events_with_an_uncertain_scale_draw_a_warning(pair, uncertainty, warns):
    counted = [np.histogram(e.events, np.linspace(3, 100, 20)) for e in pair]
    data = [
        e.replace(energies=wm.Bins(edges, 1e4 * counts), energy_scale_uncertainty=uncertainty)
        for e, (counts, edges) in zip(pair, counted, strict=True)
    ]
    assert any("to first order" in w for w in wm.fit(data).warnings) == warns


def test_masses_that_fit_hopelessly_dig_no_false_minimum(tmp_path):
    plan, data = wm.load_study(write_programme(tmp_path)[0]), []
    for planned in plan.experiments:
        huge = planned.replace(exposure=4000 * planned.exposure)
        edges = np.geomspace(huge.q_min, huge.q_max, 200)
        counts = expected_spectrum(huge, plan.wimp(50)).in_bins(edges)
        data.append(huge.replace(energies=wm.Bins(edges, counts)))
    assert wm.fit(data).mass == pytest.approx(50, rel=0.01)


@pytest.mark.parametrize("uncertainty", [1, "free"])
def test_backgrounds_alone_leave_no_more_signal_than_events(uncertainty):
    settings = {"q_min": 3, "q_max": 100, "resolution": 1, "exposure": 4e6}
    background = wm.Background(4, uncertainty=uncertainty)
    planned = [wm.Experiment(t, background=background, **settings) for t in ("Si", "Ge")]
    for toy in range(12):
        data = wm.simulate(planned, mass=50, cross_section=0, toy=toy)
        signals = wm.fit(data).details["signal_events"].values()
        assert min(signals) >= 0
        assert sum(signals) < sum(e.data.total for e in data) + 0.5


def test_a_rough_fit_that_soars_far_above_the_events_leaves_no_mass_untested():
    inelastic = wm.SpinIndependent(splitting=30)
    settings = {"q_min": 4, "q_max": 60, "resolution": 1, "background": wm.Background(20)}
    planned = [wm.Experiment(target, **settings) for target in ("NaI", "Ge")]
    data = wm.simulate(planned, mass=60, interaction=inelastic, expected_events=5000)
    profile = wm.ScoreCost(data, interaction=inelastic).profiles.mass.profile
    assert profile.root_informations.min() > 0

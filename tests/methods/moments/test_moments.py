import numpy as np
import pytest
import twin
from common import paper_plan, toys_of
from scipy import optimize

import wimpmass as wm
from wimpmass.methods.moments import equations
from wimpmass.physics.interactions.spin_independent import SpinIndependent


@pytest.mark.parametrize(
    ("key", "error_on_error"), [("moments", True), ("moments_without_error_on_error", False)]
)
def test_reference_fits(reference, key, error_on_error):
    experiments, expected = reference[0], reference[1][key]
    cost = wm.MomentCost(experiments, error_on_error=error_on_error)
    for mass, chi2 in expected["chi2_at_mass"].items():
        assert cost(float(mass)) == pytest.approx(chi2, rel=1e-5)
    result = wm.fit(experiments, "moments", matching="none", error_on_error=error_on_error)
    assert result.mass == pytest.approx(expected["mass"], rel=5e-3)
    assert (result.chi2, result.ndof) == pytest.approx((expected["chi2_min"], 3), rel=1e-5)
    assert result.interval(sigma=1) == pytest.approx(expected["one_sigma"], rel=5e-3)
    assert result.interval(sigma=2) == pytest.approx(expected["two_sigma"], rel=5e-3)
    assert result.details["end_sources"][1] == ["minos", "minos"]


@pytest.mark.parametrize(
    ("functions", "rows"), [(None, [0, 1, 2, 3]), ([2], [2]), (["sigma", -1], [0, 3])]
)
def test_subsets_and_three_targets_against_the_equations(pair, trio, functions, rows):
    for experiments in (pair, trio):
        cost = wm.MomentCost(experiments, functions=functions)
        oracle = equations.chi2_of_mass(experiments, rows)
        assert [cost(20), cost(90)] == pytest.approx([oracle(20), oracle(90)], rel=1e-6)
        assert cost.ndata == len(rows) * (len(experiments) - 1)


def test_without_exposures_the_cross_section_term_is_dropped(pair):
    shapes = [experiment.replace(exposure=None) for experiment in pair]
    assert wm.MomentCost(shapes)(40) == pytest.approx(wm.MomentCost(pair, functions=[-1, 1, 2])(40))
    assert any("shapes" in warning for warning in wm.fit(shapes, "moments").warnings)


@pytest.mark.parametrize("cost", [wm.MomentCost, wm.ConditionalCost])
def test_couplings_and_a_constant_efficiency_act_as_exposure(pair, cost):
    silicon, germanium = pair
    factor = 0.8 * ((32 + 44 * 0.5) / 76) ** 2 / 0.75**2
    as_exposure = cost([silicon, germanium.replace(exposure=germanium.exposure * factor)])
    assert cost([silicon, germanium.replace(efficiency=0.8)], fn_fp=0.5)(40) == pytest.approx(
        as_exposure(40)
    )


@pytest.mark.parametrize(
    ("name", "function"), [("n=-1", -1), ("n=1", 1), ("n=2", 2), ("sigma", "sigma")]
)
def test_each_closed_form_is_the_zero_and_curvature_of_its_own_chi2(pair, name, function):
    estimate = wm.MomentCost(pair).estimators[name]
    cost, mass = wm.MomentCost(pair, functions=[function]), estimate["mass"]
    assert cost(mass) < 1e-15
    assert 1e-6 * mass / np.sqrt(cost(mass * (1 + 1e-6))) == pytest.approx(
        estimate["error"], rel=1e-4
    )


@pytest.mark.parametrize("n", [-1, 1, 2, "sigma"])
def test_the_error_from_the_appendix_and_from_numerical_derivatives(pair, n):
    measured = [equations.statistics(experiment)[0] for experiment in pair]
    (x, y), order = pair, 0 if n == "sigma" else n

    def at_threshold(detector):
        return wm.form_factor_squared(detector.target, detector.q_min, form_factor="woods-saxon")

    def bracket(detector, values, k):
        edge = 2 * detector.q_min ** ((k + 1) / 2) * values[3] / at_threshold(detector)
        return edge + (k + 1) * values[max(k, 0)]

    def ratio(of_x, of_y):
        if n == "sigma":
            return y.exposure / x.exposure * bracket(x, of_x, 0) / bracket(y, of_y, 0)
        moments = [bracket(d, v, n) / bracket(d, v, 0) for d, v in ((x, of_x), (y, of_y))]
        return (moments[0] / moments[1]) ** (1 / n)

    both = np.concatenate([values for values, _ in measured])
    numerical = optimize.approx_fprime(both, lambda v: np.log(ratio(v[:4], v[4:])), 1e-7 * both)
    variance = 0
    for sign, detector, (values, covariance), found in zip(
        (1, -1), pair, measured, numerical.reshape(2, 4), strict=True
    ):
        f2, low = at_threshold(detector), detector.q_min
        top, bottom = f2 * bracket(detector, values, order), f2 * bracket(detector, values, 0)
        printed = np.array([f2 / bottom, 0, 0, 2 * low**0.5 / bottom])
        if n != "sigma":
            mixed = low ** ((n + 1) / 2) * values[0] - (n + 1) * low**0.5 * values[max(n, 0)]
            printed = np.array([-f2 / bottom / n, 0, 0, 2 / n * mixed / top * f2 / bottom])
            printed[max(n, 0)] += (n + 1) / n * f2 / top
        np.testing.assert_allclose(found, sign * printed, rtol=1e-4, atol=1e-9)
        variance += printed @ covariance @ printed
    estimate = wm.MomentCost(pair).estimators["sigma" if n == "sigma" else f"n={n}"]
    kappa = wm.error_amplification(estimate["mass"], *(e.target.nucleus.mass for e in pair))
    assert estimate["error"] == pytest.approx(kappa * np.sqrt(variance), rel=1e-6)


def test_the_estimators_errors_describe_the_scatter_of_toys():
    # At the geometric mean of the nuclear masses, equal windows are matched.
    toys = toys_of(paper_plan(42.93, 20_000, q_min=3), 400)
    found = [wm.MomentCost(toy, error_on_error=False).estimators for toy in toys]
    for name in found[0]:
        pulls = np.array([(one[name]["mass"] - 42.93) / one[name]["error"] for one in found])
        assert pulls.std() == pytest.approx(1, abs=0.15), name
        assert abs(pulls.mean()) < 0.25, name


def test_unequal_couplings_against_the_equations(trio):
    interaction = SpinIndependent(fn_fp=-0.3)
    oracle = equations.chi2_of_mass(trio, interaction=interaction)
    assert wm.MomentCost(trio, interaction=interaction)(40) == pytest.approx(oracle(40), rel=1e-6)


def test_known_matching_is_the_fit_in_matched_windows(pair):
    result = wm.fit(pair, "moments", matching="known", match_mass=200)
    matched = equations.matched(pair, 200)
    mass, intervals = twin.minuit_fit(equations.chi2_of_mass(matched))
    assert result.mass == pytest.approx(mass, rel=2e-3)
    assert result.interval(2) == pytest.approx(intervals[1], rel=2e-3)
    for summary, detector in zip(result.detectors, matched, strict=True):
        assert summary["window"] == pytest.approx([detector.q_min, detector.q_max])
        assert summary["events_used"] == len(detector.events)
        assert summary["events_cut"] == len(detector.energies) - len(detector.events)


def test_consistent_accepts_a_mass_as_known_matching_at_that_mass_does(pair):
    consistent = wm.fit(pair, "moments")
    for mass in (22, 30, 45):
        known = wm.fit(pair, "moments", matching="known", match_mass=mass)
        assert consistent.p_value(mass) == pytest.approx(known.p_value(mass), rel=1e-4)


def test_iteration_settles_or_detects_its_cycle_and_hybrid_then_scans():
    # Cycles are rare, and need a threshold. A study finds some: there the two modes differ.
    plan = paper_plan(50, 50, q_min=5, toys=200, methods="moments", matching=["iterate", "hybrid"])
    differing = np.flatnonzero(np.subtract(*(row["mass"] for row in wm.study(plan).rows)))
    outcomes = set()
    for toy in (wm.simulate(plan, toy=index) for index in [0, 1, 2, *differing[:5]]):
        iterated, hybrid = (wm.fit(toy, "moments", matching=mode) for mode in ("iterate", "hybrid"))
        outcomes.add(outcome := iterated.details["matching_outcome"])
        trials, fitted = (
            [step[key] for step in iterated.trace] for key in ("trial_mass", "fitted_mass")
        )
        assert trials == [None, *fitted[:-1]]
        if outcome == "settled":
            assert fitted[-1] == pytest.approx(trials[-1], rel=1e-3)
            assert hybrid.mass == iterated.mass
        else:
            assert any("did not settle" in warning for warning in iterated.warnings)
            assert hybrid.mass == wm.fit(toy, "moments", matching="scan").mass
    assert outcomes == {"settled", "cycled"}


def test_scan_cuts_only_the_lighter_target_and_keeps_the_least_chi2(pair):
    result = wm.fit(pair, "moments", matching="scan")
    assert result.detectors[0]["window"][1] < 100
    assert result.detectors[1]["window"] == [3, 100]
    assert result.chi2 == pytest.approx(min(step["chi2"] for step in result.trace), rel=1e-5)


@pytest.mark.parametrize(("mass", "events"), [(50, 50), (200, 500)])
def test_consistent_matching_covers(mass, events):
    row = wm.study(paper_plan(mass, events, toys=2000, methods="moments")).rows[0].summary
    assert 0.66 <= row["coverage_1sigma"] <= 0.78
    assert row["median_mass"] == pytest.approx(mass, rel=0.1)


@pytest.mark.parametrize(
    ("changes", "options", "phrase"),
    [
        ({"q_max": 250}, {}, "zero of the form factor"),
        ({"energies": [4, 6, 9, 15]}, {}, "Few events"),
        ({"energies": [1e-6, *range(1, 30)], "q_min": 0}, {}, "One event dominates"),
        ({"energies": np.linspace(9, 20, 200)}, {}, "gap between q_min"),
        ({"energies": np.linspace(14, 60, 50)}, {}, "first bin is empty"),
        ({"energies": [5.0] * 20}, {}, "same energy"),
        ({}, {"matching": "scan"}, "under-cover"),
    ],
)
def test_warnings_in_plain_words(pair, changes, options, phrase):
    result = wm.fit(
        [pair[0], pair[1].replace(**changes)], "moments", **{"matching": "none"} | options
    )
    assert any(phrase in warning for warning in result.warnings)
    assert not any(phrase in warning for warning in wm.fit(pair, "moments").warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"matching": "consistant"}, "consistent"),
        ({"matching": "known"}, "match_mass"),
        ({"match_mass": 50}, "match_mass"),
        ({"functions": [0]}, "n = 0"),
        ({"functions": []}, "No fit function"),
        ({"n_max": 99}, "n_max"),
        ({"first_bin": 0}, "first_bin"),
        ({"mass_range": (100, 10)}, "mass_range"),
        ({"firstbin": 3}, "first_bin"),
        ({"taper": 0.1}, "conditional"),
    ],
)
def test_bad_options_are_named(pair, options, message):
    with pytest.raises(wm.InputError, match=message):
        wm.fit(pair, "moments", **options)


def test_an_efficiency_that_is_zero_inside_the_window_is_named(pair):
    step = [[0, 0], [10, 0], [10, 0.8], [100, 0.8]]
    cut = [e.replace(energies=e.events[e.events > 10.1], efficiency=step) for e in pair]
    for experiments, named in ((cut, True), ([e.replace(q_min=10) for e in cut], False)):
        warnings = wm.fit(experiments, "moments").warnings
        assert any("this mass is wrong" in warning for warning in warnings) == named

import numpy as np
import pytest
from common import paper_plan, toys_of
from scipy import stats

import wimpmass as wm
from wimpmass.inference.mass_test import p_value_of
from wimpmass.inference.scanning import invert
from wimpmass.methods.conditional import agreement, equations, workspace
from wimpmass.methods.conditional.kernels import p_value as label_calibration
from wimpmass.methods.conditional.kernels.deviate import deviate_and_route
from wimpmass.methods.conditional.kernels.resampling import DRAWS, resampled_tail, swapped_tail


def first_events(experiments, counts):
    return [e.replace(energies=e.energies[:n]) for e, n in zip(experiments, counts, strict=True)]


def table_of(cost, mass):
    """p, h and the own labels, without the padding."""
    test = cost.test_at(cost.nuisance_starts, with_table=True)
    deviate_and_route(test, float(mass), False)
    counts = test.pool.counts
    places = np.concatenate(
        [s + np.arange(n) for s, n in zip(test.pool.starts, counts, strict=False)]
    )
    p, h = np.ascontiguousarray(test.table[:, :, places])
    return equations.Labels(p, h, np.repeat(np.arange(len(counts)), counts))


def exact_p_value_and_route(cost, mass):
    test = cost.test_at(cost.nuisance_starts)
    deviate, route = deviate_and_route(test, float(mass), True)
    return p_value_of(deviate), label_calibration.ROUTES[route]


def tail(p, h, own, labellings, chances, fixed_counts):
    """P(|S| ≥ observed) over the given labellings."""
    events = np.arange(len(own))
    if fixed_counts:
        chances = chances * (np.sort(labellings, axis=1) == own).all(axis=1)
    extreme = np.abs(h[labellings, events].sum(axis=1)) >= abs(h[own, events].sum()) * (1 - 1e-10)
    return chances[extreme].sum() / chances.sum(), np.count_nonzero(chances)


def test_reference_fits(reference):
    experiments, expected = reference[0], reference[1]["conditional_gaussian"]
    cost = wm.ConditionalCost(experiments)
    for mass, chi2 in expected["chi2_at_mass"].items():
        assert cost(float(mass)) == pytest.approx(chi2, rel=1e-5)
        plain = equations.chi2(equations.labels(experiments, float(mass)))
        assert plain == pytest.approx(chi2, rel=1e-5)
    result = wm.fit(experiments, calibration="gaussian")
    assert result.mass == pytest.approx(expected["mass"], rel=1e-5)
    assert result.interval(1) == pytest.approx(expected["one_sigma"], rel=1e-5)
    assert result.interval(2) == pytest.approx(expected["two_sigma"], rel=1e-5)


@pytest.mark.parametrize("shape_only", [False, True])
def test_three_detectors_with_efficiencies_against_the_equations(trio, shape_only):
    efficiencies = [0.7, ([0, 10, 100], [0.2, 0.9, 0.6]), lambda q: 0.5 + 0.4 * (q > 12)]
    changed = [e.replace(efficiency=one) for e, one in zip(trio, efficiencies, strict=True)]
    cost = wm.ConditionalCost(changed, shape_only=shape_only)
    for mass in (3, 30, 60, 2000):
        table = equations.labels(changed, mass, shape_only=shape_only)
        assert cost(mass) == pytest.approx(equations.chi2(table), rel=1e-5)


@pytest.mark.parametrize("mass", [15, 40, 300])
def test_the_exact_p_value_against_brute_force(pair, trio, mass):
    for experiments in (first_events(pair, [7, 6]), first_events(trio, [3, 3, 3])):
        for shape_only in (False, True):
            table = equations.labels(experiments, mass, taper=0.05, shape_only=shape_only)
            expected = equations.exact_p_value(table, fixed_counts=shape_only)
            cost = wm.ConditionalCost(experiments, calibration="exact", shape_only=shape_only)
            assert exact_p_value_and_route(cost, mass)[0] == pytest.approx(expected, rel=1e-7)
        expected = equations.exact_p_value(equations.labels(experiments, mass, taper=0.05))
        assert wm.fit(experiments).p_value(mass) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("shape_only", [False, True])
@pytest.mark.parametrize("detectors", ["pair", "trio"])
def test_the_convolution_against_drawn_labels(request, detectors, shape_only):
    experiments = request.getfixturevalue(detectors)
    experiments = first_events(experiments, [20] * len(experiments))
    cost = wm.ConditionalCost(experiments, calibration="exact", shape_only=shape_only)
    p, h, own = table_of(cost, 70)
    uniforms = np.random.default_rng(1).random((400_000, len(own)))
    labellings = sum((uniforms > edge).astype(np.int8) for edge in np.cumsum(p, axis=0)[:-1])
    expected, draws = tail(p, h, own, labellings, np.ones(len(uniforms)), shape_only)
    found, route = exact_p_value_and_route(cost, 70)
    assert route == "convolution"
    assert abs(found - expected) < 4 * np.sqrt(expected * (1 - expected) / draws)


@pytest.mark.parametrize("shape_only", [False, True])
def test_resampling_against_brute_force(trio, shape_only):
    p, h, own = table_of(
        wm.ConditionalCost(first_events(trio, [3, 4, 3]), shape_only=shape_only), 40
    )
    observed = h[own, np.arange(len(own))].sum()
    found = [
        swapped_tail(p, h, own, observed, seed)
        if shape_only
        else resampled_tail(p, h, np.arange(len(own)), abs(observed), seed)
        for seed in range(30)
    ]
    error = np.std(found) / np.sqrt(30)
    assert 0 < error < 0.01
    assert np.mean(found) == pytest.approx(
        equations.exact_p_value(equations.Labels(p, h, own), fixed_counts=shape_only),
        abs=4 * error + 1 / DRAWS,
    )


def test_a_lumpy_distribution_is_resampled_reproducibly(pair):
    lopsided = first_events([pair[0], pair[1].replace(exposure=pair[1].exposure / 30)], [28, 2])
    found = [
        exact_p_value_and_route(wm.ConditionalCost(lopsided, calibration="exact", seed=seed), 30)
        for seed in (0, 0, 1)
    ]
    assert found[0][1] == "resampling"
    assert found[0] == found[1] != found[2]


def test_at_a_million_events_the_gaussian_limit_is_used_and_said():
    result = wm.fit(wm.simulate(paper_plan(events=5e5)))
    assert result.details["calibration_routes"] == ["gaussian limit"]
    assert any("Berry–Esseen" in warning for warning in result.warnings)
    assert result.interval(4)[0] < 50 < result.interval(4)[1] < 52


@pytest.mark.parametrize(
    ("halo", "events", "shape_only"),
    [("stream", 10, False), ("dark-disk", 60, False), ("shm", 40, True)],
)
def test_the_p_value_of_the_true_mass_is_uniform(halo, events, shape_only):
    toys = toys_of(paper_plan(200, events, halo=halo), 1500)
    chi2 = [
        wm.ConditionalCost(toy, calibration="exact", shape_only=shape_only)(200) for toy in toys
    ]
    # With few events the p-value is discrete, and may only err towards acceptance.
    side = "greater" if events < 50 else "two-sided"
    assert stats.kstest(stats.chi2.sf(chi2, 1), "uniform", alternative=side).pvalue > 1e-3


def test_shapes_alone_do_not_depend_on_exposures_or_couplings(pair):
    without = wm.fit([experiment.replace(exposure=None) for experiment in pair])
    wrong = wm.fit([pair[0].replace(exposure=1), pair[1]], shape_only=True, fn_fp=0.2)
    assert wrong.interval() == pytest.approx(without.interval(), rel=1e-6)
    assert (
        without.interval()[1] / without.interval()[0]
        > wm.fit(pair).interval()[1] / wm.fit(pair).interval()[0]
    )


def test_the_coupling_ratio_and_its_region(tmp_path):
    experiments = wm.simulate(paper_plan(events=5000, fn_fp=-0.5))
    result = wm.fit(experiments, fn_fp="free")
    ratio = result.parameters["fn_fp"]
    assert ratio["value"] == pytest.approx(-0.5, abs=0.03)
    assert len(ratio["intervals"][1]["accepted"]) == 2
    minuit = wm.ConditionalCost(experiments, fn_fp="free").minuit(50, [-0.4]).migrad()
    assert list(minuit.values) == pytest.approx([result.mass, ratio["value"]], rel=0.02)
    region = result.details["coupling_region"]
    row, column = np.unravel_index(region["deviate"].argmin(), region["deviate"].shape)
    assert region["mass"][column] == pytest.approx(result.mass, rel=0.02)
    assert any(low < region["fn_fp"][row] < high for low, high in ratio["intervals"][0]["accepted"])
    assert len(result.plot(tmp_path / "region.png").axes) == 4


def test_nuisance_parameters_rescale_a_detector_and_widen_the_interval(pair):
    silicon, germanium = pair
    uncertain = [
        silicon.replace(exposure_uncertainty=0.1),
        germanium.replace(energy_scale_uncertainty=0.05),
    ]
    shifted = [
        silicon.replace(exposure=1.1 * silicon.exposure),
        germanium.replace(energies=germanium.energies / 0.9, q_min=3 / 0.9, q_max=100 / 0.9),
    ]
    assert wm.ConditionalCost(uncertain)(40, 1.1, 0.9) == pytest.approx(
        wm.ConditionalCost(shifted)(40) + 1 + 4
    )
    result = wm.fit(uncertain)
    minuit = wm.ConditionalCost(uncertain).minuit(30).migrad().minos("mass")
    ends = minuit.values[0] + np.array([minuit.merrors[0].lower, minuit.merrors[0].upper])
    assert result.interval() == pytest.approx(ends, rel=3e-3)
    assert ends[0] < wm.fit(pair).interval()[0]
    assert any("approximate" in warning for warning in result.warnings)


def test_the_exact_calibration_is_advised_only_where_it_can_be_had(pair):
    few = first_events(pair, (8, 8))
    uncertain = [e.replace(exposure_uncertainty=0.1) for e in few]
    for data, advised in ((few, True), (uncertain, False)):
        warnings = wm.fit_conditional(data, calibration="gaussian").warnings
        (warning,) = (text for text in warnings if "may under-cover" in text)
        assert ('calibration="exact"' in warning) == advised


def test_detectors_that_agree_at_no_mass_give_an_empty_set(pair):
    result = wm.fit([pair[0].replace(exposure=100 * pair[0].exposure), pair[1]])
    assert result.interval(2) is None
    assert result.to_dict()["intervals"][1] == {
        "sigma": 2,
        "lower": None,
        "upper": None,
        "accepted": [],
    }
    assert any("No mass is accepted" in warning for warning in result.warnings)


def test_masses_at_which_windows_share_no_speeds_are_said_to_be_untestable(pair):
    result = wm.fit([pair[0].replace(q_min=12), pair[1].replace(q_max=14)], "conditional")
    assert result.p_value(1e4) == 1
    assert result.interval()[1] == np.inf
    assert len(result.accepted()) > 1
    assert any("cannot test masses" in warning for warning in result.warnings)
    with pytest.raises(wm.InputError, match="cannot test any mass"):
        wm.fit([pair[0].replace(q_min=20), pair[1].replace(q_max=5)], "conditional")


def test_the_goodness_of_fit_is_uniform_for_a_signal_and_sees_a_line(pair):
    toys = toys_of(paper_plan(50, 300), 300)
    p_values = [wm.fit(toy, calibration="gaussian").goodness_of_fit for toy in toys]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-3
    line = pair[1].replace(energies=[*pair[1].energies, *np.linspace(10, 11, 150)])
    assert wm.fit([pair[0], line]).goodness_of_fit < 1e-4


def test_the_overlaid_halos_follow_the_true_one():
    result = wm.fit(wm.simulate(paper_plan(events=2e5)), calibration="gaussian")
    halo = wm.make_halo("shifted-maxwellian")
    ratios = [(series.y / halo.eta(series.x))[2:15] for series in result.panels[1].series]
    np.testing.assert_allclose(ratios, np.mean(ratios), rtol=0.06)


def test_a_nuisance_parameter_has_its_fitted_error(pair):
    def error(**options):
        uncertain = [pair[0].replace(exposure_uncertainty=0.5), pair[1]]
        return wm.fit(uncertain, **options).parameters["exposure_Si28"]["error"]

    # A free mass uses up the one statistic. Held at a limit, it leaves S to measure the exposure.
    assert error() == pytest.approx(0.5, rel=0.02)
    assert error(mass_range=(45, 1000)) < 0.25


def scanned_in_full(result, sigma):
    """The accepted set from the test's own value at every mass of its scan."""
    masses = result.test.scanned_masses
    deviates = np.array([result.test.deviate(mass) for mass in masses])
    return invert(result.test.deviate, masses, deviates, sigma)


@pytest.mark.parametrize(("events", "toys"), [(4, 20), (15, 10), (60, 10), (1e5, 1)])
def test_screening_the_scan_changes_no_accepted_set(events, toys):
    for toy in toys_of(paper_plan(100, events), toys):
        if all(len(experiment.events) for experiment in toy):
            result = wm.fit(toy)
            for sigma in (0.5, 1, 1.6, 2, 3):
                found, expected = result.accepted(sigma), scanned_in_full(result, sigma)
                assert len(found) == len(expected)
                if events > 50:  # a ragged p-value may cross several times within one cell
                    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("shape_only", [False, True])
def test_the_goodness_of_fit_does_not_depend_on_how_events_are_split(trio, shape_only, monkeypatch):
    whole = wm.fit(trio, calibration="gaussian", shape_only=shape_only)
    monkeypatch.setattr(agreement, "_CHUNK", 16)
    split = wm.fit(trio, calibration="gaussian", shape_only=shape_only)
    assert (split.chi2, split.details) == (pytest.approx(whole.chi2), whole.details)


def test_an_exact_test_without_a_table_makes_its_own(pair, monkeypatch):
    expected = wm.fit(pair).interval(2)
    monkeypatch.setattr(workspace, "_MOSTLY_GAUSSIAN", 0)
    assert wm.fit(pair).interval(2) == expected

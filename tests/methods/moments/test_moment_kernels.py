import numpy as np
import pytest
from common import paper_plan, toys_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import wimpmass as wm
from wimpmass.methods.moments import equations
from wimpmass.methods.moments.fit import start_matching
from wimpmass.methods.moments.kernels.chi2 import bin_slope
from wimpmass.methods.moments.kernels.windows import CONSISTENT, fit_windows, use_windows
from wimpmass.physics.curves import Curve


def assert_statistics_match(cost, rtol=1e-7, **options):
    for found, experiment in zip(cost.statistics.values(), cost.experiments, strict=True):
        (values, covariance), first_bin = equations.statistics(experiment, **options)
        np.testing.assert_allclose(found["values"], values, rtol=rtol)
        np.testing.assert_allclose(found["covariance"], covariance, rtol=rtol)
        assert found["first_bin_slope"] == pytest.approx(first_bin.slope, rel=rtol)


def test_reference_sums_and_covariances(reference):
    experiments, expected = reference
    for name, found in wm.MomentCost(experiments, error_on_error=False).statistics.items():
        wanted = expected["experiments"][name]
        assert found["events"] == wanted["events"]
        assert found["first_bin_slope"] == pytest.approx(wanted["k1"], rel=1e-5)
        np.testing.assert_allclose(found["values"], wanted["I0_I1_I2_r"], rtol=1e-5)
        np.testing.assert_allclose(found["covariance"], wanted["covariance"], rtol=1e-5)


def test_the_equations_give_the_reference_values(reference):
    experiments, expected = reference
    for experiment in experiments:
        wanted = expected["experiments"][experiment.name]
        measured, first_bin = equations.statistics(experiment, error_on_error=False)
        assert first_bin.slope == pytest.approx(wanted["k1"], rel=1e-5)
        np.testing.assert_allclose(measured.values, wanted["I0_I1_I2_r"], rtol=1e-5)
        np.testing.assert_allclose(measured.covariance, wanted["covariance"], rtol=1e-5)


@pytest.mark.parametrize("n_max", [2, 3, 7])
@pytest.mark.parametrize("covariance", ["per-event", "analytic"])
def test_any_order_against_the_equations(pair, n_max, covariance):
    cost = wm.MomentCost(pair, n_max=n_max, covariance=covariance, first_bin=7)
    assert_statistics_match(cost, n_max=n_max, analytic=covariance == "analytic", first_bin=7)


def turn_on(energy):
    return 0.9 - 0.8 * np.exp(-energy / 6)


@pytest.mark.parametrize("efficiency", [turn_on, ([0, 5, 20, 100], [0.1, 0.6, 0.9, 0.7])])
def test_an_efficiency_weights_the_events(pair, efficiency):
    changed = [experiment.replace(efficiency=efficiency) for experiment in pair]
    assert_statistics_match(wm.MomentCost(changed), rtol=1e-5)


def test_a_window_past_the_form_factors_zeros_needs_several_polynomials():
    experiments = wm.simulate(
        paper_plan(2000, 3000).replace(
            experiments=[
                wm.Experiment(target, q_min=1, q_max=np.inf, form_factor="woods-saxon")
                for target in ("Ar40", "Xe136")
            ]
        )
    )
    cost = wm.MomentCost(experiments)
    assert cost.detectors.records["pieces"].max() > 1
    assert_statistics_match(cost, rtol=1e-5)


def test_a_users_form_factor_with_corners_enters_as_data(pair):
    table = np.linspace(0, 100, 400)
    curves = [
        Curve(table, wm.form_factor_squared(e.target, table, form_factor=e.form_factor) ** 0.5)
        for e in pair
    ]
    tabulated = [e.replace(form_factor=curve) for e, curve in zip(pair, curves, strict=True)]
    assert wm.MomentCost(tabulated)(40) == pytest.approx(wm.MomentCost(pair)(40), rel=1e-3)
    with pytest.raises(wm.InputError, match="jumps"):
        wm.MomentCost([e.replace(form_factor=lambda q: 1 - 0.5 * (q > 33.3)) for e in pair])


@given(st.floats(-40, 40) | st.floats(-1e-3, 1e-3))
def test_the_slope_inverts_the_mean_of_an_exponential(slope):
    def mean(power, about=0.0):
        area = [
            integrate.quad(lambda q, n=n: (q - about) ** n * np.exp(slope * q - abs(slope)), -1, 1)[
                0
            ]
            for n in (power, 0)
        ]
        return area[0] / area[1]

    found, variance = bin_slope(mean(1), 2.0)
    assert found == pytest.approx(slope, rel=1e-6, abs=1e-9)
    assert variance == pytest.approx(mean(2, mean(1)), rel=1e-6)


@given(st.floats(3, 20), st.floats(12, 70))
def test_prefix_sums_equal_direct_sums_for_any_window(pair, low, width):
    # An event of enormous weight below the window must not spoil the differences.
    spoilt = [e.replace(energies=[1e-13, *e.energies], q_min=0) for e in pair]
    matching = start_matching(wm.MomentCost(spoilt), CONSISTENT)
    matching.moments.windows[:] = low, low + width
    assert use_windows(matching.detectors, matching.events, matching.moments)
    direct = wm.MomentCost([e.replace(q_min=low, q_max=low + width) for e in pair]).moments
    np.testing.assert_allclose(matching.moments.statistics, direct.statistics, rtol=1e-8)
    np.testing.assert_allclose(matching.moments.covariance, direct.covariance, rtol=1e-7)


def test_the_covariance_describes_the_scatter_of_toys():
    found = [
        wm.MomentCost(toy, error_on_error=False).statistics["Ge76"]
        for toy in toys_of(paper_plan(30, 1000, q_min=3), 1500)
    ]
    scatter = np.cov([one["values"] for one in found], rowvar=False)
    predicted = np.mean([one["covariance"] for one in found], axis=0)
    scale = np.sqrt(np.outer(np.diag(predicted), np.diag(predicted)))
    assert np.abs((scatter - predicted) / scale).max() < 4 * np.sqrt(2 / 1500)


@given(st.lists(st.tuples(st.sampled_from([3, 3.01, 9]), st.floats(10, 100)), max_size=6))
def test_a_fit_does_not_depend_on_the_windows_tried_before(pair, windows):
    cost = wm.MomentCost(pair)
    reused = start_matching(cost, CONSISTENT)
    for window in windows:
        fresh = start_matching(cost, CONSISTENT)
        reused.moments.windows[0] = fresh.moments.windows[0] = window
        np.testing.assert_array_equal(fit_windows(reused), fit_windows(fresh))

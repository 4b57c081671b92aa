"""The bound on the WIMPs' speed."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

import wimpmass as wm
from wimpmass.inference.scanning import MASS_RANGE
from wimpmass.inference.speed_bound import SpeedBound
from wimpmass.inference.toy_batch import FIELDS, Toys
from wimpmass.studies.simulation import Scenario

SPEED, LIGHT = 800.0, 299_792.458
ELASTIC = wm.SpinIndependent()
AT_THE_BOUND = {"name": "stream", "speed": SPEED, "v0": 0, "fraction": 1}


def allowed(*experiments, interaction=ELASTIC):
    return SpeedBound(experiments, interaction, SPEED, MASS_RANGE).observed()


def nuclear_mass(target):
    return wm.parse_target(target).nucleus.mass


def least_mass(target, energy):
    """From v = (1 + m_N/m) √(Q / 2 m_N)."""
    nucleus = nuclear_mass(target)
    return nucleus / (SPEED / LIGHT / math.sqrt(energy * 1e-6 / (2 * nucleus)) - 1)


def germanium(energies, **settings):
    return wm.Experiment("Ge76", energies, **{"q_min": 2, "q_max": 50} | settings)


@pytest.fixture(scope="module")
def light_plan():
    """Few events of a light WIMP, whose intervals are open below."""
    detectors = [wm.Experiment(t, q_min=1, q_max=40) for t in ("Si28", "Ge76")]
    return wm.StudyPlan(detectors, mass=6, expected_events=60, seed=2, toys=24)


@pytest.fixture(scope="module")
def light(light_plan):
    return wm.simulate(light_plan)


@pytest.mark.parametrize("energy", [2.01, 3.3, 17.0, 49.0])
def test_the_hardest_event_of_a_clean_detector_sets_the_least_mass(energy):
    low, high = allowed(germanium([2.005, energy]))
    assert 0.995 < low / least_mass("Ge76", energy) <= 1
    assert high == math.inf


def test_bins_count_from_the_lower_edge_of_the_last_filled_one():
    bins = wm.Bins(np.arange(2, 12.0, 0.5), [9, 4, 0, 1] + 15 * [0])
    assert 0.99 < allowed(wm.Experiment("Ge76", bins))[0] / least_mass("Ge76", 3.5) <= 1


def test_a_compound_goes_by_its_lightest_nucleus_and_quenching_by_the_recoil():
    compound = wm.Experiment("CaWO4", [3.0], q_min=1, q_max=50)
    assert allowed(compound)[0] == pytest.approx(least_mass("O16", 3), rel=0.005)
    quenched = germanium([5.0], quenching=0.25)
    assert allowed(quenched)[0] == pytest.approx(least_mass("Ge76", 20), rel=0.005)


def test_a_response_matrix_counts_by_the_softest_recoil_that_reaches_the_event():
    # Each keV of recoil is measured in one of two bins, so 105 PE comes from 9 keV or more.
    chances = (np.eye(30) + np.eye(30, k=1)) / 2
    matrix = wm.ResponseMatrix(np.arange(31.0), 10 * np.arange(31.0), chances, unit="PE")
    detector = wm.Experiment("Ge76", [105.0], q_min=20, q_max=250, response=matrix)
    assert 0.97 < allowed(detector)[0] / least_mass("Ge76", 9) <= 1


@pytest.mark.parametrize(("splitting", "events"), [(60, [9.0, 30.0]), (-150, [14.0, 30.0])])
def test_with_a_splitting_the_soft_events_count_too(splitting, events):
    nucleus, energies = nuclear_mass("Ge76"), np.array(events) * 1e-6

    def excess(mass):
        reduced = mass * nucleus / (mass + nucleus)
        speeds = abs(nucleus * energies / reduced + splitting * 1e-6) / np.sqrt(
            2 * nucleus * energies
        )
        return LIGHT * speeds.max() - SPEED

    masses = np.geomspace(*MASS_RANGE, 4000)
    exact = masses[[excess(mass) <= 0 for mass in masses]][[0, -1]]
    low, high = allowed(germanium(events), interaction=wm.SpinIndependent(splitting=splitting))
    assert 0.96 < low / exact[0] < 1.001
    assert high == math.inf if splitting > 0 else 0.999 < high / exact[1] < 1.05
    free = allowed(germanium(events), interaction=wm.SpinIndependent(splitting="free"))
    assert 0 < free[0] < low


def test_an_excess_over_a_known_background_must_reach_four_sigma():
    def limit(count):
        bins = wm.Bins([2, 10, 20], [50, count])
        return allowed(wm.Experiment("Ge76", bins, background=wm.Background(18)))[0]

    first = next(n for n in range(10, 40) if limit(n) > 0.9 * least_mass("Ge76", 10))
    assert stats.poisson.sf(first - 1, 10) < stats.norm.sf(4) < stats.poisson.sf(first - 3, 10)


def test_smearing_and_the_energy_scale_weaken_the_limit():
    sharp = allowed(germanium([10.0]))[0]
    scaled = allowed(germanium([10.0], energy_scale_uncertainty=0.04))[0]
    assert scaled == pytest.approx(least_mass("Ge76", 10 / 1.14), rel=0.005)
    smeared = allowed(germanium([10.0], resolution=0.5))[0]
    recoil = optimize.brentq(lambda energy: least_mass("Ge76", energy) - smeared, 1, 10)
    assert smeared < sharp
    assert 5 < (10 - recoil) / 0.5 < 6.5


def test_a_stream_at_the_bound_is_not_ruled_out_in_real_detectors(messy):
    plan = wm.StudyPlan(messy, mass=12, cross_section=2e-45, halo=AT_THE_BOUND)
    scenario = Scenario(plan, 12)
    draws = scenario.source().for_toys(0, range(300))
    bound = SpeedBound(scenario.detectors, ELASTIC, SPEED, MASS_RANGE)
    lows = bound.of_toys(Toys(draws, np.arange(2), 12.0), 300)[:, 0]
    assert lows.max() < 12
    assert np.median(lows) > 9


@pytest.mark.parametrize("method", ["conditional", "moments", "score", "likelihood"])
def test_the_bound_closes_the_lower_end_and_says_so(light, method, tmp_path):
    free, bounded = wm.fit(light, method), wm.fit(light, method, max_speed=SPEED)
    least = max(least_mass(e.target.name, e.events[-1]) for e in light)
    assert free.interval(2)[0] < 0.8 * least
    assert bounded.interval(2) == (pytest.approx(least, rel=0.005), free.interval(2)[1])
    assert "max_speed" not in free.settings
    wm.save_results(bounded, tmp_path / "fit.json")
    (loaded,) = wm.load_results(tmp_path / "fit.json")
    assert loaded.settings["max_speed"] == SPEED
    assert {"sigma": 2, "end": "lower"} in loaded.details["speed_bound"]["sets"]
    assert "≤ 800 km/s" in repr(loaded)
    assert any("lower 2σ end" in warning for warning in loaded.warnings)
    assert loaded.p_value(0.98 * least) < 1e-15
    assert bounded.p_value(7) == free.p_value(7)


@pytest.mark.parametrize(
    "cost", [wm.ConditionalCost, wm.MomentCost, wm.ScoreCost, wm.LikelihoodCost]
)
def test_a_cost_limits_its_mass(light, cost):
    least = allowed(*light)[0]
    assert cost(light, max_speed=SPEED).minuit().limits["mass"] == (least, MASS_RANGE[1])
    assert cost(light, max_speed=SPEED, log=True).minuit().limits[0][0] == np.log(least)


def test_an_estimate_that_is_ruled_out_moves_and_worsens_the_fit(pair):
    free, bounded = wm.fit(pair, "score"), wm.fit(pair, "score", max_speed=520)
    assert bounded.mass == bounded.details["speed_bound"]["allowed"][0] > free.mass
    assert bounded.chi2 == pytest.approx(free.chi2 + free.test.deviate(bounded.mass) ** 2)
    assert bounded.advice != "quote this"
    assert any("add the Earth's" in warning for warning in bounded.warnings)


@pytest.mark.parametrize(
    ("speed", "message"), [(150, "At no mass"), (8e5, "in km/s"), ("fast", "must be a number")]
)
def test_a_bound_that_cannot_hold_is_refused(pair, speed, message):
    with pytest.raises(wm.InputError, match=message):
        wm.fit(pair, max_speed=speed)


@pytest.mark.parametrize("method", ["conditional", "moments", "score"])
def test_a_compiled_study_equals_single_fits(light_plan, method):
    plan = light_plan.replace(methods=method, max_speed=700)
    study = wm.study(plan, workers=1)
    assert any("true halo breaks" in warning for warning in study.warnings)
    for toy, record in enumerate(study.rows[0].records[:12]):
        result = wm.fit(wm.simulate(plan, toy=toy), method, max_speed=700)
        ends = [end for s in (1, 2) for end in result.interval(s) or (np.nan, np.nan)]
        np.testing.assert_allclose(record[:5], [result.mass, *ends], rtol=5e-3)
        truth = record[FIELDS.index("true_deviate")]
        assert truth == pytest.approx(result.test.deviate(6), abs=1e-3, nan_ok=True)


def test_a_forecast_gives_the_median_of_the_bounded_toys(light_plan):
    plan = light_plan.replace(max_speed=SPEED, toys=400)
    study, forecast = wm.study(plan, workers=1), wm.forecast(plan)
    assert not any("breaks" in warning for warning in study.warnings)
    median = study.rows[0].summary["median_lower_2sigma"]
    assert forecast.rows[0].lower_2sigma == pytest.approx(median, rel=0.03)
    assert wm.forecast(light_plan).rows[0].lower_2sigma < 0.5 * median


def test_a_reconstruction_takes_the_bound(light, pair):
    assert "≤ 800 km/s" in repr(wm.reconstruct(light, max_speed=SPEED))
    found = wm.reconstruct(pair, mass=10, max_speed=SPEED)
    assert any("faster than max_speed" in warning for warning in found.warnings)


def test_a_forecast_leaves_alone_a_spectrum_that_fills_the_window():
    detectors = [wm.Experiment(t, q_min=3, q_max=100) for t in ("Si28", "Ge76")]
    plan = wm.StudyPlan(detectors, mass=40, expected_events=8000)
    assert wm.forecast(plan, max_speed=SPEED).rows == wm.forecast(plan).rows


@pytest.mark.parametrize("mass", [20, 200, 2000])
def test_a_forecast_of_a_stream_at_the_bound_allows_its_mass(mass):
    detectors = [wm.Experiment(t, q_min=3, q_max=400) for t in ("He4", "F19")]
    plan = wm.StudyPlan(detectors, mass=mass, expected_events=1e5, halo=AT_THE_BOUND)
    assert 0.85 * mass < wm.forecast(plan, max_speed=SPEED).rows[0].lower <= mass


def test_a_forecast_accepts_no_mass_where_the_bounded_toys_accept_none(light_plan):
    plan = light_plan.replace(mass=15, expected_events=800, max_speed=500)
    assert wm.study(plan, workers=1).rows[0].summary["empty"] == plan.toys
    row = wm.forecast(plan).rows[0]
    assert np.isnan([row.lower, row.upper, row.lower_2sigma, row.upper_2sigma]).all()
    assert row.precision == math.inf

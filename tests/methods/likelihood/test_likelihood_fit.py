"""Whole fits: what they recover, their intervals, and what they warn of."""

import json
import pickle

import numpy as np
import pytest
from likelihood_coverage import smeared_up
from likelihood_setups import (
    CROSS_SECTION,
    SETUPS,
    silicon_germanium,
    three_targets,
    toys,
    with_signal,
    xenon_tungstate,
)
from likelihood_twin import twin_checked

import wimpmass as wm
from wimpmass.methods.likelihood import (
    LikelihoodCost,
    expected_deviance,
    fit_fixed_halo,
    fit_likelihood,
)
from wimpmass.methods.likelihood.calibration import toy_rises
from wimpmass.physics.scattering import Wimp


@pytest.fixture(scope="module")
def benchmark():
    return next(toys(three_targets()))


def warned(result, words):
    return any(words in warning for warning in result.warnings)


def test_the_intervals_equal_the_twins(benchmark):
    result = fit_likelihood(benchmark)
    assert [*result.interval(1), *result.interval(2)] == pytest.approx(
        twin_checked(benchmark), rel=3e-3
    )
    assert result.warnings == []


@pytest.mark.parametrize("setup", SETUPS)
def test_a_finer_grid_leaves_the_mass_in_place(setup):
    data = next(toys(SETUPS[setup]()))
    assert fit_likelihood(data).mass == pytest.approx(
        fit_likelihood(data, refinement=4).mass, rel=1e-3
    )


@pytest.mark.parametrize(("mass", "halo"), [(8, "shm"), (30, "stream"), (50, "dark-disk")])
def test_a_large_sample_over_a_free_background_gives_the_truth(mass, halo):
    data = next(toys(silicon_germanium(mass, halo, events=3000), mass=mass, halo=halo))
    result = fit_likelihood(
        [e.replace(background=wm.Background(1, uncertainty="free")) for e in data]
    )
    lower, upper = result.interval(3)
    assert 0.4 * mass < lower < mass < upper < 2 * mass
    for fitted in result.parameters.values():
        assert 600**0.5 < fitted["error"] < 150
        assert fitted["value"] == pytest.approx(600, abs=4 * fitted["error"])


@pytest.mark.parametrize(("mass", "q_min"), [(3, 0.1), (10, 0.1), (300, 5)])
def test_the_steps_suit_every_nucleus_of_a_compound(mass, q_min):
    detectors = xenon_tungstate(mass, events=300, q_min=q_min)
    deviance = expected_deviance(
        detectors, Wimp(mass=mass, halo="shm", cross_section=CROSS_SECTION)
    )
    assert deviance(mass) < 0.1
    assert warned(fit_likelihood(next(toys(detectors, mass=mass))), "compound target")


def test_a_sharp_stream_gets_more_steps():
    halo = {"name": "stream", "v0": 5, "fraction": 0.6}
    data = next(toys(three_targets(halo=halo, events=4000), halo=halo))
    usual, result = fit_likelihood(data, steps=LikelihoodCost(data).steps), fit_likelihood(data)
    assert usual.goodness_of_fit < 0.01 < result.goodness_of_fit
    assert warned(result, "could not follow the spectra")
    assert result.p_value(50) > 0.01


def test_the_intervals_cover_and_match_the_expected_profile():
    detectors = three_targets()
    results = [fit_likelihood(data) for data in toys(detectors, count=150, seed=5)]
    ends = np.array([result.interval(1) for result in results])
    assert np.mean((ends[:, 0] < 50) & (ends[:, 1] > 50)) == pytest.approx(0.68, abs=0.11)
    assert np.median([result.goodness_of_fit for result in results]) == pytest.approx(0.5, abs=0.15)
    deviance = expected_deviance(detectors, Wimp(mass=50, halo="shm", cross_section=CROSS_SECTION))
    assert deviance(50) < 0.02
    assert [deviance(end) ** 0.5 for end in np.median(ends, axis=0)] == pytest.approx(
        [1, 1], abs=0.3
    )


def test_the_expected_profile_grows_with_exposure_and_falls_with_uncertainty():
    def rise(detectors, **options):
        wimp = {"mass": 50, "halo": "shm", "cross_section": CROSS_SECTION}
        return expected_deviance(detectors, Wimp(**wimp), steps=8, **options)(35)

    detectors = three_targets()
    assert rise(three_targets(events=640)) == pytest.approx(2 * rise(detectors), rel=0.1)
    uncertain = [e.replace(exposure_uncertainty=0.2) for e in detectors]
    assert rise(detectors, shape_only=True) < rise(uncertain) < 0.9 * rise(detectors)
    assert (
        expected_deviance(detectors, Wimp(mass=1, halo="shm", cross_section=CROSS_SECTION))(50) == 0
    )
    with pytest.raises(wm.InputError, match="exposure"):
        rise([e.replace(exposure=None) for e in detectors])


def test_the_expected_profile_has_its_minimum_at_the_truth_with_many_steps():
    wimp = {"mass": 50, "halo": "shm", "cross_section": CROSS_SECTION}
    assert expected_deviance(three_targets(), Wimp(**wimp), steps=24)(50) < 0.02


@pytest.mark.parametrize(
    "top", [{"q_max": 20}, {"q_max": 100, "efficiency": [[3, 1], [20, 1], [20.1, 0], [100, 0]]}]
)
def test_a_spectrum_that_is_cut_off_high_above_zero_gives_the_truth(top):
    detectors = [wm.Experiment(target, q_min=3, **top) for target in ("Xe", "Ar")]
    detectors = [with_signal(detector, 1500, 50, "shm") for detector in detectors]
    deviance = expected_deviance(detectors, Wimp(mass=50, halo="shm", cross_section=CROSS_SECTION))
    assert deviance(50) < 0.02


def test_the_step_beyond_the_events_is_not_called_too_fast():
    for data in toys(silicon_germanium(100), mass=100, count=10):
        assert not warned(fit_likelihood(data), "faster than")


def test_toys_of_the_fitted_halo_follow_wilks_with_their_own_constraints():
    background = wm.Background(100, uncertainty=30)
    planned = [
        e.replace(resolution=None, background=background) for e in silicon_germanium(events=600)
    ]

    def make_cost(experiments, **options):
        return LikelihoodCost(experiments, profile_backgrounds=True, **options)

    rises = toy_rises(make_cost(next(toys(planned))), make_cost, 50.0, 120, seed=1)
    assert rises.mean() == pytest.approx(1, abs=0.4)


def test_calibration_by_toys_is_seeded_and_sets_the_levels(benchmark):
    options = {"calibration": "toys", "calibration_toys": 50}
    result, gaussian = fit_likelihood(benchmark, **options, seed=1), fit_likelihood(benchmark)
    assert result.mass == gaussian.mass
    assert result.interval(1) == fit_likelihood(benchmark, **options, seed=1).interval(1)
    assert result.interval(1) != fit_likelihood(benchmark, **options, seed=2).interval(1)
    levels = result.details["calibration"]
    assert levels["failed"] == [0] * 5
    assert warned(result, "those of other masses are extrapolated")
    for mass, rise in zip(levels["masses"], levels["rise_1sigma"], strict=True):
        assert (abs(result.test.deviate(mass)) < 1) == (gaussian.test.deviate(mass) ** 2 < rise)
    assert result.p_value(result.interval(1)[0]) == pytest.approx(0.3173, abs=1e-3)


def test_a_free_coupling_ratio_is_found():
    detectors = [wm.Experiment(t, q_min=3, q_max=80) for t in ("Si28", "Ge76", "Xe131")]
    data = wm.simulate(detectors, mass=40, fn_fp=-0.6, expected_events=[2000, 2000, 2000], seed=1)
    result = fit_likelihood(data, fn_fp="free")
    assert result.parameters["fn_fp"]["value"] == pytest.approx(-0.6, abs=0.03)
    assert result.p_value(40) > 0.003
    assert warned(fit_likelihood(data), "The fit is poor")


def test_order_changes_nothing_and_results_can_be_kept(benchmark):
    result = fit_likelihood(benchmark)
    other = fit_likelihood([e.replace(energies=e.energies[::-1]) for e in benchmark[::-1]])
    assert other.to_dict() == result.to_dict()
    assert pickle.loads(pickle.dumps(result)).interval(cl=0.9) == result.interval(cl=0.9)
    stored = wm.Result.from_dict(json.loads(json.dumps(result.to_dict(), allow_nan=False)))
    assert stored.interval(2) == result.interval(2)


def test_an_assumed_halo_narrows_the_interval_and_misleads_when_wrong():
    planned = [e.replace(resolution=None) for e in silicon_germanium(halo="dark-disk", events=2000)]
    data = next(toys(planned, halo="dark-disk"))
    free, right = fit_likelihood(data), fit_fixed_halo(data, halo="dark-disk")
    assert np.ptp(right.interval(1)) < 0.7 * np.ptp(free.interval(1))
    assert min(free.p_value(50), right.p_value(50)) > 0.01
    assert right.details["cross_section"] == pytest.approx(CROSS_SECTION, rel=0.1, abs=0)
    wrong = fit_fixed_halo(data, halo={"name": "shm", "v0": 170})
    assert wrong.p_value(50) < 1e-3
    assert warned(wrong, "assumes the halo")


def test_a_signal_smeared_up_from_below_the_threshold_is_unbiased():
    wimp, detectors = Wimp(mass=6, cross_section=CROSS_SECTION), smeared_up()
    coarse = expected_deviance(detectors, wimp, steps=8)  # as many as without a resolution
    assert expected_deviance(detectors, wimp)(6) < min(0.02, coarse(6) / 5)


def test_a_large_free_background_points_to_the_score_method():
    def advised(count, uncertainty):
        background = wm.Background(count, uncertainty=uncertainty)
        planned = [e.replace(background=background, resolution=None) for e in silicon_germanium()]
        return warned(fit_likelihood(next(toys(planned))), 'method="score"')

    assert advised(1000, "free")
    assert not advised(1000, 10)
    assert not advised(40, "free")


def test_warnings_name_what_is_wrong(benchmark):
    *rest, xenon = benchmark
    assert warned(fit_likelihood([xenon.replace(exposure=None), *rest]), "shapes of the spectra")
    blind = xenon.replace(efficiency=lambda energy: 1.0 * (energy > 8))
    assert warned(fit_likelihood([blind, *rest]), "Xe131: the model cannot explain")
    assert warned(fit_likelihood(benchmark, mass_range=(1, 5)), "limit of the search")
    assert warned(fit_likelihood(benchmark, mass_range=(1, 5)), "beyond any Galactic halo")
    strained = xenon.replace(exposure=xenon.exposure * 20, exposure_uncertainty=0.1)
    assert warned(fit_likelihood([strained, *rest]), "moves exposure_Xe131")
    quiet = [e.replace(exposure=1e-3) for e in silicon_germanium()]
    assert warned(fit_likelihood(next(toys(quiet))), "With so little signal")


@pytest.mark.parametrize("energies", [[10.0], [10.0, 10.0, 10.0], [0.0, 40.0]])
@pytest.mark.parametrize("resolution", [None, 0.5])
def test_next_to_no_events_give_an_open_interval(energies, resolution):
    settings = {"q_min": 0, "q_max": np.inf, "exposure": 1.0, "resolution": resolution}
    data = [wm.Experiment("Ge76", energies, **settings), wm.Experiment("Si28", **settings)]
    result = fit_likelihood(data)
    assert result.interval(2)[1] == np.inf
    assert warned(result, "Gaussian levels are rough")

"""The streams method, and the choice between it and the score."""

import json
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit import Minuit
from scipy import stats

import wimpmass as wm
from wimpmass.inference import stream_fits
from wimpmass.io.config.example import write_real
from wimpmass.methods.streams import equations
from wimpmass.methods.streams.kernels import Source, toy_tensions
from wimpmass.methods.streams.tension import Tension, own_matrices

FAST = {"calibration_toys": 99}


def silicon(events=(), background=0.7, exposure=130, **settings):
    settings |= {"q_min": 7, "q_max": 100, "resolution": 0.33, "exposure": exposure}
    return wm.Experiment("Si", events, background=wm.Background(background), **settings)


def xenon(events=(), q_min=6, exposure=1e6, background=3, **settings):
    settings |= {"q_min": q_min, "q_max": 30, "exposure": exposure}
    return wm.Experiment("Xe", events, background=wm.Background(background), **settings)


def pair(targets=("Si", "Ge"), q_min=3, q_max=100, background=2, resolution=1, **settings):
    settings |= {"q_min": q_min, "q_max": q_max, "resolution": resolution}
    return [wm.Experiment(t, background=wm.Background(background), **settings) for t in targets]


EXCESS = np.linspace(7.1, 12, 28)


@pytest.fixture(scope="module")
def searches(tmp_path_factory):
    return wm.load_analysis(write_real(tmp_path_factory.mktemp("real"))[0]).experiments


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([4, 40, 400]), st.floats(5, 200))
def test_the_tension_equals_its_plain_twin(seed, events, mass):
    fits = wm.StreamsCost(wm.simulate(pair(), mass=40, expected_events=events, seed=seed)).fits
    own, position = own_matrices(fits.streams), fits.streams.position_of(mass)
    problem, fit = fits.problem(position, 0.0), fits.fit(position, 0.0)
    plain = equations.tension(problem.matrix[0], own[:, 0], fit.backgrounds, problem.counts)
    assert Tension(fits, own, 50, 0).value(position, 0.0) == pytest.approx(plain, abs=0.02)


def test_the_kernels_toys_are_distributed_like_numpys():
    fits = wm.StreamsCost(wm.simulate(pair(), mass=40, expected_events=30, seed=1)).fits
    own, position = own_matrices(fits.streams), fits.streams.position_of(40)
    tension = Tension(fits, own, 50, 0)
    problem, fit = fits.problem(position, 0.0), fits.fit(position, 0.0)
    source = Source(fit.signal + fit.backgrounds, fit.shifts)
    compiled = toy_tensions(problem, fit.strengths, tension.own, source, 3, 2000, -math.inf, 2000)
    plain = []
    for counts in np.random.default_rng(1).poisson(source.expected, (400, len(source.expected))):
        toy = stream_fits.StreamFits(fits.streams, fits.streams.model.binned.cell_counts())
        toy.counts = counts.astype(float)
        plain.append(Tension(toy, own, 50, 0).value(position, 0.0))
    assert stats.ks_2samp(compiled, plain).pvalue > 0.01
    # Fits that are skipped, and the early stop, change no toy's side of the level.
    level = np.quantile(compiled, 0.9)
    short = toy_tensions(problem, fit.strengths, tension.own, source, 3, 2000, level, 50)
    assert np.array_equal(short >= level, compiled[: len(short)] >= level)
    assert (short >= level).sum() == 50


@pytest.mark.parametrize("seen", [3, 6])
def test_a_wimp_that_nothing_can_see_leaves_a_poisson_tail(seen):
    """With one bin each and no signal, the tension grows with the count above its background."""
    counted = wm.Experiment(
        "Si", wm.Bins([7, 100], [seen]), exposure=1, background=wm.Background(1)
    )
    empty = wm.Experiment("Xe", wm.Bins([6, 30], [0]), exposure=1)
    fits = wm.StreamsCost([counted, empty], max_speed=800).fits
    tension = Tension(fits, own_matrices(fits.streams), 50_000, 0)
    assert tension.p_value(fits.streams.position_of(0.5), 0.0) == pytest.approx(
        stats.poisson.sf(seen - 1, 1), rel=0.1, abs=2e-4
    )


def test_the_real_searches_agree_in_kind_with_the_literature(searches):
    """Strong tension for equal couplings (arXiv:1311.4247), and none at −0.7 without LUX 2016."""
    every = wm.fit(searches, max_speed=800)
    assert (every.method, every.verdict) == ("streams", "detectors in conflict")
    assert every.interval(2) is None
    assert every.compatibility < 0.01
    assert every.significances["CDMS-II-Si"] > 2.5 > every.significances["SuperCDMS-2014"]
    two = wm.fit(searches[:2], fn_fp=-0.7, max_speed=800)
    assert two.compatibility > 0.3
    assert 4 < two.interval(1)[0] < 7 < two.interval(1)[1] < 15
    assert two.p_value(1.15) < 0.01  # it reaches no threshold


def test_a_seed_fixes_the_result_whatever_the_order(searches):
    def fitted(detectors, seed):
        return wm.fit_streams(detectors, fn_fp=-0.7, seed=seed, **FAST)

    first = fitted(searches, 1)
    assert first.to_dict() == fitted(searches[::-1], 1).to_dict()
    assert not np.array_equal(first.profile[1][:5], fitted(searches, 2).profile[1][:5])
    stored = json.loads(json.dumps(first.to_dict()))
    again = wm.Result.from_dict(stored)
    assert again.to_dict() == stored
    assert (again.compatibility, again.significances) == (first.compatibility, first.significances)


def test_an_excess_that_a_null_result_contradicts_is_a_conflict():
    result = wm.fit([silicon(EXCESS), xenon([8, 15, 24], q_min=1)], **FAST)
    assert result.verdict == "detectors in conflict"
    assert result.significances["Si"] > 5
    assert result.significance > 5
    assert result.significances["Xe"] < 1


def test_masses_that_need_fast_wimps_are_named():
    data = [silicon(EXCESS), xenon([8, 15, 24], q_min=3, exposure=1e4)]
    for method in ("streams", "score"):
        result = wm.fit(data, method)
        assert any("faster than 800 km/s" in warning for warning in result.warnings)
    ordinary = wm.fit(wm.simulate(pair(), mass=40, expected_events=1000))
    assert not any("800 km/s" in warning for warning in ordinary.warnings)


def test_a_blind_detector_gives_an_upper_limit():
    planned = [silicon(exposure=3000), xenon(q_min=8, exposure=1e5)]
    result = wm.fit(wm.simulate(planned, mass=8.6, cross_section=5e-42), **FAST)
    assert (result.method, result.verdict) == ("streams", "upper limit")
    assert 8.6 < result.interval(2)[1] < 30
    assert "score" in result.details["choice"]


def test_an_unknown_background_only_bounds_the_signal(tmp_path):
    hint = silicon(EXCESS)
    crowded = xenon(np.geomspace(6, 30, 20_000), exposure=1e3, background="unknown")
    bare = crowded.replace(energies=[])
    assert wm.fit([hint, crowded], **FAST).p_value(30) > 0.3
    assert wm.fit([hint, bare], **FAST).p_value(30) < 0.05
    assert wm.fit([hint, crowded], **FAST).significances["Xe"] == 0
    with pytest.raises(wm.InputError, match='method="streams"'):
        wm.fit([hint, crowded], "score")
    wm.save_analysis([hint, crowded], tmp_path)
    path = tmp_path / "analysis.toml"
    assert wm.load_analysis(path).experiments[1].has_unknown_background


@pytest.mark.parametrize(
    ("planned", "wimp", "toy", "truth"),
    [
        (pair(("Ge", "Xe")), {"expected_events": 30, "splitting": -200}, 64, 8),
        (pair(("He", "CaWO4"), 0.002, 1, 20, 0.0004), {"expected_events": 1000}, 51, 0.5),
    ],
    ids=["exothermic", "light"],
)
def test_a_false_minimum_of_the_score_is_caught(planned, wimp, toy, truth):
    settings = dict(wimp)
    interaction = wm.SpinIndependent(splitting=settings.pop("splitting", 0))
    data = wm.simulate(planned, mass=truth, interaction=interaction, seed=1, toy=toy, **settings)
    result = wm.fit(data, interaction=interaction, **FAST)
    assert result.mass == pytest.approx(truth, rel=0.25)
    assert not any("gap" in warning for warning in result.warnings)


def test_many_smooth_events_get_the_score():
    data = wm.simulate(pair(), mass=40, expected_events=500)
    chosen, named = wm.fit(data), wm.fit(data, "score")
    assert (chosen.method, chosen.interval()) == ("score", named.interval())
    assert chosen.compatibility is None


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"exposure_uncertainty": 0.1, "energy_scale_uncertainty": 0.05}, {}),
        ({"background": wm.Background(5, uncertainty="free")}, {}),
        ({}, {"shape_only": True}),
        ({}, {"max_speed": 800}),
        ({"targets": ("NaI", "Ar")}, {}),
        ({}, {"interaction": wm.SpinIndependent(momentum_power=2)}),
        ({"targets": ("C3F8", "Xe")}, {"interaction": wm.SpinDependent(proton=1, neutron=1)}),
    ],
)
def test_expected_counts_accept_their_own_mass_and_reject_a_far_one(changes, options):
    changes = dict(changes)
    planned = [e.replace(**changes) for e in pair(changes.pop("targets", ("Si", "Ge")))]
    wimp = {"mass": 20, "interaction": options.get("interaction")}
    data = wm.simulate([e.replace() for e in planned], expected_events=3000, seed=2, **wimp)
    result = wm.fit_streams(data, **options, **FAST)
    assert result.p_value(20) > 0.02
    assert result.p_value(200) < 0.02
    assert not any("converge" in warning for warning in result.warnings)


def test_an_uncertain_exposure_widens_the_set():
    data = wm.simulate(pair(), mass=30, expected_events=300, seed=3)
    skewed = [data[0], data[1].replace(exposure=3 * data[1].exposure)]
    loose = [skewed[0], skewed[1].replace(exposure_uncertainty=0.5)]
    assert wm.fit_streams(skewed, **FAST).p_value(30) < 0.02
    result = wm.fit_streams(loose, **FAST)
    assert result.p_value(30) > 0.05
    assert result.parameters["exposure_Ge"]["value"] < 0.8


def test_a_ratio_that_the_data_barely_constrain_accepts_the_truth():
    planned = [
        wm.Experiment("Xe", q_min=4, q_max=70, exposure=7e6, resolution=1),
        wm.Experiment("Ar", q_min=20, q_max=200, exposure=7e7, resolution=1),
    ]
    data = wm.simulate(planned, mass=60, cross_section=1e-46, seed=3)
    for result in (wm.fit_score(data, fn_fp="free"), wm.fit_streams(data, fn_fp="free", **FAST)):
        accepted = result.parameters["fn_fp"]["intervals"][1]["accepted"]
        assert any(low <= 1 <= high for low, high in accepted)
        assert not any(low <= -0.82 <= high for low, high in accepted)  # argon would be blind


def test_clean_detectors_beside_a_null_result_get_the_streams():
    hint = wm.Experiment("Si", [7.5, 8, 9, 11], q_min=7, q_max=100, exposure=100)
    assert (
        wm.fit([hint, wm.Experiment("Xe", [], q_min=5, q_max=30, exposure=1e4)]).method == "streams"
    )


@pytest.mark.parametrize("method", ["streams", "auto"])
def test_a_studys_toy_is_the_whole_fit(method):
    plan = wm.StudyPlan(pair(), mass=30, expected_events=12, toys=6, methods=method, **FAST)
    row = wm.study(plan, workers=1).rows[0]
    for toy in range(plan.toys):
        result = wm.fit(wm.simulate(plan, toy=toy), method, **FAST)
        ends = result.interval(2) or (math.nan, math.nan)
        assert row["mass"][toy] == pytest.approx(result.mass, rel=1e-4)
        assert [row["lower_2sigma"][toy], row["upper_2sigma"][toy]] == pytest.approx(
            ends, rel=1e-4, nan_ok=True
        )
        assert method == "streams" or row["fell_back"][toy] == (result.method == "streams")
    assert method == "streams" or all(row.summary["chosen"].values())


def test_a_forecast_at_an_edge_keeps_its_own_mass():
    planned = [silicon(background=10, exposure=1300), xenon()]
    row = wm.forecast(planned, mass=8.6, cross_section=5e-42).rows[0]
    assert row.method == "streams"
    assert row.lower < 8.6 < row.upper


def test_a_fit_that_fails_is_reported_and_counted(monkeypatch):
    def failing(problem, strengths, shifts):
        return solve(problem, strengths, shifts)._replace(deviance=math.nan)

    solve = stream_fits.fit_linear
    monkeypatch.setattr(stream_fits, "fit_linear", failing)
    plan = wm.StudyPlan(pair(), mass=30, expected_events=5, toys=2, methods="streams")
    assert any("did not converge" in w for w in wm.fit_streams(wm.simulate(plan)).warnings)
    assert wm.study(plan, workers=1).rows[0].summary["failed"] == 2


def test_the_cost_goes_into_minuit():
    cost = wm.StreamsCost(wm.simulate(pair(), mass=30, expected_events=5000))
    minuit = Minuit(cost, mass=50).simplex()
    assert minuit.values["mass"] == pytest.approx(30, rel=0.15)
    assert "not calibrated" in wm.StreamsCost.__doc__


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"calibration_toys": 5}, "calibration_toys"),
        ({"seed": -1}, "seed"),
        ({"max_speed": 0.8}, "max_speed"),
    ],
)
def test_bad_options_are_refused(searches, options, cause):
    for method in ("streams", "auto"):
        with pytest.raises(wm.InputError, match=cause):
            wm.fit(searches, method, **options)


def test_no_warning_contradicts_the_verdict():
    data = wm.simulate(pair(), mass=40, expected_events=300)
    assert wm.fit(data).verdict == "measurement"
    twice = wm.fit([*data, data[1].replace(name="again")])
    missed = wm.fit([*data, data[1].replace(name="high", q_min=500, q_max=600)])
    for result in (twice, missed):
        assert result.verdict == "suspect input"
        assert result.advice.endswith("no mass to quote")

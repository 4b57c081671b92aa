"""Limits on the cross section, against closed forms, toys, pyhf and published values."""

import math

import null_results
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import chi2, norm, poisson

import wimpmass as wm
from wimpmass.limits import counting, profile

XENON = wm.Experiment("Xe", q_min=5, q_max=50, exposure=1e5)
UNKNOWN = wm.Background("unknown")
STATISTICS = ["cls", "poisson", "maximum-gap", "optimum-interval"]


def events_allowed(*experiments, mass=50, **options):
    return wm.upper_limit(experiments, mass, **options).events[0]


def one_bin(count, background):
    return XENON.replace(energies=wm.Bins([5, 50], [count]), background=background)


def exact_cls(count, background):
    return brentq(
        lambda s: poisson.cdf(count, background + s) / poisson.cdf(count, background) - 0.1, 0, 99
    )


@pytest.mark.parametrize("statistic", STATISTICS)
def test_no_events_allow_the_logarithm_of_ten(statistic):
    limit = wm.upper_limit([XENON], [100, 1, 10], statistic=statistic, toys=200)
    rates = [wm.total_rate("Xe", mass=mass, q_min=5, q_max=50) for mass in (100, 10)]
    wanted = 1e-45 * math.log(10) / (1e5 * np.array(rates))
    assert limit.cross_sections[[0, 2]] / wanted == pytest.approx(1, rel=2e-3)
    assert limit.cross_sections[1] == math.inf


def test_the_halo_and_the_interaction_set_the_rate():
    physics = {
        "halo": wm.make_halo("stream", speed=600, v0=0, fraction=1, density=0.6),
        "interaction": wm.SpinIndependent(splitting=60, fn_fp=0.5),
    }
    limit = wm.upper_limit([XENON], 200, cl=0.95, statistic="poisson", **physics)
    found = limit.cross_sections[0]
    rate = wm.total_rate("Xe", mass=200, cross_section=found, q_min=5, q_max=50, **physics)
    assert 1e5 * rate == pytest.approx(math.log(20), rel=2e-3)


@pytest.mark.parametrize(("count", "background"), [(3, 0), (3, 2.5), (0, 12), (1, 4)])
@pytest.mark.parametrize("statistic", ["cls", "poisson"])
def test_one_count_gives_poissons_cls(count, background, statistic):
    found = events_allowed(one_bin(count, wm.Background(background)), statistic=statistic)
    assert found == pytest.approx(exact_cls(count, background), rel=0.01)


def test_a_free_or_unknown_background_is_not_subtracted_from_a_count():
    for background in (UNKNOWN, wm.Background(7, uncertainty="free")):
        assert events_allowed(one_bin(9, background)) == pytest.approx(chi2.ppf(0.9, 20) / 2, 1e-3)


@pytest.mark.parametrize("statistic", STATISTICS)
def test_an_uncertain_efficiency_weakens_the_limit_as_cousins_and_highland_say(statistic):
    wanted = brentq(lambda s: -s + (0.25 * s) ** 2 / 2 - math.log(0.1), 1, 5)
    found = events_allowed(XENON.replace(efficiency_uncertainty=0.25), statistic=statistic)
    assert found == pytest.approx(wanted, rel=0.03)


def test_an_energy_scale_weakens_a_light_wimps_limit_as_the_rates_say():
    smeared = XENON.replace(resolution=1.0)
    scales = 1 + 0.04 * norm.ppf((np.arange(20) + 0.5) / 20)
    limits = [
        wm.upper_limit([smeared.replace(q_min=5 / scale)], 7, statistic="poisson").cross_sections[0]
        for scale in (1, *scales)
    ]
    factors = limits[0] / np.array(limits[1:])
    wanted = brentq(lambda s: np.exp(-s * factors).mean() - 0.1, 1, 9)
    found = events_allowed(smeared.replace(energy_scale_uncertainty=0.04), mass=7)
    assert wanted > 1.05 * math.log(10)
    assert found == pytest.approx(wanted, rel=0.1)


@pytest.mark.filterwarnings("ignore:jsonschema.RefResolver")  # pyhf's own
def test_asymptotic_limits_agree_with_pyhf():
    pytest.importorskip("pyhf")
    detector = null_results.binned_xenon()
    ours = null_results.our_limits(detector, [20])[0]
    assert ours / null_results.pyhf_limits(detector, 20, ours[3])[0] == pytest.approx(1, rel=0.01)


def test_toys_approach_the_asymptotic_form_in_a_messy_pair(messy):
    data = wm.simulate(messy, mass=50, cross_section=0, seed=1)
    by_toys = wm.upper_limit(data, 50, calibration="toys", toys=500)
    asymptotic = wm.upper_limit(data[::-1], 50, calibration="asymptotic")
    assert by_toys.events == pytest.approx(asymptotic.events, rel=0.12)
    assert not [warning for warning in by_toys.warnings if "failed" in warning]


def test_two_halves_of_a_search_give_its_limit_and_a_blind_one_adds_nothing():
    spin = {"interaction": wm.SpinDependent(proton=0, neutron=1), "masses": 50}
    whole = one_bin(120, wm.Background(100, uncertainty=10))
    half = one_bin(60, wm.Background(50, uncertainty=5, name="shared")).replace(exposure=5e4)
    blind = wm.Experiment("Ar40", [9, 30], q_min=5, q_max=50, exposure=1e9, background=UNKNOWN)
    wanted = wm.upper_limit([whole], statistic="cls", **spin)
    found = wm.upper_limit([half, half.replace(name="other")], **spin)
    assert found.cross_sections / wanted.cross_sections == pytest.approx(1, rel=2e-3)
    alone = wm.upper_limit([blind], **spin)
    assert alone.cross_sections[0] == math.inf
    assert "sees no WIMPs" in " ".join(alone.warnings)
    assert events_allowed(
        XENON.replace(background=UNKNOWN), blind, interaction=spin["interaction"]
    ) == pytest.approx(math.log(10), 1e-3)


def test_auto_says_what_it_chose():
    argon = wm.Experiment("Ar", q_min=20, q_max=90, exposure=1e5, background=wm.Background(1))
    vague = XENON.replace(energies=[6, 7], background=UNKNOWN)
    for experiments, statistic, calibration in (
        ([argon], "cls", "toys"),
        ([argon.replace(background=wm.Background(900))], "cls", "asymptotic"),
        ([one_bin(2, wm.Background(1))], "poisson", "exact"),
        ([vague], "optimum-interval", "toys"),
        ([vague, argon], "cls", "toys"),
    ):
        limit = wm.upper_limit(experiments, 50, toys=100)
        assert (limit.statistic, limit.calibrations) == (statistic, [calibration])


def test_the_gaps_chance_is_that_of_toys():
    generator = np.random.default_rng(0)
    gaps = [
        np.diff(np.sort(generator.random(n)), prepend=0, append=1).max()
        for n in generator.poisson(12, 10_000)
    ]
    for share in (0.15, 0.3, 0.55):
        wanted = np.mean(np.array(gaps) >= share)
        assert counting.gap_p_value(share, 12) == pytest.approx(wanted, abs=0.012)


def toy_intervals(events, toys):
    generator = np.random.default_rng(0)
    for count in generator.poisson(events, toys):
        shares = np.diff(np.repeat(np.sort(generator.random(count)), 2), prepend=0, append=1)
        yield counting.widest_intervals(shares, np.arange(len(shares)) % 2)


def test_the_optimum_interval_misses_one_signal_in_ten():
    missed = [counting.interval_limit(widest, 0.9, 0.0) < 8 for widest in toy_intervals(8, 500)]
    assert np.mean(missed) == pytest.approx(0.1, abs=0.04)  # 3σ


def test_beyond_its_tables_the_optimum_interval_errs_on_the_safe_side():
    p_values = np.array([counting._interval_bound(one, 600) for one in toy_intervals(600, 100)])
    assert np.mean(p_values < 0.1) <= 0.1
    assert np.median([counting._interval_bound(one, 800) for one in toy_intervals(600, 9)]) < 1e-3


def test_bins_give_a_weaker_limit_than_their_events_and_a_stronger_one_than_their_sum():
    energies = 5 + np.random.default_rng(0).exponential(1, 40)
    vague = XENON.replace(energies=energies, background=UNKNOWN)
    binned = vague.replace(energies=np.histogram(energies, 15, (5, 50)))
    assert math.log(10) < events_allowed(vague) <= events_allowed(binned) < 15
    assert events_allowed(vague, statistic="poisson") > 40


@pytest.mark.parametrize(
    ("search", "mass", "published"),
    [
        (null_results.CDMS_GE, 70, 7.0e-44),
        (null_results.CDMS_SI, 10, 2.4e-41),
        (null_results.SUPERCDMS, 8, 1.2e-42),
        (null_results.DEAP, 100, 3.9e-45),
    ],
)
def test_published_limits(search, mass, published):
    limit = wm.upper_limit([search], mass, halo=null_results.OLDER_HALO, toys=300)
    assert limit.cross_sections[0] / published == pytest.approx(1, abs=0.3)


def in_events(reach):
    per_event = wm.upper_limit([XENON], 50, statistic="poisson").cross_sections[0] / math.log(10)
    (low, high), (lowest, highest) = reach.bands[1], reach.bands[2]
    return np.ravel([lowest, low, reach.median, high, highest, reach.discovery]) / per_event


def test_the_sensitivity_of_a_few_events_is_poissons():
    counts = poisson.ppf(norm.cdf([-2, -1, 0, 1, 2]), 3)
    needed = poisson.isf(norm.sf(3), 3) + 1
    discovery = brentq(lambda s: poisson.sf(needed - 1, 3 + s) - 0.5, 0, 99)
    found = in_events(wm.sensitivity([one_bin(99, wm.Background(3))], 50, toys=1000))
    assert found == pytest.approx([*(exact_cls(n, 3) for n in counts), discovery], rel=0.02)


def test_without_background_one_event_is_a_discovery():
    reach = wm.sensitivity([XENON], 50, toys=500)
    assert in_events(reach) == pytest.approx([math.log(10)] * 5 + [math.log(2)], rel=0.02)
    assert "single event" in reach.warnings[0]


def test_the_sensitivity_of_many_events_is_gaussian():
    reach = wm.sensitivity([one_bin(0, wm.Background(1e6, uncertainty=2e3))], 50)
    sigmas = np.arange(-2, 3)
    wanted = np.append(sigmas + norm.isf(0.1 * norm.cdf(sigmas)), 3) * math.hypot(1e3, 2e3)
    assert in_events(reach) == pytest.approx(wanted, rel=5e-3)


def test_the_neutrinos_uncertainty_sets_the_reach_of_a_large_exposure():
    solar, counts = wm.Neutrinos("8B", uncertainty=0.05), wm.Bins([1, 5], [0])
    large = wm.Experiment("Xe", counts, exposure=1e9, background=solar)
    reach, events = wm.sensitivity([large], 6), large.background[0].expected
    rate = wm.total_rate("Xe", mass=6, cross_section=reach.discovery[0], q_min=1, q_max=5)
    assert 1e9 * rate == pytest.approx(3 * math.hypot(events**0.5, 0.05 * events), rel=0.01)


def test_failed_toys_are_reported_and_weaken_the_limit(monkeypatch):
    draw = profile.toy_statistics

    def failing(*arguments):
        found = draw(*arguments)
        found[0, :, ::20] = np.nan
        return found

    monkeypatch.setattr(profile, "toy_statistics", failing)
    limit = wm.upper_limit([one_bin(3, wm.Background(1))], 50, statistic="cls", toys=400)
    assert limit.events[0] > 1.05 * exact_cls(3, 1)
    assert "toys failed" in limit.warnings[-1]


def test_a_wrong_background_is_reported():
    wrong = XENON.replace(energies=np.linspace(40, 50, 200), background=wm.Background(200))
    assert "do not describe the data" in " ".join(wm.upper_limit([wrong], 50).warnings)


@pytest.mark.parametrize(
    ("function", "changes", "options", "words"),
    [
        (wm.upper_limit, {"exposure": None}, {}, "Xe has no exposure"),
        (wm.sensitivity, {"exposure": None}, {}, "Xe has no exposure"),
        (wm.halo_bounds, {"exposure": None}, {}, "Xe has no exposure"),
        (wm.sensitivity, {"background": UNKNOWN}, {}, "unknown background"),
        (wm.upper_limit, {}, {"cl": 90}, "probability"),
        (wm.upper_limit, {}, {"statistic": "yellin"}, "Unknown statistic"),
        (wm.upper_limit, {"background": UNKNOWN}, {"cl": 0.999}, "maximum-gap"),
        (wm.upper_limit, {}, {"interaction": wm.SpinIndependent(splitting="free")}, "free"),
        (wm.halo_bounds, {}, {"speeds": [3e5]}, "km/s"),
    ],
)
def test_bad_input(function, changes, options, words):
    with pytest.raises(wm.InputError, match=words):
        function([XENON.replace(**changes)], 50, **options)


def test_a_forecast_of_one_detector_points_to_the_sensitivity():
    with pytest.raises(wm.InputError, match="sensitivity"):
        wm.forecast([XENON], mass=50, cross_section=1e-45)

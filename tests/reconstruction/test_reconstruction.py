"""The speed distribution and the coupling, against the halos that made the events."""

import dataclasses
import hashlib
import itertools
import json
import math

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid, quad
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli.app import app
from wimpmass.detector.spectra import signal_spectrum
from wimpmass.inference.mass_test import StoredTest
from wimpmass.physics.interactions.spin_independent import SpinIndependent
from wimpmass.physics.scattering import Wimp

CROSS_SECTION = 1e-45
SHM = wm.make_halo("shm")


def noiseless(target, events=20_000, *, mass=50, halo=SHM, fn_fp=1.0, scale=1.0, **settings):
    """A detector whose events lie at the quantiles of its spectrum, with `events` of signal."""
    planned = wm.Experiment(target, **{"q_min": 0, "q_max": 300} | settings)
    window = planned.q_min, min(planned.q_max, 400)
    energies = np.clip(np.linspace(*np.sqrt(window), 3001) ** 2, *window)
    wimp = Wimp(mass, halo, CROSS_SECTION, SpinIndependent(fn_fp))
    rates = signal_spectrum(planned, wimp, energies, scale)
    exposure = events / np.trapezoid(rates, energies)
    rates = exposure * rates + sum(
        b.expected * b.density(energies, *window) for b in planned.background
    )
    below = cumulative_trapezoid(rates, energies, initial=0)
    quantiles = np.interp(np.arange(round(below[-1])) + 0.5, below, energies)
    return planned.replace(energies=quantiles, exposure=exposure)


def integral(halo, low, high, order=0):
    return quad(lambda v: v**order * halo.speed_density(v), low, high, epsrel=1e-6, limit=200)[0]


def true_moment(halo, found, order):
    """∫ vⁿ f₁, in which a WIMP beyond the highest speed b counts as b/v WIMPs of speed b."""
    low, high = found.edges[[0, -1]]
    beyond = high ** (order + 1) * integral(halo, high, max(high, halo.v_max), -1)
    return integral(halo, low, high, order) + beyond


def assert_recovers(found, halo=SHM, within=0.5):
    """Without noise what is left is bias, which must be small beside the error."""
    total = true_moment(halo, found, 0)
    bins = [integral(halo, *ends) for ends in itertools.pairwise(found.edges)]
    truths = [
        (found.f1, bins / np.diff(found.edges) / total, 2 * within),
        (found.moments, [true_moment(halo, found, n) / total for n in found.orders], within),
        (found.cross_section, CROSS_SECTION * total, within),
    ]
    for estimate, truth, limit in truths:
        assert np.abs((estimate.value - truth) / estimate.error).max() < limit
    assert found.cross_section.error < 0.03 * found.cross_section.value
    assert found.eta.value[:20] == pytest.approx(halo.eta(found.speeds[:20]) / total, rel=0.03)


@pytest.fixture(scope="module")
def germanium():
    return noiseless("Ge76")


@pytest.fixture(scope="module")
def pair():
    return [noiseless(target, 2000, q_min=3, q_max=100) for target in ("Si28", "Ge76")]


@pytest.fixture(scope="module")
def pair_fit(pair):
    return wm.fit(pair)


def test_an_ideal_detector_gives_back_the_halo_and_the_cross_section(germanium):
    found = wm.reconstruct([germanium], mass=50).combined
    assert_recovers(found)
    assert not found.lower_bound
    assert found.cross_section.value / CROSS_SECTION == pytest.approx(1, abs=0.003)
    assert found.f1.value @ np.diff(found.edges) + found.share_beyond.value == pytest.approx(1)


@pytest.mark.parametrize(
    ("target", "mass", "settings"),
    [
        ("Ge76", 50, {"q_min": 2, "efficiency": ([4, 20, 300], [0, 0.7, 0.7])}),
        ("Si28", 50, {"q_min": 5, "q_max": 100, "resolution": 3.0}),
        ("Xe", 100, {"q_min": 3, "q_max": 60, "background": wm.Background(8000)}),
        ("Ar40", 30, {"q_min": 5, "q_max": math.inf}),
        ("CaWO4", 50, {"q_min": 2, "q_max": 100}),
        ("NaI", 8, {"q_min": 0.3, "q_max": 40}),
    ],
)
def test_real_detectors_give_them_back_too(target, mass, settings):
    detector = noiseless(target, mass=mass, **settings)
    found = wm.reconstruct([detector], mass=mass).combined
    assert_recovers(found)
    assert found.lower_bound


def test_a_spectrum_that_ends_just_above_the_threshold():
    halo = wm.make_halo({"name": "shm", "v0": 120})
    planned = wm.Experiment("Ge76", q_min=40, q_max=100)
    energies = np.linspace(40, 100, 6001)
    rates = signal_spectrum(planned, Wimp(25, halo, CROSS_SECTION), energies)
    below = cumulative_trapezoid(rates, energies, initial=0)
    events = np.interp((np.arange(20_000) + 0.5) / 20_000, below / below[-1], energies)
    assert np.median(events) < 42
    detector = planned.replace(energies=events, exposure=20_000 / below[-1])
    assert_recovers(wm.reconstruct([detector], mass=25).combined, halo)


def test_neutrinos_at_another_energy_scale_are_not_taken_for_slow_wimps():
    true = noiseless("Xe", 3000, q_min=2 / 1.06, q_max=60 / 1.06, resolution=0.3)
    true = true.replace(background=wm.Neutrinos("8B", flux=1e8))
    (true,) = wm.simulate([true], mass=50, cross_section=CROSS_SECTION)
    seen = true.replace(energies=1.06 * true.energies, q_min=2, q_max=60)
    wanted = wm.reconstruct([true], mass=50).combined.cross_section
    ignored, found = (
        wm.reconstruct([seen.replace(energy_scale_uncertainty=width)], mass=50).combined
        for width in (0, 0.05)
    )
    assert abs(ignored.cross_section.value - wanted.value) > 2 * ignored.cross_section.error
    assert abs(found.cross_section.value - wanted.value) < found.cross_section.error


def test_a_free_background_is_measured_and_widens_the_errors():
    detector = noiseless("Si28", q_min=3, q_max=200, background=wm.Background(5000))
    fixed = wm.reconstruct([detector], mass=50).combined
    unknown = detector.replace(background=wm.Background(0, uncertainty="free"))
    free = wm.reconstruct([unknown], mass=50).combined
    assert_recovers(free)
    assert free.moments.error[2] > fixed.moments.error[2]


def test_a_stream_calls_for_finer_bins(germanium):
    stream = wm.make_halo("stream")
    found = wm.reconstruct([noiseless("Ge76", halo=stream)], mass=50).combined
    assert len(found.edges) > 1.5 * len(wm.reconstruct([germanium], mass=50).combined.edges)
    peak = found.f1.value.argmax()
    assert found.edges[peak] < 400 < found.edges[peak + 1]


def test_too_few_bins_for_a_stream_are_flagged():
    detector = noiseless("Ge76", halo="stream")
    assert "described poorly" in repr(wm.reconstruct([detector], mass=50, bins=3))


def test_moments_and_coupling_agree_with_the_sums_of_the_paper(germanium):
    found = wm.reconstruct([germanium], mass=50, density=0.4).combined
    energies, nuclear_mass = germanium.events, 70.7204
    weights = 1 / wm.form_factor_squared("Ge76", energies)
    sums = [np.sum(energies ** ((n - 1) / 2) * weights) for n in range(3)]
    reduced = 50 * nuclear_mass / (50 + nuclear_mass)
    alpha = 299_792.458 * math.sqrt(1e-6 * nuclear_mass / (2 * reduced**2))
    expected = [(n + 1) * alpha**n * sums[n] / sums[0] for n in (1, 2)]
    assert found.moments.value[1:] == pytest.approx(expected, rel=0.005)
    # In natural units: kg = 5.60959e26 GeV, s = 1.51927e24/GeV and cm = 5.06773e13/GeV.
    exposure = germanium.exposure * 5.60959e26 * 86_400 * 1.51927e24
    density, zeroth = 0.4 / 5.06773e13**3, sums[0] * 1e3
    squared = math.pi * (50 + nuclear_mass) * zeroth
    squared /= 4 * math.sqrt(2 * nuclear_mass) * density * exposure * 76**2
    assert found.coupling.value / math.sqrt(squared) == pytest.approx(1, abs=0.003)


def test_a_threshold_leaves_the_share_of_wimps_above_it():
    detector = noiseless("Ge76", halo="shifted-maxwellian", q_min=10)
    found = wm.reconstruct([detector], mass=50)
    share = integral(wm.make_halo("shifted-maxwellian"), 192.46, 700)
    assert found.combined.cross_section.value / CROSS_SECTION == pytest.approx(share, abs=0.003)
    assert "≥" in repr(found)
    assert "lower bounds" in found.warnings[0]


def test_a_low_q_max_makes_a_lower_bound_too():
    found = wm.reconstruct([noiseless("Ge76", q_max=30)], mass=50)
    assert_recovers(found.combined)
    assert found.combined.lower_bound
    assert found.combined.cross_section.upper < 0.95 * CROSS_SECTION
    assert "too low" in found.warnings[0]


def test_unequal_couplings_and_the_combination():
    detectors = [noiseless(target, 10_000, fn_fp=-0.3) for target in ("Si28", "Ge76")]
    found = wm.reconstruct(detectors, mass=50, fn_fp=-0.3)
    assert_recovers(found.combined)
    weights = [alone.moments.error[1] ** -2 for alone in found.detectors.values()]
    assert found.combined.moments.error[1] == pytest.approx(sum(weights) ** -0.5, rel=0.15)
    assert "described poorly" in repr(wm.reconstruct(detectors, mass=50))


def test_an_outside_error_of_the_mass_moves_speeds_and_cross_section(germanium):
    found = wm.reconstruct([germanium], mass=50, mass_error=10).combined
    masses = np.array([40.0, 50, 60])
    speeds = 1 + 70.72 / masses
    strengths = (masses + 70.72) * (masses / (masses + 0.938)) ** 2
    mean, strength = found.moments, found.cross_section
    assert mean.upper[1] / mean.value[1] == pytest.approx(speeds[0] / speeds[1], rel=0.01)
    assert mean.lower[1] / mean.value[1] == pytest.approx(speeds[2] / speeds[1], rel=0.01)
    assert strength.upper / strength.value == pytest.approx(strengths[2] / strengths[1], rel=0.01)
    assert mean.covariance_at_fixed_mass[1, 1] < 0.01 * mean.covariance[1, 1]


def test_uncertain_exposure_and_energy_scale_enter_the_errors(germanium):
    def relative_variances(**changes):
        found = wm.reconstruct([germanium.replace(**changes)], mass=50).combined
        mean, strength = found.moments, found.cross_section
        return np.array([mean.error[1] / mean.value[1], strength.error / strength.value]) ** 2

    exact = relative_variances()
    added = relative_variances(exposure_uncertainty=0.1) - exact
    assert added == pytest.approx([0, 0.1**2], abs=1e-6)
    nominal, scaled = (
        wm.reconstruct([detector], mass=50).combined.moments.value[1]
        for detector in (germanium, noiseless("Ge76", scale=1.03))
    )
    added = relative_variances(energy_scale_uncertainty=0.03) - exact
    assert added[0] ** 0.5 == pytest.approx(scaled / nominal - 1, rel=0.1)


def test_errors_follow_the_events_also_through_a_mass_fitted_to_them():
    data = [noiseless("Si28", 20_000, mass=20), noiseless("Ge76", 2000, mass=20)]

    def mean_speeds(experiments):
        found = wm.reconstruct(experiments, mass=wm.fit(experiments), bins=4)
        parts = [found.combined, *found.detectors.values()]
        return np.array([(part.moments.value[1], part.moments.error[1]) for part in parts]).T

    # Each slice of a spectrum fluctuates by itself, so its Poisson variance can be added by hand.
    (values, errors), variances = mean_speeds(data), 0.0
    for detector in data:
        events = detector.events
        cuts = np.searchsorted(events, events[-1] * np.linspace(0, 1, 13)[1:-1] ** 2)
        for group in np.split(events, cuts):
            step = max(1, math.isqrt(len(group)))
            extra = group[step // 2 :: step]
            more = detector.replace(energies=np.append(events, extra))
            shifts = mean_speeds([more if e is detector else e for e in data])[0] - values
            variances += len(group) * (shifts / len(extra)) ** 2
    assert errors == pytest.approx(np.sqrt(variances), rel=0.08)


def test_the_mass_is_fitted_by_default_and_the_order_changes_nothing(pair, pair_fit):
    found = wm.reconstruct(pair[::-1])
    assert found.mass_interval == pair_fit.interval(1)
    assert found.to_dict() == wm.reconstruct(pair, mass=pair_fit).to_dict()
    assert found.to_dict()["mass_fit"]["settings"]["seed"] == 0


def test_a_fit_to_other_events_counts_as_independent(germanium, pair, pair_fit):
    assert "independent" in repr(wm.reconstruct([germanium], mass=pair_fit))
    with pytest.raises(wm.InputError, match="also to those of Si28"):
        wm.reconstruct(pair[1:], mass=pair_fit)


def with_interval(result, *accepted, at_two_sigma=()):
    test = StoredTest(np.array([0.1, 1e5]), np.zeros(2), {1: list(accepted), 2: list(at_two_sigma)})
    return dataclasses.replace(result, test=test, _accepted={})


def test_an_open_mass_leaves_the_cross_section_open_and_the_speeds_bounded(pair, pair_fit):
    found = wm.reconstruct(pair, mass=with_interval(pair_fit, (40.0, math.inf)))
    assert found.combined.cross_section.upper == math.inf
    mean = found.combined.moments
    assert 0.3 * mean.value[1] < mean.lower[1] < 0.75 * mean.value[1]
    assert "no upper bound" in repr(found)
    stored = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    assert stored["combined"]["coupling"]["upper"] is stored["mass_interval"][1] is None


def test_a_mass_at_the_limit_of_the_search_keeps_a_lower_end_of_the_cross_section(pair, pair_fit):
    at_limit = dataclasses.replace(with_interval(pair_fit, (200.0, math.inf)), mass=1e5)
    found = wm.reconstruct(pair, mass=at_limit).combined.cross_section
    lightest = wm.reconstruct(pair, mass=200).combined.cross_section
    assert found.lower / lightest.value == pytest.approx(1, abs=0.1)


def test_an_empty_interval_gives_way_to_the_one_at_two_sigma(pair, pair_fit):
    found = wm.reconstruct(pair, mass=with_interval(pair_fit, at_two_sigma=[(40.0, 70.0)]))
    assert found.mass_interval == (40, 70)
    assert "its 2σ interval" in repr(found)


@pytest.mark.parametrize(
    ("accepted", "message"), [([], "No mass is accepted"), ([(0.0, 60.0)], "from below")]
)
def test_a_mass_that_bounds_no_speed_is_refused(pair, pair_fit, accepted, message):
    with pytest.raises(wm.InputError, match=message):
        wm.reconstruct(pair, mass=with_interval(pair_fit, *accepted))


def test_without_exposures_there_are_shapes_but_no_coupling(pair):
    known = wm.reconstruct(pair, mass=50).combined
    found = wm.reconstruct([e.replace(exposure=None) for e in pair], mass=50)
    assert found.combined.cross_section is found.combined.coupling is None
    assert "no coupling" in repr(found)
    assert found.combined.moments.value == pytest.approx(known.moments.value, rel=0.003)
    partly = wm.reconstruct([pair[0].replace(exposure=None), pair[1]], mass=50)
    assert partly.detectors["Si28"].coupling is None
    assert partly.combined.coupling.value / known.coupling.value == pytest.approx(1, abs=0.003)


def test_a_sparse_detector_joins_the_combination_only(pair):
    found = wm.reconstruct([pair[0], noiseless("Ge76", 4)], mass=50)
    assert list(found.detectors) == ["Si28"]
    assert found.combined.events == 2004
    assert "Ge76 enters the combination" in repr(found)


def test_speeds_that_no_detector_sees_are_named():
    detectors = [noiseless("Si28", 500, q_max=10), noiseless("Ge76", 500, q_min=30)]
    assert "No detector sees speeds of 200–333" in repr(wm.reconstruct(detectors, mass=50))


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"energies": []}, {}, "no events"),
        ({"energies": [500.0]}, {}, "check the window"),
        ({"energies": [0.0] * 30}, {}, "zero"),
        ({"energies": np.arange(1.0, 9)}, {}, "8 events are too few"),
        ({"background": wm.Background(1e7)}, {}, "over a background"),
        ({"efficiency": ([10, 20], [0, 1])}, {}, "efficiency is zero"),
        ({}, {"fn_fp": -32 / 44}, "no WIMPs"),
        ({}, {"mass": None}, "One experiment cannot give the mass"),
        ({}, {"mass": None, "mass_error": 3}, "brings its own error"),
        ({}, {"mass": -1}, "mass must be"),
        ({}, {"mass_error": 50}, "below the mass"),
        ({}, {"density": 0}, "density"),
        ({}, {"bins": 0}, "bins"),
        ({}, {"orders": [-2]}, "order"),
    ],
)
def test_bad_or_sparse_input_is_refused(germanium, changes, options, message):
    with pytest.raises(wm.InputError, match=message):
        wm.reconstruct([germanium.replace(**changes)], **{"mass": 50} | options)


def test_names_stay_plain_text(pair, tmp_path):
    name = r"_<b>[red]$\oops$"
    found = wm.reconstruct([pair[0].replace(name=name), pair[1]], mass=50)
    assert name in repr(found)
    assert "<b>" not in found._repr_html_()
    figure = found.plot(tmp_path / "halo.svg")
    assert name in [text.get_text() for text in figure.axes[0].get_legend().get_texts()]


def test_the_command_prints_the_library_result(pair, tmp_path):
    wm.save_analysis(pair, tmp_path)
    path = tmp_path / "analysis.toml"

    def run(*options):
        return CliRunner().invoke(app, ["reconstruct", str(path), *options])

    assert "σ_p [cm²]" in run().stdout
    options = ["--mass", "50", "--mass-error", "5", "--density", "0.6", "--json"]
    stored = json.loads(run(*options, "--plot", str(tmp_path / "halo.png")).stdout)
    expected = wm.reconstruct(pair, mass=50, mass_error=5).combined.cross_section
    assert 2 * stored["combined"]["cross_section"]["upper"] / expected.upper == pytest.approx(1)
    assert hashlib.sha256(path.read_bytes()).hexdigest() in stored["inputs"].values()
    assert stored["version"] == wm.__version__
    assert (tmp_path / "halo.png").read_bytes().startswith(b"\x89PNG")
    assert run("--mass-error", "5").exit_code == 2


def test_events_outside_the_window_are_named_in_whichever_detector(pair):
    with pytest.raises(wm.InputError, match="Ge76 has no events in the window"):
        wm.reconstruct([pair[0].replace(energies=[]), pair[1].replace(energies=[5e3])], mass=50)


@pytest.mark.parametrize(
    ("function", "argument"), [(wm.reconstruct, "mass"), (wm.cross_section_bound, "mass_fit")]
)
def test_a_refused_fit_of_the_mass_says_where_another_goes(pair, function, argument):
    with pytest.raises(wm.InputError, match=f"efficiency is zero.*{argument}=wm.fit"):
        function([pair[0], pair[1].replace(efficiency=lambda q: q > 20)])


def test_a_saved_band_has_no_error_but_its_ends(germanium):
    found = wm.reconstruct([germanium], mass=50)
    eta = wm.Reconstruction.from_dict(found.to_dict()).combined.eta
    assert math.isnan(eta.error)
    assert eta.upper.tolist() == found.combined.eta.upper.tolist()

"""Bounds on η̃, against the plain spectrum and a likelihood of one count."""

import math

import numpy as np
import pytest
from null_results import true_eta
from scipy.optimize import brentq
from scipy.stats import chi2

import wimpmass as wm
from wimpmass.detector.spectra import expected_spectrum
from wimpmass.physics.scattering import Wimp

GERMANIUM = wm.Experiment("Ge76", q_min=5, q_max=40, exposure=1e3)
THRESHOLD = float(wm.minimum_speed(5, 20, wm.parse_target("Ge76").nucleus.mass))


def one_event(speed, **physics):
    """The η̃ of a step that gives the germanium one event."""
    halo = wm.make_halo("stream", speed=speed, v0=0, fraction=1)
    rate = wm.total_rate("Ge76", mass=20, halo=halo, q_min=5, q_max=40, **physics)
    return float(true_eta(halo, 20, 1e-45, speed / 2)) / (1e3 * rate)


def test_an_empty_detector_allows_the_logarithm_of_ten_even_just_above_its_threshold():
    speeds = np.array([0.999, 1.003, 1.01, 2, 4]) * THRESHOLD
    bounds = wm.halo_bounds([GERMANIUM], 20, speeds)
    wanted = math.log(10) * np.array([one_event(speed) for speed in speeds[1:]])
    for found in (bounds.limits["Ge76"], bounds.upper):
        assert found[0] == math.inf
        assert found[1:] / wanted == pytest.approx(1, rel=5e-3)
    assert not bounds.best.any()
    assert not bounds.lower.any()


def test_the_band_of_one_count_is_its_likelihood_interval():
    """The least η̃ puts all events in the fastest step, and the greatest in the step that ends."""
    counted = GERMANIUM.replace(energies=wm.Bins([5, 40], [30]), background=wm.Background(10))
    bounds = wm.halo_bounds([counted], 20, [0.9 * THRESHOLD, 400, 700], max_speed=600)

    def excess(signal):
        return 2 * (signal - 20 - 30 * math.log((signal + 10) / 30)) - chi2.ppf(0.9, 1)

    assert bounds.lower[0] / one_event(600) == pytest.approx(brentq(excess, 0, 20), rel=0.01)
    assert bounds.upper[1] / one_event(400) == pytest.approx(brentq(excess, 20, 60), rel=0.01)
    assert (bounds.lower[1], bounds.upper[0], bounds.upper[2]) == (0, math.inf, 0)


def test_the_band_of_messy_expected_data_holds_the_truth(messy):
    wimp, edges = Wimp(50, cross_section=1e-45), np.geomspace(3, 80, 25)
    data = [
        one.replace(energies=wm.Bins(edges, expected_spectrum(one, wimp).in_bins(edges)))
        for one in messy
    ]
    bounds = wm.halo_bounds(data, 50, [150, 250, 400])
    truth = true_eta(wimp.halo, 50, 1e-45, bounds.speeds)
    assert (truth / 4 < bounds.lower).all()
    assert (bounds.lower < truth).all()
    assert (truth < bounds.upper).all()
    assert (bounds.upper < 3 * truth).all()
    assert all((limit > truth).all() for limit in bounds.limits.values())
    assert not [warning for warning in bounds.warnings if "disagree" in warning]


def test_a_limit_does_not_take_faster_wimps_for_background():
    """Events beyond a step's reach must not raise the background that is subtracted below it."""
    vague = GERMANIUM.replace(background=wm.Background(5, uncertainty=20))
    soft, hard = np.linspace(5.1, 7, 10), np.linspace(15, 40, 300)
    alone, beside = (
        wm.halo_bounds([vague.replace(energies=energies)], 20, 1.3 * THRESHOLD).limits["Ge76"]
        for energies in (soft, np.append(soft, hard))
    )
    assert beside / alone == pytest.approx(1)


def test_a_hint_that_a_null_result_contradicts_is_reported():
    hint = GERMANIUM.replace(energies=np.linspace(5.5, 12, 12), background=wm.Background(0.5))
    null = wm.Experiment("Xe", q_min=1, q_max=40, exposure=1e5, background=wm.Background("unknown"))
    bounds = wm.halo_bounds([hint, null], 20, 300)
    assert bounds.statistics == {"Ge76": "poisson", "Xe": "optimum-interval"}
    assert "disagree" in " ".join(bounds.warnings)


def test_the_best_fit_has_no_step_that_an_unknown_background_could_replace():
    unknown = wm.Background("unknown")
    low = wm.Experiment(
        "Ge", [1.2, 1.3, 1.5, 2], q_min=1, q_max=10, exposure=100, background=unknown
    )
    null = wm.Experiment("Xe", [], q_min=5, q_max=30, exposure=1e4)
    assert not wm.halo_bounds([low, null], mass=9, speeds=[250, 300, 400]).best.any()


def test_one_bin_is_explained_by_the_fastest_step():
    counted = wm.Experiment("Ge", wm.Bins([5, 20], [7]), exposure=100, background=wm.Background(2))
    best = wm.halo_bounds([counted], mass=30, speeds=[200, 400, 600], max_speed=600).best
    assert best[0] > 0
    assert best == pytest.approx([best[0]] * 3, abs=0)

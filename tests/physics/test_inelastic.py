"""A mass splitting: kinematics against a two-body collision, and toys against quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid
from scipy.stats import kstest

import wimpmass as wm
from wimpmass.detector.spectra import expected_spectrum, signal_rate
from wimpmass.physics.constants import SPEED_OF_LIGHT
from wimpmass.physics.halos import SingleSpeed
from wimpmass.physics.scattering import Scattering, Wimp

SI, SD = wm.SpinIndependent, wm.SpinDependent


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.floats(1, 2000), st.floats(10, 200), st.floats(-200, 200), st.floats(20, 900))
def test_end_points_against_a_collision_in_the_centre_of_mass(mass, nucleus, splitting, speed):
    ends = np.array(SI(splitting=splitting).energies_at(speed, mass, nucleus))
    reduced, beta = mass * nucleus / (mass + nucleus), speed / SPEED_OF_LIGHT
    kinetic = reduced * beta**2 / 2 - splitting * 1e-6  # left after the collision
    if kinetic < 0:
        assert np.isnan(ends).all()
        return
    frame, within = mass * beta / (mass + nucleus), np.sqrt(2 * reduced * kinetic) / nucleus
    exact = 1e6 * nucleus / 2 * np.array([frame - within, frame + within]) ** 2
    np.testing.assert_allclose(ends, exact, rtol=1e-6, atol=1e-12)
    speeds = SI(splitting=splitting).minimum_speed(ends[ends > 1e-9], mass, nucleus)
    np.testing.assert_allclose(speeds, speed, rtol=1e-6)


def test_each_part_of_a_sum_has_its_own_rows_and_speeds():
    both = SI() + 0.5 * SD(splitting=50)
    scattering = Scattering(wm.parse_target("Xe"), both, "helm")
    assert [n.mass_number for n in scattering.nuclei[9:]] == [129, 131]
    softest, hardest = scattering.energies_at(np.array([100.0, 600.0]), 100)
    assert not softest[:9].any()
    assert np.isnan(hardest[9:, 0]).all()
    assert scattering.speeds(softest[9, 1:], 100)[9] == pytest.approx(600)
    assert scattering.speeds(hardest[0, 1:], 100)[0] == pytest.approx(600)


HARD_SPECTRA = {
    "endothermic": ("Xe", 100, SI(splitting=40), "shm"),
    "barely allowed": ("Xe131", 100, SI(splitting=191), "shm"),
    "exothermic": ("CaWO4", 30, SI(splitting=-30), "stream"),
    "a narrow line": ("Si", 0.1, SI(splitting=-2000), "shm"),
    "a box": ("Ge76", 5, SI(splitting=-100), SingleSpeed(20)),
    "a light mediator": ("Ge", 50, SI(mediator_mass=1e-4), "shm"),
    "a sum": ("Xe", 200, SD(momentum_power=2) + 1e-6 * SI(splitting=100), "shm"),
}


def dense_integral(target, wimp, energies):
    options = {"mass": wimp.mass, "halo": wimp.halo, "interaction": wimp.interaction}
    rates = wm.recoil_spectrum(target, energies, **options)
    return cumulative_trapezoid(rates, energies, initial=0)


@pytest.mark.parametrize("case", HARD_SPECTRA)
def test_totals_grids_and_toys_against_a_dense_quadrature(case):
    target, mass, interaction, halo = HARD_SPECTRA[case]
    wimp = Wimp(mass, halo, interaction=interaction)
    coarse = np.geomspace(1e-11, 1000, 30_000)
    rising = np.flatnonzero(np.diff(dense_integral(target, wimp, coarse)))
    energies = np.geomspace(*coarse[[max(rising[0] - 1, 0), rising[-1] + 2]], 60_000)
    below = dense_integral(target, wimp, energies)
    total = pytest.approx(below[-1], rel=2e-4, abs=0)
    assert wm.total_rate(target, mass=mass, halo=halo, interaction=interaction) == total
    detector = wm.Experiment(target, q_min=0, q_max=1000, exposure=1)
    assert signal_rate(detector, wimp) == total
    assert expected_spectrum(detector, wimp).total == total
    detector = detector.replace(exposure=50_000 / below[-1])
    (toy,) = wm.simulate(
        [detector], mass=mass, halo=halo, interaction=interaction, cross_section=1e-45
    )
    assert abs(len(toy.events) - 50_000) < 900
    assert kstest(toy.events, lambda q: np.interp(q, energies, below / below[-1])).pvalue > 1e-3


@pytest.mark.parametrize("resolution", [0.001, 0.3])
@pytest.mark.parametrize("case", ["a narrow line", "a box"])
def test_smearing_a_line_keeps_its_events(case, resolution):
    target, mass, interaction, halo = HARD_SPECTRA[case]
    wimp = Wimp(mass, halo, interaction=interaction)
    detector = wm.Experiment(target, q_min=1, q_max=100, exposure=1, resolution=resolution)
    rate = wm.total_rate(target, mass=mass, halo=halo, interaction=interaction)
    assert signal_rate(detector, wimp) == pytest.approx(rate, rel=2e-4, abs=0)
    assert expected_spectrum(detector, wimp).total == pytest.approx(rate, rel=2e-4, abs=0)


@pytest.mark.parametrize("resolution", [None, 1.0])
def test_a_splitting_that_no_wimp_can_pay_gives_no_events(resolution):
    detector = wm.Experiment("Si", q_min=0, q_max=100, exposure=1e9, resolution=resolution)
    wimp = {"mass": 20, "interaction": SI(splitting=150), "cross_section": 1e-40}
    assert wm.total_rate("Si", **wimp) == 0
    assert len(wm.simulate([detector], **wimp)[0].events) == 0

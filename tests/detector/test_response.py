"""The detector response against quadrature, event-by-event Monte Carlo and conservation."""

import numpy as np
import pytest
from likelihood_quadrature import smeared_by_quadrature

from wimpmass._util.errors import InputError
from wimpmass.detector.background import Background
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.resolution import ResolutionModel
from wimpmass.detector.response import Response
from wimpmass.detector.smearing import smear
from wimpmass.detector.spectra import signal_rate, signal_spectrum, spectrum_grid
from wimpmass.physics.interactions.spin_independent import SpinIndependent
from wimpmass.physics.scattering import Wimp
from wimpmass.physics.spectrum import recoil_spectrum, total_rate
from wimpmass.reconstruction.cells import Folding

WIMP = {"mass": 50.0, "halo": "shm", "cross_section": 1e-45}
TURN_ON = ([2.0, 4.0, 9.0, 60.0], [0.0, 0.5, 0.8, 0.7])
COLD = {"name": "stream", "v0": 0}


def on_grid(detector, wimp):
    grid = spectrum_grid(detector, Wimp(mass=wimp["mass"], halo=wimp["halo"]))
    assert np.isfinite(grid).all()
    assert (np.diff(grid) > 0).all()
    return np.trapezoid(signal_spectrum(detector, Wimp(**wimp), grid), grid)


def test_ideal_detector_sees_the_recoil_spectrum_in_its_window():
    detector = Experiment("CaWO4", q_min=3, q_max=40, efficiency=0.5)
    energies = np.array([[50.0, 3.0, 17.0], [2.9, 40.0, -1.0]])
    inside = (energies >= 3) & (energies <= 40)
    expected = 0.5 * recoil_spectrum("CaWO4", np.abs(energies), **WIMP, fn_fp=-0.5) * inside
    np.testing.assert_allclose(
        signal_spectrum(detector, Wimp(**WIMP | {"interaction": SpinIndependent(-0.5)}), energies),
        expected,
    )


@pytest.mark.parametrize(
    "resolution", [1e-4, 1.0, 15.0, ResolutionModel(0.1, 0.4, 0.03), ([0, 50], [0.5, 3.0])]
)
def test_smearing_equals_direct_quadrature(resolution):
    detector = Experiment(
        "NaI",
        q_min=1,
        q_max=150,
        resolution=resolution,
        efficiency={"Na": TURN_ON, "I": 0.6},
        measured_efficiency={"Na": 0.9, "I": lambda energy: 1 - np.exp(-energy / 3)},
    )
    wimp = WIMP | {"halo": "stream"}
    energies = [1.0, 4.0, 36.0, 125.0]
    kinks = [*TURN_ON[0], 50]
    direct = [smeared_by_quadrature(detector, e, **wimp, kinks=kinks) for e in energies]
    np.testing.assert_allclose(signal_spectrum(detector, Wimp(**wimp), energies), direct, rtol=1e-4)


@pytest.mark.parametrize("width", [1e-12, 1e-5, 1e-2, 0.1])
@pytest.mark.parametrize("halo", ["shm", COLD])
def test_smearing_conserves_counts(width, halo):
    # With σ a tenth of the energy at most, no recoil is pushed below zero.
    detector = Experiment("Ge76", q_min=0, q_max=np.inf, resolution=ResolutionModel(linear=width))
    wimp = WIMP | {"halo": halo}
    assert on_grid(detector, wimp) == pytest.approx(total_rate("Ge76", **wimp), rel=2e-5)
    assert signal_rate(detector, Wimp(**wimp)) == pytest.approx(
        total_rate("Ge76", **wimp), rel=2e-5
    )


def test_migration_across_both_edges_matches_monte_carlo():
    rng = np.random.default_rng(1)
    resolution, scale = ResolutionModel(1.0, 1.0), 1.1
    detector = Experiment(
        "Ar40",
        q_min=10,
        q_max=30,
        resolution=resolution,
        efficiency=TURN_ON,
        measured_efficiency=lambda energy: energy / 30,
    )
    recoils = rng.uniform(0, 100, 2_000_000)
    measured = scale * rng.normal(recoils, resolution(recoils))
    weights = 100 * recoil_spectrum("Ar40", recoils, **WIMP) * np.interp(recoils, *TURN_ON)
    weights *= measured / 30 * ((measured > 10) & (measured < 30))
    error = weights.std() / np.sqrt(len(weights))
    rate = signal_rate(detector, Wimp(**WIMP), energy_scale=scale)
    assert rate == pytest.approx(weights.mean(), abs=4 * error)


@pytest.mark.parametrize("scale", [0.9, 1.1])
def test_bins_hold_the_recoils_that_an_energy_scale_moves_into_them(scale):
    detector, wimp = Experiment("Ge76", q_min=10, q_max=30, resolution=0.01), Wimp(**WIMP)
    binned = Response(detector, wimp.interaction, scale).in_bins(np.array([10.0, 28.0, 30.0]))
    matrix, speeds, _ = Folding.of(
        binned.scattering, binned.matrix().toarray(), binned.recoils, wimp.mass, 1.0
    )
    counts = matrix @ wimp.halo.eta(speeds) * wimp.cross_section * wimp.halo.density
    exact = total_rate("Ge76", **WIMP, q_min=28 / scale, q_max=30 / scale)
    assert counts[-1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("resolution", [2.0, ResolutionModel(0.1, 0.4)])
def test_smearing_in_tiles_equals_the_sum_over_its_entries(resolution):
    points, edges = np.geomspace(1, 90, 1000), np.linspace(0, 40, 9)
    (smearing,) = smear(resolution, points, edges, energy_scale=1.1)
    spectra = np.exp(-np.outer([0.1, 1.0], smearing.recoils))
    rows, nodes, weights = smearing.entries()
    expected = [np.bincount(rows, weights * one[nodes], len(points)) for one in spectra]
    np.testing.assert_allclose(smearing.apply(spectra), expected, rtol=1e-12)


@pytest.mark.parametrize("halo", ["shm", "dark-disk", "stream", COLD])
@pytest.mark.parametrize(
    ("mass", "q_min", "q_max"),
    [(0.5, 0, np.inf), (5, 2.0, 100), (5, 2.24, np.inf), (50, 7, 45), (1e5, 0, np.inf)],
)
def test_trapezoid_rule_on_the_grid_gives_the_total_rate(mass, q_min, q_max, halo):
    wimp = WIMP | {"mass": mass, "halo": halo}
    exact = total_rate("Xe", **wimp, q_min=q_min, q_max=q_max)
    detector = Experiment("Xe", q_min=q_min, q_max=q_max)
    assert exact > 0
    assert on_grid(detector, wimp) == pytest.approx(exact, rel=2e-5, abs=0)
    assert signal_rate(detector, Wimp(**wimp)) == pytest.approx(exact, rel=2e-5, abs=0)


@pytest.mark.parametrize("resolution", [None, 1e-3])
def test_a_step_in_an_efficiency_function_is_found(resolution):
    detector = Experiment(
        "Si28", q_min=1, q_max=90, efficiency=lambda q: 1.0 * (q > 7.3), resolution=resolution
    )
    exact = total_rate("Si28", **WIMP, q_min=7.3, q_max=90)
    assert on_grid(detector, WIMP) == pytest.approx(exact, rel=2e-5)
    assert signal_rate(detector, Wimp(**WIMP)) == pytest.approx(exact, rel=2e-5)


def test_the_grid_integrates_backgrounds_where_no_signal_falls():
    backgrounds = [
        Background(1),
        Background(1, "exponential", scale=0.05),
        Background(1, ([20, 30, 40], [1, 3, 1])),
        Background(1, lambda energy: np.exp(-50 * (energy - 60) ** 2)),
    ]
    detector = Experiment("Ge", q_min=5, q_max=100, background=backgrounds)
    grid = spectrum_grid(detector, Wimp(mass=1, halo="shm"))
    assert on_grid(detector, WIMP | {"mass": 1}) == 0
    for background in backgrounds:
        assert np.trapezoid(background.density(grid, 5, 100), grid) == pytest.approx(1, rel=2e-5)


def test_bad_input_is_refused():
    detector = Experiment("Ge", q_min=5, q_max=100)
    with pytest.raises(InputError, match="mass"):
        signal_spectrum(detector, Wimp(**WIMP | {"mass": -1}), [10.0])
    with pytest.raises(InputError, match="NaN"):
        signal_spectrum(detector, Wimp(**WIMP), [np.nan])

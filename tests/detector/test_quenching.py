"""Quenching factors and response matrices, against recoils put through them one by one."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import wimpmass as wm
from wimpmass.detector.response import Response
from wimpmass.detector.spectra import expected_spectrum, measured_spectrum, signal_rate
from wimpmass.detector.unquenching import in_recoil_energy
from wimpmass.physics.scattering import Wimp
from wimpmass.reconstruction.cells import Folding

EFFICIENCY = [[2, 0.1], [12, 0.8], [150, 0.9]]
SODIUM = [[3, 0.08], [10, 0.13], [50, 0.2], [100, 0.24]]


def lindhard(recoils):
    return wm.Lindhard().factor("Ge", recoils)


def gaussian_matrix(factor, sigma, *, gain=1.0, top=30.0):
    true, measured = np.linspace(0, 130, 391), np.linspace(0, top, 121)
    middles = (true[1:] + true[:-1])[:, None] / 2
    chances = np.diff(ndtr((measured - middles * factor(middles)) / sigma))
    return wm.ResponseMatrix(true, gain * measured, chances, unit="PE")


def test_lindhard_gives_germaniums_known_constant():
    # Lewin and Smith's k is 0.157 for germanium, and gives a quarter at 14 keV.
    assert lindhard(14.0) == pytest.approx(wm.Lindhard(0.157).factor("Ge", 14.0), rel=3e-3)
    assert lindhard(14.0) == pytest.approx(0.25, abs=0.005)


@pytest.mark.parametrize(
    "interaction", [wm.SpinIndependent(), wm.SpinIndependent(splitting=-30), wm.SpinDependent(1, 0)]
)
def test_a_compounds_spectrum_is_that_of_recoils_quenched_one_by_one(interaction):
    factors = {"Na": lambda q: np.interp(q, *np.transpose(SODIUM)), "I": lambda q: 0.09}
    detector = wm.Experiment(
        "NaI",
        q_min=0.7,
        q_max=12,
        exposure=1,
        efficiency=EFFICIENCY,
        quenching={"Na": SODIUM, "I": 0.09},
        resolution=wm.ResolutionModel(sqrt=0.3),
    )
    edges, recoils = np.geomspace(0.7, 12, 9), np.linspace(0.0025, 299.9975, 60_000)
    counts = np.zeros(8)
    for element, share in detector.target.composition.items():
        rates = wm.recoil_spectrum(element, recoils, mass=60, interaction=interaction)
        weights = 0.005 * share * rates * np.interp(recoils, *np.transpose(EFFICIENCY))
        visible = (recoils * factors[element](recoils))[:, None]
        counts += weights @ np.diff(ndtr((edges - visible) / (0.3 * np.sqrt(visible))))
    wimp = Wimp(60, interaction=interaction)
    np.testing.assert_allclose(expected_spectrum(detector, wimp).in_bins(edges), counts, rtol=1e-3)
    binned = Response(detector, interaction).in_bins(edges)
    scattering, response, recoils = binned.scattering, binned.matrix(), binned.recoils
    matrix, speeds, _ = Folding.of(scattering, response.toarray(), recoils, 60, 1.0)
    folded = matrix @ wimp.halo.eta(speeds) * wimp.cross_section * wimp.halo.density
    np.testing.assert_allclose(folded, counts, rtol=2e-3)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.05, 0.9), st.floats(-0.3, 0.5), st.floats(8, 500))
def test_quenching_moves_events_and_loses_none(scale, power, mass):
    def factor(recoils):
        return scale * ((recoils + 1) / 100) ** power / 100 ** max(-power, 0)

    plain = wm.Experiment("Ge", q_min=2, q_max=60, efficiency=EFFICIENCY)
    quenched = plain.replace(q_min=2 * factor(2), q_max=60 * factor(60), quenching=factor)
    assert signal_rate(quenched, Wimp(mass)) == pytest.approx(signal_rate(plain, Wimp(mass)), 5e-4)


def test_any_recoils_go_through_the_quenching():
    detector = wm.Experiment("CaWO4", q_min=0.5, q_max=9, quenching={"Ca": 0.2, "W": 0.1, "O": 0.4})
    spectrum = measured_spectrum(detector, lambda _, q: np.exp(-q / 10), [400.0])
    shares, factors = detector.target.composition, detector.quenching
    exact = sum(
        s * 10 * -np.diff(np.exp(-np.array([0.05, 0.9]) / factors[e])) for e, s in shares.items()
    )
    assert spectrum.total == pytest.approx(exact[0], rel=1e-4)


def test_nothing_is_seen_below_a_cut_off():
    detector = wm.Experiment("Si", q_min=0.2, q_max=9, quenching=[[0.3, 0], [2, 0.15], [20, 0.3]])
    low, high = detector.energy_maps["Si"].recoils([0.2, 9])
    assert low * np.interp(low, [0.3, 2], [0, 0.15]) == pytest.approx(0.2, rel=1e-4)
    rate = wm.total_rate("Si", mass=10, q_min=low, q_max=high)
    assert signal_rate(detector, Wimp(10)) == pytest.approx(rate, rel=1e-3)


@pytest.mark.parametrize(
    "quenching",
    [[[2, 0], [2, 0.2], [50, 0.2]], [[2, 0], [2.1, 0.2], [50, 0.2]], lambda q: 0.2 * (q > 2)],
)
def test_nor_in_a_window_that_reaches_below_a_steep_cut_off(quenching):
    detector = wm.Experiment("Si", q_min=0, q_max=9, exposure=1, quenching=quenching)
    rate = pytest.approx(wm.total_rate("Si", mass=8, q_min=2), rel=1e-3)
    assert signal_rate(detector, Wimp(8)) == rate
    assert expected_spectrum(detector, Wimp(8)).total == rate
    assert signal_rate(in_recoil_energy(detector), Wimp(8)) == rate


def test_a_matrix_of_a_gaussian_gives_the_gaussians_counts():
    matrices = {"Na": gaussian_matrix(lambda q: 0.3, 0.5, gain=7)}
    matrices["I"] = gaussian_matrix(lambda q: 0.09, 0.5, gain=7)
    common = {"exposure": 1, "efficiency": EFFICIENCY}
    exact = wm.Experiment(
        "NaI", q_min=1, q_max=10, quenching={"Na": 0.3, "I": 0.09}, resolution=0.5, **common
    )
    binned = wm.Experiment("NaI", q_min=7, q_max=70, response=matrices, **common)
    edges = np.arange(1, 10.5)
    np.testing.assert_allclose(
        expected_spectrum(binned, Wimp(40)).in_bins(7 * edges),
        expected_spectrum(exact, Wimp(40)).in_bins(edges),
        rtol=4e-3,
    )


def test_a_matrix_with_a_tail_gives_its_own_product():
    chances = [[0.5, 0.1, 0], [0.2, 0.6, 0], [0.3, 0, 0.7]]
    matrix = wm.ResponseMatrix([2, 10, 30, 80], [0, 5, 50, 60], chances)
    true = [
        wm.total_rate("Ge", mass=50, q_min=a, q_max=b) for a, b in [(2, 10), (10, 30), (30, 80)]
    ]
    detector = wm.Experiment("Ge", q_min=0, q_max=60, exposure=1e7, response=matrix)
    counts = 1e7 * np.array(true) @ chances
    spectrum = expected_spectrum(detector, Wimp(50))
    np.testing.assert_allclose(spectrum.in_bins(matrix.measured_edges), counts, rtol=1e-5)
    (toy,) = wm.simulate([detector], mass=50, cross_section=1e-45)
    drawn = np.histogram(toy.events, matrix.measured_edges)[0]
    assert stats.chi2.sf(((drawn - counts) ** 2 / counts).sum(), 3) > 1e-3
    warnings = " ".join(wm.fit([toy], "fixed-halo").warnings)
    assert "ends at a recoil energy of 80 keV" in warnings


@pytest.fixture(scope="module")
def recoil_data():
    planned = [wm.Experiment(t, q_min=3, q_max=80, efficiency=EFFICIENCY) for t in ("Si", "Ge")]
    return wm.simulate(planned, mass=40, expected_events=900, seed=4)


def quenched(ge, **changes):
    window = np.array([ge.q_min, ge.q_max])
    q_min, q_max = window * lindhard(window)
    energies = ge.energies * lindhard(ge.energies)
    return ge.replace(energies=energies, q_min=q_min, q_max=q_max, quenching="lindhard", **changes)


@pytest.mark.parametrize("method", ["auto", "moments", "score"])
def test_a_clean_quenched_detector_gives_the_mass_of_its_recoils(recoil_data, method):
    si, ge = recoil_data
    plain = wm.fit([si, ge.replace(measured_efficiency=lambda q: 1 - q * lindhard(q) / 50)], method)
    found = wm.fit([si, quenched(ge, measured_efficiency=lambda e: 1 - e / 50)], method)
    assert found.method == plain.method
    assert (found.mass, *found.interval()) == pytest.approx((plain.mass, *plain.interval()), 1e-3)


@pytest.mark.parametrize("method", ["score", "likelihood", "fixed-halo"])
def test_so_does_one_with_a_background(recoil_data, method):
    si, ge = recoil_data
    recoils = np.linspace(3, 80, 400)
    visible = recoils * lindhard(recoils)
    flat_in_recoil = (visible, np.gradient(recoils, visible))
    plain = wm.fit([si, ge.replace(background=wm.Background(5, "flat", 3))], method)
    found = wm.fit([si, quenched(ge, background=wm.Background(5, flat_in_recoil, 3))], method)
    assert abs(found.mass - plain.mass) < 0.1 * np.ptp(plain.interval()) / 2


@pytest.mark.parametrize("method", ["score", "likelihood", "fixed-halo"])
def test_a_matrix_gives_the_mass_of_the_same_quenching_and_resolution(method):
    si = wm.Experiment("Si", q_min=3, q_max=80)
    ge = wm.Experiment("Ge", q_min=1, q_max=25, quenching="lindhard", resolution=0.3)
    si, ge = wm.simulate([si, ge], mass=40, expected_events=900, seed=5)
    ge = ge.replace(energies=np.histogram(ge.events, 48, (1, 25)))
    in_pe = wm.Experiment(
        "Ge",
        wm.Bins(40 * ge.data.edges, ge.data.counts),
        exposure=ge.exposure,
        response=gaussian_matrix(lindhard, 0.3, gain=40),
    )
    plain, found = wm.fit([si, ge], method), wm.fit([si, pickle.loads(pickle.dumps(in_pe))], method)
    assert abs(found.mass - plain.mass) < 0.1 * np.ptp(plain.interval()) / 2
    assert found.warnings == plain.warnings


def test_a_studys_toy_is_the_simulated_one_in_kevee():
    planned = [wm.Experiment("Si", q_min=3, q_max=80)]
    planned.append(wm.Experiment("Ge", q_min=0.5, q_max=25, quenching="lindhard"))
    plan = wm.StudyPlan(planned, mass=40, expected_events=200, toys=3)
    toy = wm.simulate(plan, toy=2)
    assert (toy[1].energy_unit, toy[1].q_min) == ("keVee", 0.5)
    assert wm.study(plan).rows[0]["mass"][2] == pytest.approx(wm.fit(toy).mass, rel=2e-3)


def test_reconstruction_sees_through_the_quenching(recoil_data):
    ge, tiny = recoil_data[1], wm.Background(1e-3)
    plain = wm.reconstruct([ge.replace(background=tiny)], mass=40).combined.cross_section
    found = wm.reconstruct([quenched(ge, background=tiny)], mass=40).combined.cross_section
    assert abs(found.value - plain.value) < 0.2 * (plain.upper - plain.lower) / 2


def test_ideal_methods_refuse_what_they_cannot_convert():
    planned = [
        wm.Experiment(t, q_min=1, q_max=25, quenching=0.3, resolution=0.2) for t in ("Si", "Ge")
    ]
    with pytest.raises(wm.InputError, match="does not measure recoil energies"):
        wm.study(planned, mass=40, expected_events=50, toys=2, methods="conditional")


SQUARE = [0, 10, 20], [0, 5, 10]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"quenching": 25}, "a fraction"),
        ({"quenching": [[1, 15], [50, 30]]}, "not a percentage"),
        ({"quenching": [[1, 0.3], [10, 0.3], [11, 0.1]]}, "harder recoils would look softer"),
        ({"quenching": [[1, 0], [50, 0]]}, "nowhere positive"),
        ({"quenching": "lindhardt"}, "lindhard"),
        ({"quenching": {"Si": 0.3}}, "needs one for each of Ge"),
        ({"response": np.eye(3)}, "must be a ResponseMatrix"),
        ({"response": wm.ResponseMatrix(*SQUARE, np.eye(2)), "resolution": 1}, "already holds"),
    ],
)
def test_bad_settings_are_refused(changes, message):
    with pytest.raises(wm.InputError, match=message):
        wm.Experiment("Ge", q_min=1, q_max=10, **changes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*SQUARE, [[0.9, 0.6], [0.1, 0.4]]), "transpose it"),
        ((*SQUARE, [[90, 60], [10, 40]]), "Divide each row"),
        ((*SQUARE, [[0.5, -0.1], [0, 1]]), "0 or more"),
        (([0, 10], [0, 5, 10], [[0.5], [0.5]]), "Transpose it"),
        (([10, 0], [0, 5], [[1]]), "must increase"),
        ((np.arange(2002), [0, 5], np.ones((2001, 1))), "above the limit"),
    ],
)
def test_bad_matrices_are_refused(arguments, message):
    with pytest.raises(wm.InputError, match=message):
        wm.ResponseMatrix(*arguments)


@pytest.mark.parametrize("method", ["likelihood", "fixed-halo"])
def test_a_likelihood_refuses_events_that_would_cross_a_matrixs_edges(recoil_data, method):
    matrix = wm.ResponseMatrix(*SQUARE, np.eye(2))
    germanium = recoil_data[1].replace(response=matrix, energy_scale_uncertainty=0.02)
    with pytest.raises(wm.InputError, match="Bin the events"):
        wm.fit([recoil_data[0], germanium], method)

"""LikelihoodCost and FixedHaloCost against the NumPy twin, and as costs of iminuit."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import NormalConstraint
from likelihood_setups import CROSS_SECTION, silicon_germanium, three_targets, toys
from likelihood_twin import TwinCost
from scipy.optimize import minimize

import wimpmass as wm
from wimpmass.methods.likelihood import FixedHaloCost, LikelihoodCost


@pytest.fixture(scope="module")
def benchmark():
    return next(toys(three_targets()))


@pytest.fixture(scope="module")
def awkward():
    """Compounds, isotopes, every kind of response, and a detector that saw nothing."""
    detectors = [
        wm.Experiment(
            "NaI",
            q_min=2,
            q_max=60,
            exposure=3e5,
            resolution=wm.ResolutionModel(0.3, 0.3),
            efficiency={"Na": 0.9, "I": lambda energy: 1 - np.exp(-energy / 4)},
            measured_efficiency={"Na": lambda energy: 1 - energy / 100, "I": 0.8},
            background=[wm.Background(10), wm.Background(10, "exponential", scale=5)],
        ),
        wm.Experiment("Ge", q_min=0, q_max=80, exposure=2e5, form_factor="woods-saxon"),
    ]
    return [*next(toys(detectors)), wm.Experiment("C3F8", q_min=20, q_max=50, exposure=1e5)]


def twin_profile(cost, mass, **options):
    twin = TwinCost(cost, pieces=24, **options)
    steps = twin.steps_at(mass, twin.scales)
    densities, totals = zip(*(d.response(mass, steps) for d in twin.detectors), strict=True)
    shapes = np.concatenate(densities) / sum(totals)

    def with_gradient(amounts):
        model = shapes @ amounts + twin.background
        return amounts.sum() - np.log(model).sum(), 1 - shapes.T @ (1 / model)

    amounts, bounds = twin.nuisance_starts, [(1e-10, None)] * len(twin.nuisances)
    for _ in range(5):  # L-BFGS-B may stop early, and goes on when restarted
        amounts = minimize(with_gradient, amounts, jac=True, bounds=bounds, tol=1e-14).x
    return twin.evaluate(mass, amounts)


@pytest.mark.parametrize("mass", [0.1, 20, 50, 1e5])
def test_the_cost_equals_the_twin(benchmark, awkward, mass):
    for data in (benchmark, awkward):
        cost = LikelihoodCost(data, refinement=4)
        expected = twin_profile(cost, mass)
        assert cost(mass) == pytest.approx(expected, abs=2e-3)
        assert LikelihoodCost(data)(mass) == pytest.approx(expected, abs=0.05)


def test_a_start_from_bins_reaches_the_same_minimum():
    cost = LikelihoodCost(next(toys(three_targets(events=8000))), refinement=4)
    assert cost(30) == pytest.approx(twin_profile(cost, 30), abs=2e-3)


def test_every_nuisance_parameter_acts_as_in_the_twin(awkward):
    germanium, sodium, empty = awkward
    flat, falling = sodium.background
    uncertain = [
        wm.Background(10, uncertainty=4),
        wm.Background(10, "exponential", "free", scale=5, name="surface"),
    ]
    cost = LikelihoodCost(
        [
            sodium.replace(background=uncertain, energy_scale_uncertainty=0.05),
            germanium.replace(exposure_uncertainty=0.1, energy_scale_uncertainty=0.02),
            empty,
        ],
        fn_fp="free",
        refinement=4,
    )
    values = {
        "mass": 40.0,
        "exposure_Ge": 1.2,
        "energy_scale_Ge": 0.98,
        "energy_scale_NaI": 1.1,
        "background_NaI_1": flat.expected,
        "surface": falling.expected,
        "fn_fp": -0.3,
    }
    assert Minuit(cost, **values).parameters == tuple(values)
    cost_of_twin = LikelihoodCost([sodium, germanium.replace(exposure=1.2 * 2e5), empty])
    cost_of_twin.steps_at = cost.steps_at
    expected = twin_profile(cost_of_twin, 40.0, fn_fp=-0.3, energy_scales=np.array([1, 0.98, 1.1]))
    constraints = 2**2 + 1**2 + 2**2
    assert cost(*values.values()) == pytest.approx(expected + constraints, abs=2e-3)


@pytest.mark.parametrize("uncertainty", [5, "free"])
def test_backgrounds_fitted_inside_equal_those_fitted_by_minuit(uncertainty):
    background = wm.Background(25, uncertainty=uncertainty)
    data = [e.replace(background=background) for e in next(toys(silicon_germanium()))]
    value, counts = LikelihoodCost(data).profile(60)
    inside = LikelihoodCost(data, profile_backgrounds=True)
    assert inside(60) == pytest.approx(value, abs=1e-3)
    assert inside.fitted(60).backgrounds == pytest.approx(counts, abs=0.2)
    assert abs(counts - 25).max() > 2


def test_an_empty_detector_costs_twice_its_expected_events(benchmark):
    empty = wm.Experiment("Ne20", q_min=5, q_max=50, exposure=1e3)
    without, with_empty = (
        LikelihoodCost(d, refinement=4) for d in (benchmark, [*benchmark, empty])
    )
    model = without.fitted(50)
    wimp = {"mass": 50, "halo": model.halo, "cross_section": model.cross_section}
    expected = 1e3 * wm.total_rate("Ne20", q_min=5, q_max=50, **wimp)
    assert expected > 1e-3
    assert with_empty(50) - without(50) == pytest.approx(2 * expected, rel=0.01)


def test_shapes_alone_ignore_the_exposures(benchmark):
    missing = [benchmark[0].replace(exposure=None), *benchmark[1:]]
    loose = [benchmark[0].replace(exposure=7.0), *benchmark[1:]]
    shapes = LikelihoodCost(missing).profile(70)[0]
    assert LikelihoodCost(loose, shape_only=True).profile(70)[0] == pytest.approx(shapes)
    model = LikelihoodCost(missing).fitted(70)
    assert model.signals == pytest.approx(
        [len(e.events) for e in LikelihoodCost(missing).experiments], rel=0.01
    )
    assert shapes < LikelihoodCost(benchmark)(70)


def test_the_fitted_eta_is_in_physical_units():
    cost = LikelihoodCost(next(toys(three_targets(events=50_000))))
    speeds, halo = np.array([200.0, 300.0, 400.0]), wm.make_halo("shm")
    truth = CROSS_SECTION * halo.eta(speeds)
    np.testing.assert_allclose(cost.eta(speeds, 50), truth, rtol=0.05)
    np.testing.assert_allclose(cost.eta(speeds, 50, density=0.6), truth / 2, rtol=0.05)
    fitted = cost.fitted(50).halo
    grid = np.linspace(0, fitted.v_max, 20_000)
    assert np.trapezoid(fitted.speed_density(grid), grid) == pytest.approx(1, rel=1e-4)


def test_the_fixed_halo_cost_equals_the_plain_formula(benchmark):
    wimp = {"mass": 70, "halo": "stream"}
    rates = [e.exposure * wm.recoil_spectrum(e.target, e.events, **wimp) for e in benchmark]
    total = sum(
        e.exposure * wm.total_rate(e.target, q_min=e.q_min, q_max=e.q_max, **wimp)
        for e in benchmark
    )
    densities = np.concatenate(rates)
    expected = 2 * (len(densities) - np.log(densities * len(densities) / total).sum())
    assert FixedHaloCost(benchmark, halo="stream")(70) == pytest.approx(expected, abs=1e-3)


def test_a_constraint_adds_and_minos_works(benchmark):
    cost = LikelihoodCost(benchmark)
    minuit = Minuit(cost + NormalConstraint("mass", 48, 5), mass=50).migrad().minos()
    errors = minuit.merrors["mass"]
    assert errors.is_valid
    for end in minuit.values["mass"] + np.array([errors.lower, errors.upper]):
        assert cost(end) + ((end - 48) / 5) ** 2 == pytest.approx(minuit.fval + 1, abs=0.02)


def test_threads_and_pickled_copies_give_the_same_values(awkward):
    cost = LikelihoodCost([e.replace(energy_scale_uncertainty=0.05) for e in awkward[::2]])
    points = [(mass, 1.0, scale) for mass in (20, 50, 90) for scale in np.linspace(0.9, 1.1, 12)]
    copy = pickle.loads(pickle.dumps(cost))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda point: cost(*point), points)) == [copy(*p) for p in points]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 2}, "steps"),
        ({"fn_fp": "fre"}, "fn_fp"),
        ({"fn_fp": "free", "shape_only": True}, "needs every exposure"),
        ({"fn_fp": -18 / 22}, "Ar40 would see no WIMPs"),
    ],
)
def test_bad_options_are_refused(benchmark, options, message):
    with pytest.raises(wm.InputError, match=message):
        LikelihoodCost(benchmark, **options)


def test_unusable_detectors_are_refused(benchmark):
    with pytest.raises(wm.InputError, match="at least two"):
        LikelihoodCost(benchmark[:1])
    with pytest.raises(wm.InputError, match="No detector has any events"):
        LikelihoodCost(three_targets())
    with pytest.raises(wm.InputError, match="check the window and the unit"):
        LikelihoodCost([e.replace(energies=1000 * e.energies) for e in benchmark])
    twins = [e.replace(background=wm.Background(1, uncertainty=1, name="mass")) for e in benchmark]
    with pytest.raises(wm.InputError, match="Two parameters are called 'mass'"):
        LikelihoodCost(twins)

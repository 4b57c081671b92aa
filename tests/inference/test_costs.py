"""The contract with iminuit, whose cost hooks are private and could change."""

import pickle

import numpy as np
import pytest
from iminuit import Minuit
from iminuit.cost import Cost, NormalConstraint
from matplotlib import pyplot

import wimpmass as wm
from wimpmass.inference.cost import MassCost
from wimpmass.inference.minos import MinosTest


@pytest.fixture(params=[wm.MomentCost, wm.ConditionalCost])
def make_cost(request):
    return request.param


def test_a_cost_adds_pickles_and_draws(make_cost, pair):
    cost = make_cost(pair)
    total = pickle.loads(pickle.dumps(cost + NormalConstraint("mass", 40, 2)))
    assert isinstance(cost, Cost)
    assert total(36) == pytest.approx(cost(36) + 4)
    minuit = Minuit(total, mass=50).migrad().minos()
    assert minuit.valid
    assert minuit.merrors["mass"].is_valid
    assert 28 < minuit.values["mass"] < 40
    assert minuit.ndof == cost.ndata
    minuit.visualize()
    legends = [axes.get_legend() for axes in pyplot.gcf().axes]
    assert [text.get_text() for text in legends[0].get_texts()] == ["Si28", "Ge76"]


def test_log_mass_and_mnprofile(make_cost, pair):
    minuit = Minuit(make_cost(pair, log=True), log_mass=4).migrad()
    grid, values, _ = minuit.mnprofile("log_mass", size=5)
    np.testing.assert_allclose(values, [make_cost(pair)(mass) for mass in np.exp(grid)])
    assert minuit.limits["log_mass"] == pytest.approx(np.log([0.1, 1e5]))


def test_nonsense_is_rejected_without_nan(make_cost, pair):
    assert all(1e20 < make_cost(pair)(mass) < np.inf for mass in (np.nan, -1.0, 0.0))


class Shaped(MassCost):
    """A cost of a known shape in ln(mass), on which plain MINOS fails."""

    def __init__(self, experiments, shape):
        super().__init__(experiments, log=True)
        self.shape = shape

    def evaluate(self, mass, nuisances):
        return self.shape(np.log(mass))

    def data_points(self):
        return 1

    comparison = None


@pytest.mark.parametrize(
    ("shape", "log_ends"),
    [
        pytest.param(lambda x: abs(x - 4), [3, 5], id="kink"),
        pytest.param(lambda x: 0.01 * (x - 4) ** 2 + 3 * (abs(x - 4) > 0.5), [3.5, 4.5], id="step"),
        pytest.param(
            lambda x: (x - 4) ** 2 if x < 4 else 0.5 * np.tanh(x - 4) ** 2, [3, np.inf], id="open"
        ),
        pytest.param(
            lambda x: min(4 * (x - 2) ** 2 + 0.75, 4 * (x - 5) ** 2),
            [1.75, 2.25, 4.5, 5.5],
            id="split",
        ),
        pytest.param(
            lambda x: 0.5 * np.tanh(50 * (x - 4)) ** 2 + (x - 4) ** 2 / 32, [0, 8], id="far"
        ),
    ],
)
def test_every_end_lies_on_the_profile(pair, shape, log_ends):
    found = np.ravel(MinosTest(Shaped(pair, shape)).accepted(1))
    np.testing.assert_allclose(np.log(found), log_ends, atol=3e-3)


def assert_gradient_matches_differences(cost, point):
    assert cost.has_grad
    steps = 1e-6 * np.diag(point)
    differences = [(cost(*point + step) - cost(*point - step)) / (2 * step.sum()) for step in steps]
    np.testing.assert_allclose(cost.grad(*point), differences, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("detectors", ["pair", "trio"])
def test_gradients_against_differences(request, make_cost, detectors, log):
    cost = make_cost(request.getfixturevalue(detectors), log=log)
    for mass in (4.0, 30.0, 80.0, 900.0):
        assert_gradient_matches_differences(cost, np.array([np.log(mass) if log else mass]))


@pytest.mark.parametrize("options", [{"n_max": 4}, {"functions": "sigma"}, {"functions": [-1, 2]}])
def test_the_moment_gradient_for_other_functions(trio, options):
    assert_gradient_matches_differences(wm.MomentCost(trio, **options), np.array([35.0]))


def test_the_conditional_gradient_by_nuisance_parameters(trio):
    uncertain = {
        "efficiency": ([0, 10, 200], [0.2, 0.9, 0.6]),
        "exposure_uncertainty": 0.1,
        "energy_scale_uncertainty": 0.05,
    }
    cost = wm.ConditionalCost([experiment.replace(**uncertain) for experiment in trio])
    for mass in (20.0, 70.0):
        factors = np.random.default_rng(1).normal(1, 0.04, len(cost.nuisances))
        assert_gradient_matches_differences(cost, np.append(mass, factors))


@pytest.mark.parametrize("options", [{"calibration": "exact"}, {"shape_only": True}])
def test_a_cost_without_a_gradient_says_so(pair, options):
    assert not wm.ConditionalCost(pair, **options).has_grad


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (wm.ConditionalCost, {"calibration": "gaussian"}),
        (wm.LikelihoodCost, {}),
        (wm.FixedHaloCost, {}),
        (wm.ScoreCost, {"profile_nuisances": False}),
    ],
)
@pytest.mark.parametrize("what", ["exposure", "energy_scale"])
def test_a_named_nuisance_parameter_moves_the_mass(pair, kind, options, what):
    """Held at 1.04, it gives the mass of a detector that is declared to differ by that factor."""
    silicon, germanium = pair
    changes = {"exposure": 1.04 * germanium.exposure}
    if what == "energy_scale":
        changes = {key: getattr(germanium, key) / 1.04 for key in ("energies", "q_min", "q_max")}

    def best_mass(detector, value=None):
        minuit = kind([silicon, detector], log=True, **options).minuit(30)
        minuit.tol = 1e-3
        if value:
            minuit.fixto(f"{what}_Ge76", value)
        return minuit.migrad().values["log_mass"]

    wanted = best_mass(germanium.replace(**changes)) - best_mass(germanium)
    uncertain = germanium.replace(**{f"{what}_uncertainty": 0.04})
    assert abs(wanted) > 0.002
    assert best_mass(uncertain, 1.04) - best_mass(uncertain, 1) == pytest.approx(wanted, rel=0.25)

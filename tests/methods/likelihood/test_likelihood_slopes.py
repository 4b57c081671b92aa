"""The gradient against differences, and the profile that uses it against Minuit's."""

import numpy as np
import pytest
from iminuit import Minuit
from likelihood_setups import silicon_germanium, toys

import wimpmass as wm
from wimpmass.methods.likelihood import FixedHaloCost, LikelihoodCost


@pytest.fixture(scope="module")
def uncertain():
    silicon, germanium = next(toys(silicon_germanium()))
    common = {"exposure_uncertainty": 0.1, "energy_scale_uncertainty": 0.03}
    counts = np.histogram(germanium.events, np.linspace(3, 100, 40))
    band = [[3, 0.2], [30, 0.0]]
    return [
        silicon.replace(background=wm.Background(40, uncertainty=8), **common),
        germanium.replace(energies=counts, resolution=None, efficiency_uncertainty=band, **common),
    ]


@pytest.mark.parametrize("kind", [LikelihoodCost, FixedHaloCost])
@pytest.mark.parametrize(
    "options", [{"fn_fp": "free"}, {"shape_only": True, "log": True, "profile_backgrounds": True}]
)
def test_the_gradient_equals_differences(uncertain, kind, options):
    cost = kind(uncertain, **options)
    start = cost.minuit(40.0)
    errors = np.array(start.errors)
    point = np.array(start.values) + 0.4 * errors
    steps = 1e-2 * np.diag(errors)
    differences = [(cost(*point + step) - cost(*point - step)) / 2e-2 for step in steps]
    assert cost.has_grad
    assert cost.grad(*point) * errors == pytest.approx(differences, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("mass", [15.0, 50.0])
def test_the_profile_equals_minuits_without_a_gradient(uncertain, mass):
    cost = LikelihoodCost(uncertain)
    minuit = Minuit(cost, mass, *cost.nuisance_starts, grad=False)
    minuit.fixed["mass"], minuit.tol = True, 1e-3
    assert cost.profile(mass)[0] == pytest.approx(minuit.migrad().fval, abs=1e-3)

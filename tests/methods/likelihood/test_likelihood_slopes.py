"""The gradient against differences, and the profile that uses it against Minuit's."""

import itertools

import numpy as np
import pytest
from iminuit import Minuit
from likelihood_setups import silicon_germanium, toys

import wimpmass as wm
from wimpmass.methods.likelihood import FixedHaloCost, LikelihoodCost
from wimpmass.methods.likelihood.fixed_halo import _Signal, _signal_in
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.physics.scattering import Wimp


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


@pytest.mark.parametrize(
    "halo", ["shm", [{"name": "stream", "speed": 400, "v0": 5, "fraction": 1}]]
)
@pytest.mark.parametrize("observed", [np.linspace(3.1, 30, 25), wm.Bins([3, 5, 9, 40], [9, 7, 5])])
@pytest.mark.parametrize("shift", [0.0, 0.7])
def test_an_assumed_halos_table_of_scales_equals_smearing_at_each(halo, observed, shift):
    detector = wm.Experiment(
        "NaI",
        observed,
        q_min=3,
        q_max=40,
        exposure=1e4,
        resolution=wm.ResolutionModel(0.2, 0.3),
        measured_efficiency={"Na": [[3, 0.3], [8, 0.9], [40, 0.9]], "I": 0.6},
        efficiency_uncertainty=[[3, 0.2], [30, 0.0]],
        energy_scale_uncertainty=0.05,
    )
    terms = Terms(detector)
    signal = _Signal(terms, wm.SpinIndependent())
    assert signal._table is not None
    for mass, scale in itertools.product([4.0, 12.0, 200.0], [0.6, 0.85, 1.0, 1.2]):
        wimp = Wimp(mass, wm.make_halo(halo), 1e-45, wm.SpinIndependent())
        densities, total = _signal_in(terms, wimp, scale, shift, 0.0)
        tabulated = signal.at(wimp, scale, shift, 0.0)
        # k σ out in a Gaussian's tail, cubics on steps of σ/10 err by 3/128 (k/10)⁴, and k < 8.
        error = 1e-2 if mass == 4 else 1e-3
        assert tabulated[0] == pytest.approx(densities, rel=error, abs=1e-5 * densities.max())
        assert tabulated[1] == pytest.approx(total, rel=error, abs=0)

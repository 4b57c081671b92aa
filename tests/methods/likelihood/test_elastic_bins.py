"""An assumed halo in bins: the table for all masses, against a quadrature for each."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import wimpmass as wm
from wimpmass.methods.likelihood.elastic_bins import elastic_bins
from wimpmass.methods.likelihood.fixed_halo import _signal_in
from wimpmass.methods.likelihood.terms import Terms
from wimpmass.physics.scattering import Wimp

PLAIN = wm.SpinIndependent()
RISING = [[1, 0.02], [4, 0.25], [7, 0.8], [50, 0.9]]
MATRIX = wm.ResponseMatrix(
    [2, 10, 30, 80], [0, 5, 9, 60], [[0.5, 0.1, 0], [0.2, 0.6, 0], [0.3, 0, 0.7]]
)


def detector(target="Xe", low=3, **settings):
    return wm.Experiment(target, wm.Bins([low, 5, 9, 40], [9, 0, 5]), exposure=1e4, **settings)


@pytest.mark.parametrize(
    "halo", ["shm", "shifted-maxwellian", "stream", lambda v: v * v * np.exp(-((v / 250) ** 2))]
)
@pytest.mark.parametrize(
    ("experiment", "interaction"),
    [
        (detector(), PLAIN),
        (detector(efficiency=RISING, resolution=wm.ResolutionModel(0.1, 0.4)), PLAIN),
        (detector("NaI", resolution=0.2, measured_efficiency={"Na": RISING, "I": 0.6}), PLAIN),
        (detector("Ge", low=0), wm.SpinIndependent(momentum_power=1)),
        (detector(), wm.SpinDependent() + 1e-3 * wm.SpinIndependent(mediator_mass=0.01)),
    ],
)
def test_the_table_gives_what_each_masss_own_quadrature_does(experiment, interaction, halo):
    terms, halo = Terms(experiment), wm.make_halo(halo)
    table = elastic_bins(terms, interaction, halo)
    for mass in (0.5, 5.0, 9.0, 40.0, 1e5):
        wimp = Wimp(mass, halo, 1e-45, interaction)
        densities, total = _signal_in(terms, wimp, 1.0, 0.0, 0.0)
        found = table.at(wimp)
        assert found[0] == pytest.approx(densities, rel=1e-4, abs=1e-20)
        assert found[1] == pytest.approx(total, rel=1e-4, abs=1e-20)


def test_the_events_follow_the_end_of_the_spectrum_through_a_bin():
    """This halo is cut, so its η ends in a kink, which a fixed Gauss rule would feel."""
    experiment, halo = detector("Ge76"), wm.make_halo("shifted-maxwellian")
    table = elastic_bins(Terms(experiment), PLAIN, halo)
    for mass in np.linspace(4.8, 5.6, 17):
        end = wm.maximum_energy(halo.v_max, mass, experiment.target.nucleus.mass)
        exact, _ = quad(lambda q, m=mass: wm.recoil_spectrum("Ge76", q, mass=m, halo=halo), 3, end)
        assert table.at(Wimp(mass, halo))[1] == pytest.approx(exact, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("experiment", "interaction", "halo"),
    [
        (detector(), PLAIN, {"name": "stream", "v0": 0}),
        (detector(), wm.SpinIndependent(splitting=20), "shm"),
        (detector(), wm.SpinIndependent("free"), "shm"),
        (detector(energy_scale_uncertainty=0.02), PLAIN, "shm"),
        (detector(resolution=1, resolution_uncertainty=0.1), PLAIN, "shm"),
        (detector(efficiency_uncertainty=[[3, 0.2], [30, 0.0]]), PLAIN, "shm"),
        (detector("Ge", response=MATRIX), PLAIN, "shm"),
        (detector("NaI", quenching={"Na": 0.3, "I": 0.09}), PLAIN, "shm"),
    ],
)
def test_what_the_table_cannot_describe_is_left_to_the_quadrature(experiment, interaction, halo):
    assert elastic_bins(Terms(experiment), interaction, wm.make_halo(halo)) is None


def test_a_cost_with_a_table_can_be_pickled():
    cost = wm.FixedHaloCost([detector()])
    assert pickle.loads(pickle.dumps(cost))(40.0) == cost(40.0)

"""What the built-in interactions share: their factors, sums, free parameters and descriptions."""

import json
import pickle

import numpy as np
import pytest

import wimpmass as wm
from wimpmass.physics.interactions.descriptions import stored_interaction
from wimpmass.physics.scattering import Scattering

SI, SD = wm.SpinIndependent, wm.SpinDependent
ENERGIES = np.array([0.5, 3, 10, 25, 45])
TARGETS = [wm.parse_target(name) for name in ("Si", "Ge", "Xe")]
TABLE = {"Xe129": {"neutron": [[0, 0.16], [20, 0.05], [90, 0.01]]}}

FREE = [
    SI("free"),
    SI(splitting="free"),
    SD(splitting="free", free_range=(10, 80)),
    SI(mediator_mass="free", momentum_power=2),
    SD("free", 1),
    SD(-2, "free"),
    SD() + 1e-5 * SI("free", splitting=-30),
]
ALL = [SI(), SI(-0.7), SD(1, 0, spins={"C13": 0}), SD(structure_factors=TABLE), 2 * SI(), *FREE]


def spectrum(target, interaction):
    return wm.recoil_spectrum(target, ENERGIES, mass=50, interaction=interaction)


@pytest.mark.parametrize("kind", [SI, SD])
def test_the_momentum_and_the_mediator(kind):
    mev_squared = 2 * 67.927772 * ENERGIES
    found = spectrum("Ge73", kind(momentum_power=4, mediator_mass=0.02)) / spectrum("Ge73", kind())
    exact = (mev_squared / 100**2) ** 2 * 20**4 / (mev_squared + 20**2) ** 2
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_the_rates_of_a_sum_add():
    parts = [SD(1, 1, splitting=20), SI(splitting=-10), SI(momentum_power=2)]
    rates = np.array([spectrum("NaI", part) for part in parts])
    total = sum([1e4 * parts[0], (parts[1] + parts[2] * 3) * np.float64(0.1)])
    np.testing.assert_allclose(spectrum("NaI", total), [1e4, 0.1, 0.3] @ rates)
    np.testing.assert_array_equal(spectrum("Ar", SD() + SI()), spectrum("Ar", SI()))


@pytest.mark.parametrize("interaction", ALL, ids=repr)
def test_they_are_values_that_survive_pickling_and_saving(interaction):
    saved = json.loads(json.dumps(interaction.settings(), allow_nan=False))
    assert {pickle.loads(pickle.dumps(interaction)), stored_interaction(saved)} == {interaction}
    assert ALL.count(interaction) == 1
    assert ("fn_fp" in saved) == (interaction in (SI(), SI(-0.7), SI("free")))


def test_the_repr_is_the_code():
    code = "SpinIndependent(fn_fp=1, splitting='free') + 0.1 * SpinDependent(proton=0, neutron=1)"
    assert repr(eval(code, vars(wm))) == code


def test_code_of_ones_own_is_not_restored_as_something_else():
    class Mine(SI):
        pass

    for own in (Mine(), SI() + Mine(), SD(structure_factors={"F19": {"neutron": np.exp}})):
        with pytest.raises(wm.InputError, match=r"your own \(.*(Mine|exp)\)"):
            stored_interaction(own.settings())


@pytest.mark.parametrize("interaction", FREE, ids=repr)
def test_a_free_parameter_has_trials_and_leaves_rows_and_forms_alone(interaction):
    free = interaction.free_parameter(TARGETS)
    assert free.name == interaction.free_name
    assert 17 <= len(free.trials) <= 35
    assert (np.diff(free.trials) > 0).all()
    assert tuple(free.trials[[0, -1]]) == free.limits
    assert interaction.at() == interaction.at(free.start)
    start = Scattering(TARGETS[2], interaction.at(), "helm")
    for value in free.trials[::8]:
        moved = start.with_parameter(interaction.at(value))
        fresh = Scattering(TARGETS[2], interaction.at(value), "helm")
        assert not fresh.interaction.is_free
        np.testing.assert_array_equal(fresh.forms(ENERGIES), start.forms(ENERGIES))
        np.testing.assert_array_equal(fresh.weights(ENERGIES, 50), moved.weights(ENERGIES, 50))
        np.testing.assert_array_equal(fresh.speeds(ENERGIES, 50), moved.speeds(ENERGIES, 50))


def test_trials_of_a_ratio_crowd_where_a_target_sees_nothing():
    trials = SI("free").free_parameter(TARGETS).trials
    for zero in (-1, -32 / 42, -54 / 78):
        assert np.abs(trials - zero).min() < 0.025


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SI("free", splitting="free"), "Only one"),
        (lambda: SI(splitting="free") + SD(mediator_mass="free"), "Only one"),
        (lambda: SI(momentum_power="free"), "must be a number"),
        (lambda: SI(momentum_power=-2), "give a mediator_mass"),
        (lambda: SI(mediator_mass=0), "as good as massless"),
        (lambda: SI(splitting=40_000), "in keV"),
        (lambda: SI(free_range=(0, 1)), "none is"),
        (lambda: SI(splitting="free", free_range=(5, -5)), "must increase"),
        (lambda: SI(mediator_mass="free", free_range=(0, 1)), "at least"),
        (lambda: -1 * SI(), "must be positive"),
        (lambda: spectrum("Ge", SI() + SD(splitting="free")), "cannot leave splitting"),
    ],
)
def test_bad_arguments(build, message):
    with pytest.raises(wm.InputError, match=message):
        build()

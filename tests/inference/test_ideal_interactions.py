"""The conditional and moment methods take the interactions that they can describe, and no other."""

import numpy as np
import pytest

import wimpmass as wm
from wimpmass.inference.ideal_detectors import factorised
from wimpmass.methods.conditional import equations as conditional
from wimpmass.methods.moments import equations as moments

SI, SD = wm.SpinIndependent, wm.SpinDependent
TABLES = {f"Xe{a}": {"neutron": [[0, 0.16], [20, a / 2000], [90, 0.01]]} for a in (129, 131)}

VALID = {
    "momentum": (("Si28", "Ge76"), SI(momentum_power=2)),
    "mediator": (("Si", "Ge"), SI(0.5, mediator_mass=0.03)),
    "spin": (("Si", "Xe"), SD()),
    "structure factors": (("Si", "Xe"), SD(structure_factors=TABLES, momentum_power=2)),
    "sum": (("F", "I"), SD(1, 0) + 1e-4 * SI()),
}


def toy(targets, interaction, events=600, **detector):
    planned = [wm.Experiment(t, **{"q_min": 3, "q_max": 60} | detector) for t in targets]
    return wm.simulate(planned, mass=40, expected_events=events, interaction=interaction)


@pytest.mark.parametrize("case", VALID)
def test_the_factorised_rate_is_the_spectrum(case):
    targets, interaction = VALID[case]
    energies, halo, ratios = np.array([3.0, 8, 15]), wm.make_halo("shm"), []
    for target in targets:
        rate = factorised(wm.Experiment(target, q_min=3, q_max=60), interaction)
        eta = halo.eta(wm.minimum_speed(energies, 40, rate.nucleus.mass))
        spectrum = wm.recoil_spectrum(target, energies, mass=40, interaction=interaction)
        ratios += list(spectrum / (rate.at_energies(energies) * eta))
    np.testing.assert_allclose(ratios, ratios[0], rtol=0.01)


@pytest.mark.parametrize("case", VALID)
def test_the_mass_is_right_and_the_kernels_follow_the_equations(case):
    targets, interaction = VALID[case]
    data = toy(targets, interaction, 20_000, efficiency=[[0, 0.2], [30, 0.9], [60, 0.9]])
    result = wm.fit(data, "conditional", calibration="gaussian", interaction=interaction)
    low, high = result.interval(3)
    assert 30 < low < 40 < high < 55
    chi2 = moments.chi2_of_mass(data, interaction=interaction)(45)
    assert wm.MomentCost(data, interaction=interaction)(45) == pytest.approx(chi2, rel=1e-3)
    labels = conditional.labels(data, 45, interaction)
    cost = wm.ConditionalCost(data, interaction=interaction)
    assert cost(45) == pytest.approx(conditional.chi2(labels), rel=1e-3)


def test_a_free_spin_coupling_comes_from_the_counts():
    data = toy(("F", "Ge", "I"), SD(1, -0.6), 3000)
    ratio = wm.fit(
        data, "conditional", calibration="gaussian", interaction=SD(1, "free")
    ).parameters["neutron"]
    assert ratio["value"] == pytest.approx(-0.6, abs=0.05)


@pytest.mark.parametrize("method", ["conditional", "moments"])
@pytest.mark.parametrize(
    "interaction",
    [
        SI(splitting=-5),
        SI(splitting="free"),
        SD(mediator_mass="free"),
        SI("free", free_range=(0, 2)),
        SI() + SD(),
        SI("free") + SI(momentum_power=2),
    ],
    ids=repr,
)
def test_the_others_are_refused_with_the_remedy(method, interaction):
    with pytest.raises(wm.InputError, match='method="score"'):
        wm.fit(toy(("Si", "Ge"), SI()), method, interaction=interaction)


def test_moments_refuse_weights_that_diverge_at_threshold():
    interaction = SI(momentum_power=2)
    with pytest.raises(wm.InputError, match="Raise q_min"):
        wm.fit(toy(("Si", "Ge"), interaction, q_min=0), "moments", interaction=interaction)


def test_a_detector_without_spin():
    silicon, germanium = toy(("Si", "Ge"), SD())
    argon = wm.Experiment("Ar", [], q_min=3, q_max=60, exposure=1e9)
    options = {"method": "conditional", "calibration": "gaussian", "interaction": SD()}
    for shape_only in (False, True):
        alone = wm.fit([silicon, germanium], shape_only=shape_only, **options)
        beside = wm.fit([silicon, argon, germanium], shape_only=shape_only, **options)
        assert beside.interval() == pytest.approx(alone.interval(), rel=1e-2)
    with pytest.raises(wm.InputError, match="Ar would see no WIMPs at all"):
        wm.fit([argon, germanium], **options)
    with pytest.raises(wm.InputError, match="yet it has events"):
        wm.fit([silicon, argon.replace(energies=[10]), germanium], **options)
    with pytest.raises(wm.InputError, match="the same isotopes"):
        wm.fit([germanium, germanium.replace(target="Ge73")], **options)

"""Neutrinos follow their detector's uncertainties. The check is a detector declared otherwise."""

import numpy as np
import pytest

import wimpmass as wm
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.spectra import background_events, background_shares
from wimpmass.inference.significance import significance
from wimpmass.inference.speed_bound import SpeedBound
from wimpmass.model.binned import background_cells
from wimpmass.model.effects import linearised_backgrounds
from wimpmass.model.sample import BINS, fixed_cuts, sample_in
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION
from wimpmass.studies.simulation import Scenario

BORON = wm.Neutrinos("8B")
CUTS = np.array([[1.0, 0.2], [4.0, 0.9]])  # an efficiency against measured energy
BAND = np.array([[0.0, 0.2], [5.0, 0.0]])
XENON = wm.Experiment(
    "Xe",
    q_min=2,
    q_max=30,
    exposure=1e8,
    efficiency=0.5,
    measured_efficiency=CUTS,
    resolution=0.3,
    background=BORON,
    exposure_uncertainty=0.1,
    energy_scale_uncertainty=0.05,
    efficiency_uncertainty=BAND,
)
CERTAIN = {"exposure_uncertainty": 0, "energy_scale_uncertainty": 0, "efficiency_uncertainty": 0}


def true_events(edges, exposure, scale, shift, flux=1.0):
    """A scale s is a detector with its window and its cuts at energies lower by that factor."""
    detector = XENON.replace(
        q_min=2 / scale,
        q_max=30 / scale,
        exposure=1e8 * exposure * flux,
        efficiency=np.column_stack([BAND[:, 0], 0.5 * (1 + shift * BAND[:, 1])]),
        measured_efficiency=CUTS / [scale, 1],
        **CERTAIN,
    )
    return detector.background[0].expected * background_shares(detector, edges / scale)[0]


def values_of(nuisances, exposure, scale, shift, flux=1.0):
    given = {"exposure_Xe": exposure, "energy_scale_Xe": scale, "efficiency_shift_Xe": shift}
    given["neutrinos_8B"] = flux * XENON.background[0].expected
    return np.array([given[name] for name in nuisances.names])


@pytest.mark.parametrize("state", [(1, 1, 0, 1), (1.2, 1.137, -1.5, 0.97), (0.9, 0.861, 2, 1.03)])
def test_binned_counts_and_their_slopes(state):
    binned = background_cells([XENON], DEFAULT_INTERACTION, 30)
    nuisances, effects = binned.nuisances, binned.parameter_effects()
    sample = sample_in(binned.tables, binned.cell_counts(), fixed_cuts(binned.tables, BINS))
    edges, values = binned.edges[0][sample.cuts[0]], values_of(nuisances, *state)
    wanted, shifts = true_events(edges, *state), values - nuisances.nominal
    counts, slopes = linearised_backgrounds(sample, effects, shifts)
    np.testing.assert_allclose(counts, wanted, rtol=3e-3, atol=1e-5 * wanted.max())
    exact = background_events(XENON, np.unique(edges), nuisances.states(values)[0])[0]
    np.testing.assert_allclose(exact, wanted[np.diff(edges) > 0], 1e-3, 1e-6 * wanted.max())
    for slope, step in zip(slopes, np.diag(1e-5 * nuisances.widths), strict=True):
        up, down = (linearised_backgrounds(sample, effects, shifts + s)[0] for s in (step, -step))
        difference = (up - down) / (2 * step.sum())
        np.testing.assert_allclose(slope, difference, 1e-4, 1e-6 * np.abs(slope).max())


def test_a_toy_draws_its_neutrinos_in_its_own_conditions():
    plan = wm.StudyPlan([XENON, XENON.replace(target="Ar")], mass=50, cross_section=0)
    scenario = Scenario(plan, 50)
    source, d = scenario.source(), [e.name for e in scenario.detectors].index("Xe")
    edges = np.array([2, 2.2, 2.5, 3, 30])
    for toy in range(4):
        rates, scales, counts, shifts = (
            one[0, d] for one in source.for_toys(0, [toy]).conditions[:4]
        )
        wanted = true_events(edges, rates, scales, shifts, counts / XENON.background[0].expected)
        found = np.histogram(source.draw(0, toy)[d], edges)[0]
        assert np.all(np.abs(found - wanted) < 4 * np.sqrt(wanted))


def neutrinos_alone(scale):
    edges = np.append(np.linspace(2, 6, 21), 30)
    return XENON.replace(energies=wm.Bins(edges, np.round(true_events(edges, 1, scale, 0))))


def test_a_high_energy_scale_is_no_signal():
    data = neutrinos_alone(1.06)
    assert significance([data.replace(**CERTAIN)], DEFAULT_INTERACTION, False) > 5
    assert significance([data], DEFAULT_INTERACTION, False) < 1.3  # the scale is off by 1.2σ
    bounds = (
        SpeedBound([one], DEFAULT_INTERACTION, 800, (1, 1e3)).observed()[0]
        for one in (data, data.replace(**CERTAIN))
    )
    assert [low > 0 for low in bounds] == [False, True]


@pytest.mark.parametrize("method", ["score", "likelihood", "fixed-halo"])
def test_the_neutrinos_measure_the_energy_scale(method):
    argon = wm.Experiment("Ar", q_min=10, q_max=100, exposure=1e8)
    true = XENON.replace(q_min=2 / 1.1, q_max=30 / 1.1, measured_efficiency=None, **CERTAIN)
    xenon, argon = wm.simulate([true, argon], mass=40, cross_section=1e-47, seed=1)
    declared = XENON.replace(
        energies=1.1 * xenon.energies, measured_efficiency=None, efficiency_uncertainty=0
    )
    result = wm.fit([declared, argon], method)
    scale = result.parameters["energy_scale_Xe"]
    assert scale["error"] < 0.02
    assert abs(scale["value"] - 1.1) < 3 * scale["error"]
    assert result.p_value(40) > 0.003
    assert result.goodness_of_fit > 0.003


def test_the_likelihoods_gradient_follows_the_neutrinos():
    argon = wm.Experiment("Ar", q_min=10, q_max=100, exposure=1e8)
    cost = wm.FixedHaloCost(wm.simulate([XENON, argon], mass=40, cross_section=1e-47))
    values = values_of(cost.nuisances, 1.05, 1.02, 0.5, 1.01)
    gradient = cost.gradient(40, values)[1:]
    for slope, step in zip(gradient, np.diag(1e-2 * cost.nuisances.widths), strict=True):
        rise = cost.evaluate(40, values + step) - cost.evaluate(40, values - step)
        assert slope == pytest.approx(rise / (2 * step.sum()), rel=0.02)


def test_without_exposures_the_neutrinos_keep_theirs():
    argon = wm.Experiment("Ar", [20.0], q_min=10, q_max=100, exposure=1, exposure_uncertainty=0.1)
    names = wm.LikelihoodCost([neutrinos_alone(1), argon], shape_only=True).nuisances.names
    assert "exposure_Xe" in names
    assert "exposure_Ar" not in names
    assert "exposure_Ar" in Nuisances([argon]).names

"""Interactions of one's own: the second integral, steep weights, and a mass splitting."""

import dataclasses

import numpy as np
import pytest

import wimpmass as wm
from wimpmass.detector.response import Response
from wimpmass.detector.sampling import EventSource
from wimpmass.detector.spectra import expected_spectrum, signal_rate
from wimpmass.methods.likelihood import LikelihoodCost, expected_deviance
from wimpmass.physics.constants import SPEED_OF_LIGHT
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.free import FreeParameter
from wimpmass.physics.kinematics import reduced_mass
from wimpmass.physics.scattering import Wimp


class MostlySecond(Interaction):
    def weights(self, nucleus, energies, mass):
        return nucleus.mass_number / mass, 1e7 * np.exp(-energies / 30)


class Wavy(Interaction):
    def weights(self, nucleus, energies, mass):
        return (1.2 + np.cos(energies / 3)) / (energies + 1), 0.0


@dataclasses.dataclass(frozen=True)
class Split(Interaction):
    gap: float | str  # keV

    def weights(self, nucleus, energies, mass):
        return nucleus.mass_number**2, 0.0

    def minimum_speed(self, energies, mass, nuclear_mass):
        momentum = np.sqrt(2e6 * nuclear_mass * np.maximum(energies, 1e-100))
        transfer = nuclear_mass * energies / reduced_mass(mass, nuclear_mass) + self.gap
        return SPEED_OF_LIGHT * np.abs(transfer) / momentum

    def energies_at(self, speeds, mass, nuclear_mass):
        reduced, beta = reduced_mass(mass, nuclear_mass), speeds / SPEED_OF_LIGHT
        square = beta**2 - 2e-6 * self.gap / reduced
        after = np.sqrt(np.where(square > 0, square, np.nan))
        return tuple(5e5 * (reduced * (beta + s * after)) ** 2 / nuclear_mass for s in (-1, 1))

    def free_parameter(self, targets):
        trials = np.linspace(-40, 80, 7)
        return FreeParameter("gap", 0.0, 3.0, (-100, 200), trials) if self.is_free else None

    def at(self, value=None):
        return Split(value or 0.0) if self.is_free else self


INTERACTIONS = [MostlySecond(), Wavy(), Split(30.0), Split(-30.0)]


def planned(wimp, events=400, targets=("Ge76", "Xe131"), **settings):
    detectors = [wm.Experiment(t, **{"q_min": 2, "q_max": 150} | settings) for t in targets]
    return [e.replace(exposure=events / signal_rate(e, wimp)) for e in detectors]


def drawn(detectors, wimp):
    energies = EventSource([expected_spectrum(e, wimp) for e in detectors]).draw(4)
    return [e.replace(energies=own) for e, own in zip(detectors, energies, strict=True)]


@pytest.mark.parametrize("interaction", INTERACTIONS)
@pytest.mark.parametrize(("resolution", "q_min"), [(None, 2), (1.0, 0)])
def test_the_lattice_gives_the_densities_of_the_response(interaction, resolution, q_min):
    wimp = Wimp(60, interaction=interaction)
    detectors = planned(wimp, 150, ("Ge76", "NaI"), resolution=resolution, q_min=q_min)
    cost = LikelihoodCost(drawn(detectors, wimp), interaction=interaction)
    for mass in (30.0, 200.0):
        model, expected = cost.fitted(mass), 0.0
        for e in cost.experiments:
            response = Response(e, interaction)
            densities = e.exposure * response.densities(model.wimp, e.events)
            expected += 2 * (e.exposure * response.total(model.wimp) - np.log(densities).sum())
        assert cost(mass) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("interaction", INTERACTIONS)
def test_the_steps_span_the_signal_and_leave_the_mass_unbiased(interaction):
    wimp = Wimp(60, interaction=interaction)
    deviance = expected_deviance(planned(wimp, 2000), wimp)
    assert deviance(60) < 0.1
    assert deviance(30) > 4


@pytest.mark.parametrize("gap", [80.0, -30.0])
def test_a_background_or_a_resolution_does_not_spread_the_steps(gap):
    wimp = Wimp(150, interaction=Split(gap))
    messy = {"q_min": 0, "q_max": 400, "resolution": 1.0, "background": wm.Background(300)}
    cost = LikelihoodCost(drawn(planned(wimp, 1000, **messy), wimp), interaction=wimp.interaction)
    assert 0.8 < cost.fitted(150.0).halo.fastest_needed / wimp.halo.v_max < 2
    assert expected_deviance(planned(wimp, 1000, **messy), wimp)(150) < 0.1


def test_a_free_splitting_is_found_and_named():
    wimp = Wimp(60, interaction=Split(30.0))
    result = wm.fit(drawn(planned(wimp), wimp), "likelihood", interaction=Split("free"))
    gap = result.parameters["gap"]
    assert gap["value"] == pytest.approx(30, abs=3 * gap["error"])
    assert gap["error"] < 5
    assert min(result.p_value(60), result.goodness_of_fit) > 0.003
    assert [w for w in result.warnings if "gap" in w]
    assert not [w for w in result.warnings if "f_n" in w or "Galactic" in w]


@pytest.mark.parametrize("interaction", [MostlySecond(), Split(30.0), Split(-30.0)])
def test_a_reconstruction_finds_the_halo(interaction):
    wimp = Wimp(60, interaction=interaction)
    data = drawn(planned(wimp, 3000, q_min=0, q_max=400, resolution=1.0), wimp)
    found = wm.reconstruct(data, mass=60, interaction=interaction).combined
    slowest = min(
        interaction.minimum_speed(np.linspace(0, 99, 9901), 60, e.target.nucleus.mass).min()
        for e in data
    )
    assert found.edges[0] == pytest.approx(slowest, abs=1)
    assert 600 < found.edges[-1] < 900
    visible = wimp.cross_section * wimp.halo.moment(0, slowest)
    strength = found.cross_section
    assert strength.value == pytest.approx(visible, abs=3 * strength.error)
    assert strength.error < 0.1 * visible
    assert found.goodness_of_fit > 0.003

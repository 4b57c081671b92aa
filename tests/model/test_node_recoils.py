"""The nodes' speeds and weights for all masses, against asking the interaction at each."""

import numpy as np
import pytest

import wimpmass as wm
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.response import scattering_in
from wimpmass.inference.inversion import mass_at
from wimpmass.inference.scanning import MASS_RANGE
from wimpmass.methods.score.model import ScoreModel
from wimpmass.model.binned import BinnedModel
from wimpmass.physics.constants import SPEED_OF_LIGHT

DETECTORS = [
    wm.Experiment("NaI", q_min=1, q_max=20, quenching={"Na": 0.3, "I": 0.09}),
    wm.Experiment("Xe", q_min=3, q_max=900, resolution=1),
]


class FallsWithTheMass(wm.Interaction):
    def weights(self, nucleus, energies, mass):
        return nucleus.mass_number / mass, energies


def model_of(interaction, detectors=DETECTORS):
    return BinnedModel(detectors, interaction, Nuisances(detectors), 100)


@pytest.mark.parametrize(
    ("declared", "value"),
    [
        (wm.SpinIndependent(), None),
        (wm.SpinIndependent(mediator_mass="free"), 0.02),
        (wm.SpinIndependent(splitting="free") + 3 * wm.SpinDependent(), -30.0),
        (wm.SpinIndependent(splitting="free") + FallsWithTheMass(), 30.0),
    ],
)
def test_the_nodes_have_the_interactions_own_speeds_and_weights(declared, value):
    binned, interaction, exposures = model_of(declared.at()), declared.at(value), [2.0, 5.0]
    for mass in (0.01, 7.0, 1e5):
        asked = []
        for detector, lattice, exposure in zip(DETECTORS, binned.lattices, exposures, strict=True):
            scattering = scattering_in(detector, interaction)
            rows = [scattering.speeds(lattice, mass), *exposure * scattering.weights(lattice, mass)]
            asked.append(np.reshape(rows, (3, -1)))
        found = binned.recoils(mass, interaction, np.array(exposures))
        np.testing.assert_allclose(found, np.hstack(asked), rtol=1e-10)


def test_an_inelastic_speed_is_that_of_the_textbook():
    detector, interaction = (
        wm.Experiment("Ge76", q_min=3, q_max=90),
        wm.SpinIndependent(splitting=40),
    )
    binned, nucleus = model_of(interaction, [detector]), detector.target.nucleus.mass
    recoils, reduced = 1e-6 * binned.lattices[0], 60 * nucleus / (60 + nucleus)
    speeds = (nucleus * recoils / reduced + 40e-6) / np.sqrt(2 * nucleus * recoils)
    assert binned.recoils(60.0, interaction, np.ones(1))[0] == pytest.approx(
        SPEED_OF_LIGHT * speeds
    )


@pytest.mark.parametrize(
    "interaction",
    [
        wm.SpinIndependent(splitting="free", mediator_mass=0.05),
        wm.SpinIndependent(mediator_mass="free"),
        wm.SpinIndependent(splitting="free") + FallsWithTheMass(),
    ],
)
def test_what_a_score_model_keeps_of_other_points_changes_nothing(interaction):
    def new_model():
        return ScoreModel(DETECTORS, interaction, True, MASS_RANGE, 100)

    used = new_model()
    for place, rank in [(20, 0.0), (20, 12.5), (90, 3.0)]:
        used.recoils(used.places[place], rank)
    coordinate, rank = used.places[70], 12.5
    found = used.recoils(coordinate, rank)
    np.testing.assert_allclose(found, new_model().recoils(coordinate, rank), atol=1e-9)
    fixed = interaction.at(float(used.value_at(rank)))
    expected = model_of(fixed).recoils(mass_at(used.axis, coordinate), fixed, np.ones(2))
    np.testing.assert_allclose(found[0], expected, rtol=1e-12)

"""An interaction of one's own, with both velocity integrals, reaches every form of the response."""

import numpy as np
import pytest
from scipy.integrate import quad

import wimpmass as wm
from wimpmass.detector.response import Response
from wimpmass.physics.constants import SPEED_OF_LIGHT
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.quadrature import gauss_rule
from wimpmass.physics.scattering import Wimp, second_integral
from wimpmass.reconstruction.cells import Folding


class BothIntegrals(Interaction):
    def weights(self, nucleus, energies, mass):
        return nucleus.mass_number / mass, 1e6 * np.exp(-energies / 30)


def test_the_second_integral_against_its_definition():
    halo = wm.make_halo("stream")
    for speed in (0.0, 250.0, 410.0, 700.0):
        exact = quad(
            lambda u, v=speed: halo.speed_density(u) * (u * u - v * v) / u,
            speed,
            halo.v_max,
            points=[p for p in (292, 400) if p > speed] or None,
        )[0]
        found = second_integral(halo, np.array([speed]))[0] * SPEED_OF_LIGHT**2
        assert found == pytest.approx(exact, rel=1e-5)


def test_bins_densities_and_the_total_agree():
    detector = wm.Experiment("NaI", q_min=2, q_max=60, resolution=0.8, efficiency=[[0, 0], [9, 1]])
    wimp = Wimp(40, interaction=BothIntegrals())
    response, edges = Response(detector, wimp.interaction, 1.05), np.array([2.0, 5, 20, 60])
    binned = response.in_bins(edges)
    scattering, in_bins, recoils = binned.scattering, binned.matrix(), binned.recoils
    matrix, speeds, _ = Folding.of(scattering, in_bins.toarray(), recoils, wimp.mass, 1.0)
    counts = matrix @ wimp.halo.eta(speeds) * wimp.cross_section * wimp.halo.density
    nodes, weights = gauss_rule(edges, 24)
    integrals = (weights * response.densities(wimp, nodes)).reshape(3, -1).sum(axis=1)
    np.testing.assert_allclose(counts, integrals, rtol=1e-3)
    assert response.total(wimp) == pytest.approx(integrals.sum(), rel=1e-4, abs=0)


def test_the_ideal_methods_refuse_it(pair):
    for method in ("moments", "conditional"):
        with pytest.raises(wm.InputError, match="cannot describe"):
            wm.fit(pair, method, interaction=BothIntegrals())


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (lambda q: q, r"must return \(E, H\)"),
        (lambda q: (1 / q, 0), "not finite for Ge76 at 0 keV"),
    ],
)
def test_bad_weights_are_named(weights, message):
    class Mine(Interaction):
        def weights(self, nucleus, energies, mass):
            return weights(energies)

    with pytest.raises(wm.InputError, match=message):
        wm.recoil_spectrum("Ge76", [0, 1], mass=50, interaction=Mine())

import numpy as np
import pytest
from scipy.integrate import quad

import wimpmass as wm
from wimpmass.physics.neutrinos import SOURCES, built_in_spectrum, continuum, neutrino_rates

ARGON = wm.parse_target("Ar40").nucleus


def test_a_continuum_scatters_as_a_quadrature_of_the_cross_section_says():
    def density(energy):  # of neutrinos from muons at rest, with unit area
        return 12 * energy**2 * (52.8 - energy) / 52.8**4

    def rate(recoil):
        mass = 39.9624 * 931.494  # MeV
        least = np.sqrt(mass * recoil * 1e-3 / 2)
        reach = quad(lambda e: density(e) * (1 - least**2 / e**2), least, 52.8)[0]
        # G_F² (ħc)² is 5.297e-44 cm²/MeV².
        per_kev = 5.297e-44 / (4 * np.pi) * (22 - 18 * (1 - 4 * 0.2387)) ** 2 * mass * 1e-3
        nuclei = 6.02214e26 / 39.9624
        return nuclei * 86_400 * per_kev * reach * wm.form_factor_squared("Ar40", recoil)

    recoils = np.array([0.01, 5, 40, 120])
    found = neutrino_rates(ARGON, recoils, continuum(density, [0, 52.8]), "helm")
    assert found == pytest.approx([rate(recoil) for recoil in recoils], rel=3e-4, abs=0)


# In MeV, of the tables in C. O'Hare's NeutrinoFog.
@pytest.mark.parametrize(
    ("source", "mean"), [("pp", 0.2663), ("hep", 9.630), ("8B", 6.735), ("CNO", 0.8315)]
)
def test_solar_spectra_have_their_known_mean_energies(source, mean):
    assert np.dot(*built_in_spectrum(source)) == pytest.approx(mean, rel=0.004)


@pytest.mark.parametrize("source", SOURCES)
def test_every_spectrum_gives_recoils_that_fall_from_the_same_rate(source):
    rates = neutrino_rates(
        ARGON, np.append(0, np.geomspace(1e-4, 300, 200)), built_in_spectrum(source), np.ones_like
    )
    pep = neutrino_rates(ARGON, np.zeros(1), built_in_spectrum("pep"), np.ones_like)
    assert rates[0] == pytest.approx(pep[0], rel=1e-9, abs=0)
    assert (np.diff(rates) <= 0).all()

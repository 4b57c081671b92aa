"""Spin-dependent scattering against a free nucleon, closed forms and wimprates."""

import dataclasses
import warnings

import numpy as np
import pytest

import wimpmass as wm

SI, SD = wm.SpinIndependent, wm.SpinDependent
ENERGIES = np.array([0.5, 3, 10, 25, 45])


def spectrum(target, interaction, energies=ENERGIES, **options):
    return wm.recoil_spectrum(target, energies, mass=50, interaction=interaction, **options)


def test_the_cross_section_is_that_of_a_free_proton():
    assert spectrum("H1", SD(1, 0), [0.0]) == pytest.approx(spectrum("H1", SI(), [0.0]), abs=0)
    assert not spectrum("H1", SD(0, 1)).any()


@pytest.mark.parametrize(
    ("isotope", "at_30_kev"), [("F19", 0.94), ("Ge73", 0.52), ("I127", 0.15), ("Xe129", 0.14)]
)
def test_the_thin_shell(isotope, at_30_kev):
    ratio = spectrum(isotope, SD(1, 1), [0, 30])
    ratio /= spectrum(isotope, SI(), [0, 30], form_factor=lambda q: 1.0)
    assert ratio[1] / ratio[0] == pytest.approx(at_30_kev, abs=0.006)


@pytest.mark.parametrize("nucleon", ["proton", "neutron"])
def test_xenon_agrees_with_wimprates_given_its_structure_factors(nucleon):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import wimprates

        theirs = wimprates.rate_wimp_std(
            ENERGIES, 50, 1e-45, interaction=f"SD_{nucleon[0]}_central"
        )
    tables = wimprates.elastic_nr.structure_functions
    factors = {f"Xe{a}": {nucleon: tables[a, nucleon[0], "central"]} for a in (129, 131)}
    interaction = SD(**{"proton": 0, "neutron": 0, nucleon: 1}, structure_factors=factors)
    # Their speed distribution integrates to 0.970006, and their least speed is that of the mean
    # nucleus, which matters in the tail.
    xenon, theirs = wm.parse_target("Xe"), theirs / 0.970006 / 365_256
    nuclei = tuple(dataclasses.replace(n, mass=xenon.nucleus.mass) for n in xenon.nuclei)
    like_theirs = dataclasses.replace(xenon, nuclei=nuclei)
    np.testing.assert_allclose(spectrum(like_theirs, interaction), theirs, rtol=5e-3)
    np.testing.assert_allclose(spectrum(xenon, interaction)[:3], theirs[:3], rtol=5e-3)


def test_structure_factors_that_hold_the_spins_give_the_same_rate_at_rest():
    spin, protons, neutrons = 4.5, 0.031, 0.439
    scale = (2 * spin + 1) * (spin + 1) / (np.pi * spin)
    factors = {
        "proton": lambda q: scale * protons**2,
        "neutron": [[0, scale * neutrons**2], [80, 0]],
        "interference": lambda q: 2 * scale * protons * neutrons,
    }
    given = SD(2, -0.5, structure_factors={"73Ge": factors})
    assert spectrum("Ge", given, [0]) == pytest.approx(spectrum("Ge", SD(2, -0.5), [0]), abs=0)
    assert given.notes(wm.parse_target("Ge")) == [
        "The structure factors of Ge73 cover 0–80 keV. Their end values are kept beyond."
    ]


def test_no_spin_gives_no_signal():
    assert not spectrum("Ar", SD(1, 1)).any()
    assert wm.total_rate("Si28", mass=50, interaction=SD()) == 0


def test_an_isotope_of_unknown_spin_is_named():
    for target, isotope in (("Cl", "Cl37"), ("Ne", "Ne21"), ("Ga71", "Ga71")):
        with pytest.raises(wm.InputError, match=f"no spin values for {isotope}"):
            spectrum(target, SD())
    with pytest.warns(UserWarning, match="leaves out C13"):
        without = spectrum("C3F8", SD())
    assert "C13" in SD().notes(wm.parse_target("C3F8"))[0]
    np.testing.assert_array_equal(spectrum("C3F8", SD(spins={"C13": 0})), without)
    assert (spectrum("C3F8", SD(spins={"C13": (0.5, 0, -0.17)})) > without).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"neutron": 0}, "other than 0"),
        ({"neutron": "free"}, "other than 0"),
        ({"spins": {"Xe": 0}}, "single isotopes"),
        ({"spins": {"C13": (0.1, 0.2, 0.5)}}, "multiple of 1/2"),
        ({"spins": {"C13": 0.5}}, r"\(J, S_p, S_n\)"),
        ({"structure_factors": {"Xe129": np.exp}}, "Say which"),
        ({"structure_factors": {"Xe129": {"proton": np.exp}}}, "also need 'neutron'"),
        ({"proton": "free", "structure_factors": {"F19": {"neutron": np.exp}}}, "interference"),
        ({"structure_factors": {"Xe129": {"neutron": lambda q: 1 - q}}}, "negative rate"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(wm.InputError, match=message):
        spectrum("Xe", SD(**arguments))

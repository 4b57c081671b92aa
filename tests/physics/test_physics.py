import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special

import wimpmass as wm
from wimpmass.physics.constants import ATOMIC_MASS_UNIT, PROTON_MASS
from wimpmass.physics.form_factors import first_zero
from wimpmass.physics.kinematics import reduced_mass

PAPER = {"halo": "shifted-maxwellian", "form_factor": "woods-saxon"}


def nucleus(name):
    return wm.parse_target(name).nucleus


@pytest.mark.parametrize(
    "name", ["Ge76", "76Ge", "Ge-76", "ge76", " GE 76 ", "germanium-76", "⁷⁶Ge"]
)
def test_an_isotope_by_the_names_people_type(name):
    assert wm.parse_target(name).name == "Ge76"
    assert nucleus(name).mass == pytest.approx(75.9214027 * 0.9314941, rel=1e-8)


@pytest.mark.parametrize("name", ["Xe", "xe", "xenon", "Xenon", "natXe"])
def test_a_natural_element_has_the_standard_atomic_weight(name):
    assert len(wm.parse_target(name).nuclei) == 9
    assert nucleus(name).mass / ATOMIC_MASS_UNIT == pytest.approx(131.293, rel=1e-4)


@pytest.mark.parametrize(
    ("name", "element", "share"),
    [("CaWO₄", "W", 0.6385), ("NaI", "I", 0.8466), ("C3F8", "F", 0.8084)],
)
def test_a_compound_is_shared_out_by_mass(name, element, share):
    target = wm.parse_target(name)
    parts = zip(target.nuclei, target.mass_fractions, strict=True)
    assert sum(f for n, f in parts if n.element == element) == pytest.approx(share, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("germanum", "germanium"),
        ("Ge200", "isotopes from"),
        ("Tc", "Tc98"),
        ("", "name"),
        (76, "name"),
    ],
)
def test_an_unknown_target_gets_a_hint(name, message):
    with pytest.raises(wm.InputError, match=message):
        wm.parse_target(name)


@given(st.text(max_size=12))
def test_any_text_is_a_target_or_an_input_error(name):
    try:
        target = wm.parse_target(name)
    except wm.InputError:
        return
    assert sum(target.mass_fractions) == pytest.approx(1)


@pytest.mark.parametrize(("name", "zero"), [("Ge76", 267), ("Xe136", 94)])
def test_first_zero_of_woods_saxon(name, zero):
    found = first_zero("woods-saxon", nucleus(name), 1000)
    assert found == pytest.approx(zero, abs=1)
    assert wm.form_factor_squared(name, found, form_factor="woods-saxon") < 1e-25


def test_helm_against_the_spherical_bessel_function():
    energies = np.geomspace(1e-9, 400, 300)
    q = np.sqrt(2e-6 * nucleus("Xe131").mass * energies) / 0.1973269804
    x = q * np.sqrt((1.23 * 131 ** (1 / 3) - 0.6) ** 2 + 7 / 3 * np.pi**2 * 0.52**2 - 5 * 0.81)
    expected = (3 * special.spherical_jn(1, x) / x) ** 2 * np.exp(-((0.9 * q) ** 2))
    np.testing.assert_allclose(wm.form_factor_squared("Xe131", energies), expected, rtol=1e-10)


def test_a_form_factor_needs_one_element_and_energies_that_recoils_can_have():
    with pytest.raises(wm.InputError, match="negative"):
        wm.form_factor_squared("Ge", [-50, 10])
    with pytest.raises(wm.InputError, match="one of its elements: Na, I"):
        wm.form_factor_squared("NaI", 10)


def test_woods_saxon_is_refused_for_helium():
    with pytest.raises(wm.InputError, match="no real radius"):
        wm.Experiment("He4", q_min=0, q_max=10, form_factor="woods-saxon")


def test_kinematic_checks():
    ends = [wm.maximum_energy(700, 50, nucleus(name).mass) for name in ("Si28", "Ge76")]
    assert ends == pytest.approx([122.8, 132.3], abs=0.06)
    cut = wm.maximum_energy(
        wm.minimum_speed(50, 500, nucleus("Ge76").mass), 500, nucleus("Si28").mass
    )
    assert cut == pytest.approx(21.69, abs=0.006)
    kept = wm.total_rate("Si28", mass=500, q_max=cut, **PAPER) / wm.total_rate(
        "Si28", mass=500, **PAPER
    )
    assert 50 * kept == pytest.approx(21.4, abs=0.06)


@pytest.mark.parametrize("element", ["Si", "Ar", "Ge", "Xe"])
def test_spectra_agree_with_wimprates(element):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import wimprates

        energies = np.array([0.5, 3, 10, 25, 45])
        theirs = wimprates.rate_wimp_std(energies, 50, 1e-45, material=element)
    # Their speed distribution integrates to 0.970006, they take u for the nucleon's mass, and
    # they have one nucleus whose mass number is the atomic weight.
    convention = (
        reduced_mass(50, ATOMIC_MASS_UNIT) / reduced_mass(50, PROTON_MASS)
    ) ** 2 / 0.970006
    weight = wimprates.ATOMIC_WEIGHT[element]
    mean = type(nucleus(element))(element, 0, weight, weight * ATOMIC_MASS_UNIT)
    target = type(wm.parse_target(element))(element, (mean,), (1.0,))
    ours = wm.recoil_spectrum(target, energies, mass=50) * 1000 * 365.256
    np.testing.assert_allclose(ours, theirs * convention, rtol=5e-3)
    np.testing.assert_allclose(
        wm.recoil_spectrum(element, energies[:3], mass=50) * 365_256, ours[:3], rtol=5e-3
    )


@pytest.mark.parametrize("mass", [0.5, 5, 1e5])
def test_total_rate_against_quadrature_also_just_above_threshold(mass):
    end = wm.maximum_energy(wm.make_halo("shm").v_max, mass, nucleus("Si28").mass)
    for low in (0, 0.99 * end):
        exact = integrate.quad(
            lambda q: wm.recoil_spectrum("Si28", q, mass=mass),
            low,
            end,
            epsabs=0,
            epsrel=1e-8,
            limit=200,
        )[0]
        assert exact > 0
        assert wm.total_rate("Si28", mass=mass, q_min=low) == pytest.approx(exact, rel=1e-6, abs=0)


def test_unequal_couplings_scale_the_rate():
    ratio = wm.total_rate("Ge76", mass=50, fn_fp=-0.7) / wm.total_rate("Ge76", mass=50)
    assert ratio == pytest.approx(((32 - 0.7 * 44) / 76) ** 2)


def test_a_users_form_factor_may_take_only_numbers():
    flat = wm.recoil_spectrum("Ge76", [1, 20], mass=50, form_factor=lambda q: 1.0 if q > 0 else 0.0)
    helm = wm.recoil_spectrum("Ge76", [1, 20], mass=50)
    np.testing.assert_allclose(helm / flat, wm.form_factor_squared("Ge76", [1, 20]))

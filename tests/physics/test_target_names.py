"""Detectors' names that only look like formulae, and a form factor for each element."""

import re

import numpy as np
import pytest

import wimpmass as wm


@pytest.mark.parametrize(
    ("name", "material"),
    [
        ("NaI(Tl)", "NaI"),
        ("CsI[Na]", "CsI"),
        ("CaF2:Eu", "CaF2"),
        ("NaI (TL)", "NaI"),
        ("Ge(Li)", "Ge"),
        ("HPGe", "Ge"),
        ("HPXe", "Xe"),
        ("LAr", "Ar"),
    ],
)
def test_jargon_is_left_out_with_a_note(name, material):
    detector = wm.Experiment(name, q_min=1, q_max=9)
    assert detector.target == wm.parse_target(material)
    (note,) = detector.replace(q_max=8).notes
    assert note.startswith(f"{name} is taken as")


def test_a_dopant_counts_if_its_share_is_given():
    advised = re.search(r"as in (\S+)\.", wm.parse_target("NaI(Tl)").notes[0])[1]
    assert wm.parse_target(advised).composition["Tl"] == pytest.approx(0.2044 / 150.1, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "meant", "literally"),
    [
        ("CSI", "CsI", ("C", "S", "I")),
        ("SIO2", "SiO2", ("S", "I", "O")),
        ("PBWO4", "PbWO4", ("P", "B", "W", "O")),
        ("PWO", "PbWO4", ("P", "W", "O")),
        ("NaITl", "NaI", ("Na", "I", "Tl")),
        ("Ge76O2", "Ge[76]O2", ("Ge", "O")),
    ],
)
def test_a_likely_slip_is_asked_about_and_both_answers_work(name, meant, literally):
    with pytest.raises(wm.InputError, match="Did you mean") as caught:
        wm.parse_target(name)
    _, first, second = re.findall("'(.*?)'", str(caught.value))
    assert wm.parse_target(first).name == meant
    assert wm.parse_target(second).elements == literally


@pytest.mark.parametrize(
    "name", ["CF4", "CF3I", "CS2", "SF6", "CO2", "C12H26", "Ca(OH)2", "Li2MoO4"]
)
def test_true_formulae_pass(name):
    target = wm.parse_target(name)
    assert (target.name, target.notes, target.is_compound) == (name, (), True)


def test_a_form_factor_for_each_element():
    def falling(energies):
        return np.exp(-energies / 20)

    by_element, energies = {"Ca": "helm", "W": falling, "O": "woods-saxon"}, [1.0, 15.0]
    shares = wm.parse_target("CaWO4").composition
    parts = [
        shares[element] * wm.recoil_spectrum(element, energies, mass=50, form_factor=model)
        for element, model in by_element.items()
    ]
    whole = wm.recoil_spectrum("CaWO4", energies, mass=50, form_factor=by_element)
    assert whole == pytest.approx(sum(parts), rel=1e-12)
    detector = wm.Experiment("CaWO4", q_min=1, q_max=40, exposure=1e6, form_factor=by_element)
    (toy,) = wm.simulate([detector], mass=50, cross_section=1e-44)
    expected = 1e6 * wm.total_rate(
        "CaWO4", mass=50, cross_section=1e-44, form_factor=by_element, q_min=1, q_max=40
    )
    assert abs(len(toy.events) - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("target", ["CaWO4", "NaI", "C3F8"])
def test_one_function_cannot_serve_a_compound_unless_it_is_constant(target):
    with pytest.raises(wm.InputError, match="for each element"):
        wm.Experiment(target, q_min=1, q_max=9, form_factor=lambda q: np.exp(-q / 50))
    with pytest.raises(wm.InputError, match="needs one for each"):
        wm.Experiment(target, q_min=1, q_max=9, form_factor={"Ge": "helm"})
    assert (
        wm.Experiment(target, q_min=1, q_max=9, form_factor=np.ones_like).form_factor
        is np.ones_like
    )

"""Telling interactions apart, from Python and from the command."""

import json

import pytest
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli import app


@pytest.fixture(scope="module")
def data():
    planned = [wm.Experiment(t, q_min=2, q_max=100, resolution=0.5) for t in ("Si", "Ge", "Xe")]
    return wm.simulate(
        planned, mass=50, expected_events=1500, interaction=wm.SpinIndependent(momentum_power=2)
    )


def test_the_wrong_interaction_is_rejected_and_near_twins_are_not_told_apart(data):
    found = wm.compare(
        data,
        {
            "plain": wm.SpinIndependent(),
            "true": wm.SpinIndependent(momentum_power=2),
            "twin": wm.SpinIndependent(momentum_power=2, mediator_mass=10),
        },
    )
    assert (found.rejected, found.allowed) == (["plain"], ["true", "twin"])
    assert found.results["true"].p_value(50) > 0.01
    assert "cannot tell apart: true; twin" in repr(found)


def test_an_interaction_that_the_detectors_cannot_see_is_listed_with_the_reason(pair):
    found = wm.compare(pair, [wm.SpinIndependent(), wm.SpinDependent()])
    assert (len(found.results), len(found.not_fitted)) == (1, 1)
    with pytest.raises(wm.InputError, match="One experiment"):
        wm.compare(pair[:1])


def test_the_command(data, tmp_path):
    path = str(wm.save_analysis(data, tmp_path))
    flags = ["--interaction", "momentum_power = 2", "--interaction", "splitting = -30"]
    stored = json.loads(CliRunner().invoke(app, ["compare", path, "--json", *flags]).stdout)
    assert (stored["allowed"], stored["rejected"]) == (["momentum_power = 2"], ["splitting = -30"])
    assert "spin-dependent, proton" in CliRunner().invoke(app, ["compare", path]).stdout
    assert CliRunner().invoke(app, ["compare", path, "--interaction", "?"]).exit_code == 2


def test_interactions_that_print_alike_are_all_fitted(data):
    def with_table(at_90_kev):
        table = {"neutron": [[0, 0.16], [90, at_90_kev]]}
        return wm.SpinDependent(structure_factors={"Xe129": table})

    first, second = wm.compare(data, [with_table(0.01), with_table(0.1)]).results.values()
    assert first.mass != second.mass

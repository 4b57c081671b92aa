"""Quenching factors and response matrices in analysis files."""

import numpy as np
import pytest
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli import app

MATRIX = wm.ResponseMatrix(
    [0, 10, 30], [0, 20, 40, 60], [[0.5, 0.25, 0], [0, 0.25, 0.5]], unit="PE"
)
EDGES = 'true_edges = [0, 10, 30], measured_edges = { low = 0, high = 60, bins = 3 }, unit = "PE"'


@pytest.fixture
def load(tmp_path):
    def load(line, header="energy", target="Ge", **files):
        for name, text in {"events": f"{header}\n1.5\n2.25\n7.5\n", **files}.items():
            (tmp_path / f"{name}.csv").write_text(text)
        common = f'[[experiment]]\ntarget = "{target}"\nevents = "events.csv"\nq_min = 1\nq_max = 9'
        (tmp_path / "analysis.toml").write_text(f"{common}\n{line}\n")
        assert CliRunner().invoke(app, ["check", str(tmp_path / "analysis.toml")]).exit_code == 0
        return wm.load_analysis(tmp_path / "analysis.toml").experiments[0]

    return load


@pytest.mark.parametrize(
    "changes",
    [
        {"quenching": 0.25},
        {"quenching": "lindhard"},
        {"quenching": {"Na": [[3, 0.08], [50, 0.2]], "I": wm.Lindhard(0.1)}},
        {"response": MATRIX},
        {"response": {"Na": MATRIX, "I": wm.ResponseMatrix([0, 90], [0, 60], [[1]], unit="PE")}},
    ],
)
def test_a_saved_detector_loads_the_same(tmp_path, changes):
    saved = wm.Experiment("NaI", [1.5, 2.25], q_min=1, q_max=9, **changes)
    (loaded,) = wm.load_analysis(wm.save_analysis([saved], tmp_path)).experiments
    assert (loaded.quenching, loaded.response, loaded.notes) == (
        saved.quenching,
        saved.response,
        (),
    )
    np.testing.assert_array_equal(loaded.events, saved.events)


@pytest.mark.parametrize(
    "text",
    [
        "E [keV],QF\n1,0.15\n50,0.3\n",
        "Recoil energy (eV);Quenching factor (%)\n1000;15\n50000;30\n",
        "E_nr [keV],quenching [keVee/keVnr],error\n1,0.15,0.01\n50,0.3,0.02\n",
    ],
)
def test_a_quenching_curve_as_it_is_published(load, text):
    experiment = load('quenching = "curve.csv"', curve=text)
    np.testing.assert_allclose(experiment.quenching([1, 50]), [0.15, 0.3])
    assert experiment.notes == ()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("E [keVee],QF\n1,0.15\n50,0.3\n", "runs along keVee"),
        ("recoil energy [keV],yield [keVee]\n1,0.15\n5,1.1\n", "is an energy"),
    ],
)
def test_another_kind_of_curve_is_refused(tmp_path, text, message):
    (tmp_path / "curve.csv").write_text(text)
    with pytest.raises(wm.InputError, match=message):
        wm.read_quenching(tmp_path / "curve.csv")


@pytest.mark.parametrize(
    "text", ["0.5,0.25,0\n0,0.25,0.5\n", "# mine\n0,5;0,25;0\r\n0;0,25;0,5\r\n"]
)
def test_a_matrix_in_a_file(load, text):
    experiment = load(f'response = {{ probabilities = "m.csv", {EDGES} }}', "S1 [PE]", m=text)
    assert (experiment.response, experiment.notes) == (MATRIX, ())


def test_the_header_and_the_quenching_must_agree(load):
    assert "Without the detector's quenching" in load("", "E [keVee]").notes[0]
    assert load("quenching = 0.2", "E [keVee]").notes == ()
    for header in ("E [keVnr]", "recoil energy"):
        assert "must be on the measured scale" in load("quenching = 0.2", header).notes[0]
    assert "photoelectrons" in load("quenching = 0.2", "S1 [PE]").notes[0]


@pytest.mark.parametrize(
    "line",
    [
        'resolution = "0.1 {}"',
        'exposure = 9\nbackground = {{ rate = "2 / ({} kg day)" }}',
        '[[experiment]]\ntarget = "Ge"\nevents = [2.5]\nunit = "{}"\nq_min = 1\nq_max = 9',
        '[[experiment]]\ntarget = "Ge"\nevents = []\nq_min = "1 {}"\nq_max = 9',
    ],
    ids=["resolution", "rate", "events", "window"],
)
def test_a_unit_in_the_analysis_file_and_the_quenching_must_agree(load, tmp_path, line):
    def notes(unit, quenching=""):
        load(f"{line.format(unit)}\n{quenching}")
        return wm.load_analysis(tmp_path / "analysis.toml").experiments[-1].notes

    assert notes("keVnr") == notes("keVee", "quenching = 0.2") == ()
    assert "Without the detector's quenching" in notes("keVee")[0]
    assert "must be on the measured scale" in notes("keVnr", "quenching = 0.2")[0]


def test_a_rate_before_the_efficiency_runs_along_the_recoil_energy(load):
    rate = '{ rate = "n.csv", rate_unit = "dru", before_efficiency = true }'
    line = f"quenching = 0.2\nexposure = 9\nbackground = {rate}"
    assert load(line, n="E [keVnr],rate\n1,2\n90,1\n").notes == ()
    assert "against the true energy" in load(line, n="E [keVee],rate\n1,2\n90,1\n").notes[0]


def test_a_line_skipped_in_a_matrix_gets_its_note(load):
    line = f'response = {{ probabilities = "m.csv", {EDGES} }}'
    assert "skipped as a title" in load(line, m="run5\n0.5,0.25,0\n0,0.25,0.5\n").notes[0]

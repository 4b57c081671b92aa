"""Interactions in analysis and study files, and in a study's description."""

import json

import pytest
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli import app
from wimpmass.io.config.analysis_writer import fit_table

SI, SD = wm.SpinIndependent, wm.SpinDependent
PLANNED = [wm.Experiment(target, q_min=3, q_max=60) for target in ("Si", "Xe")]
DETECTORS = "".join(
    f'[[experiment]]\ntarget = "{target}"\nq_min = 3\nq_max = 60\nexpected_events = 100\n'
    for target in ("Si", "Xe")
)
ROWS = [[0, 0.16], [20, 0.05], [90, 0.01]]


def analysis(folder, fit):
    path = wm.save_analysis(wm.simulate(PLANNED, mass=40, expected_events=400), folder)
    path.write_text(f"{fit}\n{path.read_text()}")
    return path


def test_a_study_with_a_sum_a_file_and_another_assumption(tmp_path):
    (tmp_path / "xe.csv").write_text("E [eV],Sp,Sn\n0,1,0.16\n20000,1,0.05\n90000,1,0.01\n")
    (tmp_path / "study.toml").write_text(
        "[wimp]\nmass = 40\n"
        '[[wimp.interaction]]\nname = "spin-dependent"\n'
        'structure_factors.Xe129.neutron = { file = "xe.csv", column = "Sn" }\n'
        "[[wimp.interaction]]\nsplitting = -30\nrelative_cross_section = 1e-5\n"
        '[study]\nassumed_interaction = "spin-dependent"\n' + DETECTORS
    )
    plan = wm.load_study(tmp_path / "study.toml")
    tabulated = SD(structure_factors={"Xe129": {"neutron": ROWS}})
    assert plan.interaction == tabulated + 1e-5 * SI(splitting=-30)
    assert plan.fits(40)[0].options["interaction"] == SD()
    assert plan.describe()["options"]["assumed_interaction"]["name"] == "spin-dependent"


@pytest.mark.parametrize(
    "interaction",
    [
        SI(splitting="free", free_range=(0, 90)),
        SD(spins={"C13": 0}, structure_factors={"Xe129": {"neutron": ROWS}}) + 1e-7 * SI(),
    ],
    ids=repr,
)
def test_a_written_table_reads_back(interaction, tmp_path):
    options = wm.load_analysis(analysis(tmp_path, fit_table(interaction))).options
    assert options == {"interaction": interaction}


@pytest.mark.parametrize("command", [["fit"], ["reconstruct"], ["reconstruct", "--mass", "40"]])
def test_the_commands_use_the_files_interaction(command, tmp_path):
    path = analysis(tmp_path, "[fit.interaction]\nmediator_mass = 0.5")
    outcome = CliRunner().invoke(app, [*command, str(path), "--json"], catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    printed = json.loads(outcome.stdout)
    for result in printed.get("results", [printed]):
        assert result["settings"]["interaction"]["mediator_mass"] == 0.5


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("{ spliting = 40 }", "Did you mean 'splitting'"),
        ("{ proton = 1 }", "spin-independent"),
        ('"spin dependent"', "Did you mean 'spin-dependent'"),
        ("[]", "1 to 32"),
        ("3", "must be a table"),
        ('{ name = "spin-dependent", structure_factors.F19.neutron = "no.txt" }', "no.txt"),
    ],
)
def test_a_fault_is_named_with_its_line(value, message, tmp_path):
    with pytest.raises(wm.InputError, match=f"line 2: .*{message}"):
        wm.load_analysis(analysis(tmp_path, f"[fit]\ninteraction = {value}"))


def test_a_plan_tells_code_of_the_same_name_by_its_values():
    class Mine(wm.Interaction):
        def __init__(self, table):
            self._table = table

        def weights(self, nucleus, energies, mass):
            return self._table[0], self._table[1] * energies

    def factors(slope):
        return SD(structure_factors={"Si29": {"neutron": lambda q: 1 / (1 + slope * q)}})

    def described(**settings):
        plan = wm.StudyPlan(PLANNED, mass=40, expected_events=100, **settings)
        return json.dumps(plan.describe())

    for key in ("interaction", "assumed_interaction"):
        for build in (lambda x: Mine([1, x]), lambda x: SI() + Mine([x, 0]), factors):
            first, same, other = (described(**{key: build(x)}) for x in (1, 1, 2))
            assert first == same != other
            assert "0x" not in first


def test_a_structure_factors_notes_are_kept(tmp_path):
    (tmp_path / "xe.csv").write_text("E [keVee],Sn\n0,0.16\n90,0.01\n")
    fit = '[fit.interaction]\nname = "spin-dependent"\nstructure_factors.Xe129.neutron = "xe.csv"'
    assert "keVee" in wm.load_analysis(analysis(tmp_path, fit)).experiments[0].notes[0]


def test_an_interaction_that_would_not_load_is_not_saved(tmp_path):
    own = SD(structure_factors={"Si29": {"neutron": lambda q: 1 / (1 + q)}})
    for interaction, message in ((own, "code of your own"), ("spin-dependent", "must be such as")):
        with pytest.raises(wm.InputError, match=message):
            wm.save_analysis(PLANNED, tmp_path, interaction=interaction)
    assert not list(tmp_path.iterdir())

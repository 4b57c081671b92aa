"""Analysis files: loading, saving, and the parts that study files share."""

import hashlib
import math

import numpy as np
import pytest

from wimpmass._util.errors import InputError
from wimpmass._util.quantities import parse_exposure
from wimpmass.detector.background import Background
from wimpmass.detector.experiment import SETTINGS, Experiment
from wimpmass.detector.resolution import ResolutionModel
from wimpmass.io.config.analysis import load_analysis
from wimpmass.io.config.analysis_writer import save_analysis
from wimpmass.io.config.experiment_toml import build_experiment
from wimpmass.io.config.study_file import build_halo
from wimpmass.io.config.toml_file import TomlFile
from wimpmass.physics.curves import Curve
from wimpmass.physics.halo_models import make_halo

GERMANIUM = {"target": '"Ge76"', "events": '"ge.txt"', "q_min": "1", "q_max": "100"}
RAMP = Curve([1, 100], [0.25, 0.75])


def experiment_text(**changes):
    settings = {key: value for key, value in (GERMANIUM | changes).items() if value is not None}
    return "[[experiment]]\n" + "".join(f"{key} = {value}\n" for key, value in settings.items())


@pytest.fixture
def load(write):
    """Load one germanium experiment with some settings changed, added or (by None) left out."""
    write("4.25\n27.5\n", "ge.txt")
    write("t heat\n7 4250\n9 27500\n", "data/run.txt")
    write("1 0.25\n100 0.75\n", "ramp.txt")
    write("1000 0 0.25\n100000 1 0.75\n", "wide.txt")
    return lambda **changes: load_analysis(write(experiment_text(**changes), "a.toml")).experiments[
        0
    ]


def test_options_checksums_and_notes(write):
    events = write("E [keVee]\n4.25\n", "ge.txt")
    text = (
        '[fit]\nmethod = "any"\n' + experiment_text() + experiment_text(target='"Si"', events="[]")
    )
    path = write(text, "a.toml")
    analysis = load_analysis(path)
    assert analysis.options == {"method": "any"}
    assert analysis.checksums == {
        file.name: hashlib.sha256(file.read_bytes()).hexdigest() for file in (path, events)
    }
    germanium, silicon = analysis.experiments
    assert "keVee" in germanium.notes[0]
    assert (silicon.name, len(silicon.energies), silicon.notes) == ("Si", 0, ())


@pytest.mark.parametrize(
    "changes",
    [
        {"events": "[4.25, 27.5]"},
        {"events": "[4250, 27500]", "unit": '"eV"'},
        {"events": '"data/run.txt"', "column": '"heat"', "unit": '"eV"'},
        {"events": r"'data\run.txt'", "column": "1", "unit": '"eV"'},
    ],
)
def test_events(load, changes):
    assert load(**changes).energies.tolist() == [4.25, 27.5]


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("q_max", "inf", math.inf),
        ("q_max", '"inf"', math.inf),
        ("q_min", '"500 eV"', 0.5),
        ("exposure", '"2 t yr"', 730_500),
        ("efficiency", "0.5", 0.5),
        ("efficiency", '"90%"', 0.9),
        ("efficiency", '"ramp.txt"', RAMP),
        ("efficiency", "[[1, 0.25], [100, 0.75]]", RAMP),
        ("measured_efficiency", '{file = "wide.txt", column = 2, unit = "eV"}', RAMP),
        ("resolution", "0.5", 0.5),
        ("resolution", '"500 eV"', 0.5),
        ("resolution", '"ramp.txt"', RAMP),
        ("resolution", "[[1, 0.25], [100, 0.75]]", RAMP),
        ("resolution", "{constant = 0.1, sqrt = 0.2}", ResolutionModel(0.1, 0.2)),
        ("background", "{expected = 5}", (Background(5),)),
        (
            "background",
            '[{expected = 5, shape = "ramp.txt", uncertainty = "free"},'
            ' {expected = 1, shape = "exponential", scale = 3}]',
            (Background(5, RAMP, math.inf), Background(1, "exponential", scale=3)),
        ),
    ],
)
def test_settings(load, key, text, expected):
    experiment = load(**{key: text})
    assert getattr(experiment, key) == expected
    assert experiment.notes == ()


def test_an_efficiency_for_each_element(load):
    by_element = '{O = 0.5, Ca = "ramp.txt", W = {file = "ramp.txt"}}'
    assert load(target='"CaWO4"', efficiency=by_element).efficiency == {
        "O": 0.5,
        "Ca": RAMP,
        "W": RAMP,
    }


@pytest.mark.parametrize(
    ("text", "values", "notes"),
    [
        ("E,error [%]\n1,0.75\n100,-0.5\n", [0.0075, -0.005], 0),
        ("E,error [%]\n1,20%\n100,5%\n", [0.2, 0.05], 0),
        ("1 20\n100 5\n", [0.2, 0.05], 1),
    ],
)
def test_an_efficiencys_uncertainty_in_percent(load, write, text, values, notes):
    write(text, "band.txt")
    experiment = load(efficiency_uncertainty='"band.txt"')
    assert (experiment.efficiency_uncertainty.y.tolist(), len(experiment.notes)) == (values, notes)


def test_an_efficiency_is_not_taken_for_its_own_uncertainty(load, write):
    write("E,efficiency,error\n1,0.5,0.02\n100,0.8,0.03\n", "both.txt")
    with pytest.raises(InputError, match="column = 2 for 'error'"):
        load(efficiency='"both.txt"', efficiency_uncertainty='"both.txt"')


@pytest.mark.parametrize("text", ["E,sigma\n1,15%\n100,3%\n", "E,sigma_rel\n1,0.15\n100,0.03\n"])
def test_a_relative_resolution_is_not_taken_for_kev(load, write, text):
    write(text, "width.txt")
    with pytest.raises(InputError, match="not a Gaussian σ"):
        load(resolution='"width.txt"')


def test_an_efficiency_in_the_wrong_unit_gets_a_note(load):
    (note,) = load(efficiency='{file = "wide.txt", column = 2}').notes
    assert "covers 1000–100000 keV" in note


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"exposur": "5"}, "line 6: Unknown key 'exposur'. Did you mean 'exposure'"),
        ({"q_min": None}, "line 1: Add the missing key 'q_min'"),
        ({"events": None}, "missing key 'events'"),
        ({"events": '"gee.txt"'}, "line 3: .*no such file. Did you mean 'ge.txt'"),
        ({"events": "5"}, "line 3: events must name a file"),
        ({"events": "[1, true]"}, "numbers only, not True"),
        ({"events": "[1]", "column": "0"}, "column applies to a file"),
        ({"events": r'"data\run.txt"'}, "line 3: .*forward slashes"),
        ({"events": r'"C:\Users\ge.txt"'}, "line 3: .*forward slashes"),
        ({"target": "Ge76"}, "line 2: .*Put text in quotes"),
        ({"target": "“Ge76”"}, "straight quotes"),
        ({"q_min": "0,5"}, "line 4: .*decimal point"),
        ({"q_min": "200"}, "must lie below q_max"),
        ({"q_min": "9" * 400}, "too large"),
        ({"exposure": '"5 kg"'}, "line 6: Unknown exposure unit 'kg'"),
        ({"exposure": '"5 tons"'}, "line 6: Unknown exposure unit 'tons'"),
        ({"resolution": '"5%"'}, "line 6: .*linear = 0.05"),
        ({"events": "[1]", "unit": '"J"'}, "Choose from: meV, eV, keV, MeV"),
        ({"exposure": '"1,000 kg day"'}, "ambiguous"),
        ({"efficiency": '{fiel = "ramp.txt"}'}, "Did you mean 'file'"),
        ({"resolution": "{const = 1}"}, "Did you mean 'constant'"),
        ({"background": "5"}, "must be a table"),
        ({"background": '{expected = 5, shape = "flatt"}'}, "Did you mean 'flat'"),
    ],
)
def test_a_fault_names_the_line_and_the_remedy(load, changes, message):
    with pytest.raises(InputError, match=rf"a\.toml.*{message}"):
        load(**changes)


@pytest.mark.parametrize("key", ["target", "events", "column", "unit", *SETTINGS])
def test_a_wrong_type_is_an_input_error(load, key):
    for text in ("true", "2024-01-01", "[[1], {a = 1}]", "{file = 1}", "[[[1]]]", "{}", "nan"):
        if key.endswith("_uncertainty") and text == "{file = 1}":
            text = '{file = "no such file"}'  # a number there would be a source named "file"
        with pytest.raises(InputError):
            load(**{key: text})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "double brackets"),
        ('[experiment]\ntarget = "Ge"', "line 1: .*double brackets"),
        ("[[experiments]]", "line 1: .*Did you mean 'experiment'"),
        ("fit = 1", "line 1: .*must be a table"),
        (experiment_text(events="[]") + experiment_text(events="[]", q_max='"x"'), "line 10:"),
    ],
)
def test_a_fault_in_the_structure(write, text, message):
    with pytest.raises(InputError, match=message):
        load_analysis(write(text, "a.toml"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_what_windows_editors_save(write, encoding):
    text = experiment_text(events="[]", name='"Détecteur"').replace("\n", "\r\n")
    (experiment,) = load_analysis(write(text.encode(encoding), "a.toml")).experiments
    assert experiment.name == "Détecteur"
    assert len(experiment.notes) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "kg_days"),
    [
        ("5.6", 5.6),
        ("5.6 kg day", 5.6),
        ("5,6 kg·d", 5.6),
        ("5.6kg*days", 5.6),
        ("1.2 t yr", 438_300),
        ("1.2 Tonne-Years", 438_300),
        ("2 tons years", 730_500),
        ("86400 kg s", 1),
        ("2e3 g × h", 1 / 12),
    ],
)
def test_exposures(text, kg_days):
    assert parse_exposure(text) == pytest.approx(kg_days, rel=1e-15)
    assert Experiment("Ge", q_min=1, q_max=9, exposure=text).exposure == parse_exposure(text)


def test_a_planned_detector_has_no_events_and_may_have_other_keys(write):
    file = TomlFile(write(experiment_text(events=None, expected_events="50") + experiment_text()))
    planned = build_experiment(file, 0, with_events=False, extra_keys=["expected_events"])
    assert (planned.name, len(planned.energies)) == ("Ge76", 0)
    with pytest.raises(InputError, match="line 8: Unknown key 'events'"):
        build_experiment(file, 1, with_events=False)


def test_halos(write):
    write("0 0\n200 7\n600 0\n", "f.txt")

    def halo(text):
        file = TomlFile(write(f"halo = {text}", "a.toml"))
        return build_halo(file, file.content["halo"])

    assert halo('"shm"') == make_halo("shm")
    assert halo('{name = "shm", v0 = 220}') == make_halo("shm", v0=220)
    table = halo('{file = "f.txt", density = 0.4}')
    assert (table.density, table.speed_density(200)) == (0.4, pytest.approx(1 / 300))
    mixture = halo('[{file = "f.txt", fraction = 0.25}, {name = "shm", fraction = 0.75}]')
    assert mixture.eta(100) == pytest.approx(0.25 * table.eta(100) + 0.75 * make_halo().eta(100))
    with pytest.raises(InputError, match="Unknown key 'v0'"):
        halo('{file = "f.txt", v0 = 220}')


def test_saved_experiments_load_back_bit_for_bit(tmp_path):
    rng = np.random.default_rng(1)

    def curve():
        return Curve([0, *rng.uniform(0, 50, 5), 50], rng.random(7))

    experiments = [
        Experiment("Si28", rng.exponential(9, 40), q_min=0, q_max=math.inf),
        Experiment("Si28", [1.234], q_min=1 / 3, q_max=50, resolution=ResolutionModel(0.1, 1 / 7)),
        Experiment("xenon", q_min=1, q_max=50, efficiency=0.7, form_factor="woods-saxon"),
        Experiment(
            "CaWO4",
            rng.exponential(9, 5),
            q_min=0.03,
            q_max=50,
            exposure=math.pi,
            efficiency=curve(),
            measured_efficiency={"O": 0.5, "Ca": curve(), "W": curve()},
            resolution=curve(),
            background=[
                Background(5, curve(), "free", name="surface"),
                Background(1 / 3, "exponential", 0.1, scale=2.5),
            ],
            exposure_uncertainty=0.05,
            efficiency_uncertainty=[[0, -0.1], [50, 0.1]],
            energy_scale_uncertainty=0.01,
            name='../$x_<b>"\\ é\n\x7f😀',
            notes=["Simulated."],
        ),
    ]
    path = save_analysis(experiments, tmp_path / "new", header="Two lines\nof comment")
    assert path.read_text("utf-8").startswith("# Two lines\n# of comment\n")
    assert [entry.name for entry in tmp_path.iterdir()] == ["new"]
    for saved, loaded in zip(experiments, load_analysis(path).experiments, strict=True):
        assert loaded.energies.tobytes() == saved.energies.tobytes()
        for key in ("target", *SETTINGS):
            assert getattr(loaded, key) == getattr(saved, key)


def test_saving_never_overwrites_other_content_unasked(tmp_path):
    first = Experiment("Ge76", [1.5], q_min=0, q_max=9)
    second = first.replace(energies=[2.5], q_max=8)
    path = save_analysis([first], tmp_path)
    save_analysis([first], tmp_path)
    with pytest.raises(InputError, match=r"different ge76-events\.txt, analysis\.toml"):
        save_analysis([second], tmp_path)
    assert load_analysis(path).experiments[0].energies == [1.5]
    save_analysis([second], tmp_path, overwrite=True)
    assert load_analysis(path).experiments[0].energies == [2.5]


@pytest.mark.parametrize("key", ["efficiency", "resolution", "form_factor"])
def test_a_function_cannot_be_saved(tmp_path, key):
    experiment = Experiment("Ge76", [1.5], q_min=0, q_max=9, **{key: np.ones_like})
    with pytest.raises(InputError, match=f"its {key} is a function"):
        save_analysis([experiment], tmp_path)
    assert not list(tmp_path.iterdir())

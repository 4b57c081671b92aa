import hashlib
import json
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass._jit import cache as kernel_cache
from wimpmass.cli import app, console
from wimpmass.studies.chunks import MassPoint


def run(*arguments, status=0):
    outcome = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.stderr
    return outcome


def strict_json(outcome):
    return json.loads(outcome.stdout, parse_constant=pytest.fail)


@pytest.fixture(autouse=True)
def _in_the_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("example", ".")


def edit(name, old, new):
    text = Path(name).read_text(encoding="utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new, 1), encoding="utf-8")


def test_fit_shows_both_methods_and_marks_the_one_to_quote():
    marked, titles = run("fit", "analysis.toml", "--plot", "fit.png").stdout.splitlines()[1::-1]
    assert "moments (consistent)" in marked
    assert marked.index("← quote this") == titles.index("conditional (exact)")
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")


def test_fit_json_records_its_origin_and_replots():
    outcome = run("fit", "analysis.toml", "--json", "--method", "all", "--matching", "scan")
    stored = strict_json(outcome)
    assert (stored["schema"], stored["version"]) == (1, wm.__version__)
    assert [entry["method"] for entry in stored["results"]] == [
        "moments",
        "conditional",
        "likelihood",
        "score",
        "streams",
    ]
    for entry in stored["results"]:
        assert entry["intervals"][1]["lower"] < 50 < entry["intervals"][1]["upper"]
        assert entry["inputs"]["ge.txt"] == hashlib.sha256(Path("ge.txt").read_bytes()).hexdigest()
    assert stored["results"][1]["settings"]["seed"] == 0
    assert "under-cover" in outcome.stderr
    Path("fit.json").write_text(outcome.stdout)
    assert "moments (scan)" in run("plot", "fit.json", "again.svg").stdout
    assert Path("again.svg").exists()


def test_a_background_switches_to_the_score():
    edit("analysis.toml", "# background", "background")
    assert [
        entry["method"] for entry in strict_json(run("fit", "analysis.toml", "--json"))["results"]
    ] == ["score"]
    assert "score" in run("fit", "analysis.toml", "--method", "moments", status=2).stderr


def test_a_failing_comparison_does_not_hide_the_fit_to_quote():
    edit("ge.txt", "\n", "\n0.0\n")
    outcome = run("fit", "analysis.toml")
    assert "conditional" in outcome.stdout
    assert "moments fit is left out" in outcome.stderr


@pytest.mark.parametrize(
    ("arguments", "change", "message"),
    [
        ("fit absent.toml", None, "absent.toml"),
        ("fit analysis.toml --method momnets", None, "moments"),
        ("fit analysis.toml --matching known", None, "match_mass"),
        ("fit analysis.toml --plot fit.doc", None, "plot format"),
        ("fit analysis.toml", ("analysis.toml", "q_max", "qmax"), "q_max"),
        ("fit analysis.toml", ("analysis.toml", "# matching", "matchng"), "matching"),
        *(
            (f"{command} analysis.toml", ("analysis.toml", "# matching", "max_sped"), "max_speed")
            for command in ("check", "compare", "reconstruct --mass 50", "cross-section --mass 50")
        ),
        ("fit analysis.toml", ("analysis.toml", '"Si28"', '"Ge76"'), "same nucleus"),
        ("fit analysis.toml", ("si.txt", "\n", "\nnan\n"), "si.txt, line 2"),
        ("example .", ("si.txt", "\n", "\n1.5\n"), "already holds"),
        ("study study.toml", ("study.toml", "toys", "toy"), "toys"),
        ("study study.toml", ("study.toml", "5000", "5000000000"), "toys must lie"),
        ("study study.toml", ("study.toml", '"gaussian"', '"gausian"'), "gausian"),
        (
            "study study.toml",
            ("study.toml", "expected_events = 50", "exposure = 5"),
            "cross_section",
        ),
        ("study study.toml --workers 0", None, "workers"),
        ("study study.toml --scheduler nonsense://127.0.0.1:1", None, "scheduler"),
        ("forecast study.toml", ("study.toml", '"shifted-maxwellian"', '"shifted"'), "halo"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(arguments, change, message):
    if change:
        edit(*change)
    outcome = run(*arguments.split(), status=2)
    assert message in outcome.stderr
    assert not outcome.stdout


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    outcome = run("study", "study.toml", "--scheduler", "tcp://127.0.0.1:1", status=2)
    assert 'pip install ".[cluster]"' in outcome.stderr


def test_any_toy_of_a_study_can_be_written_out_and_refitted():
    rows = strict_json(run("study", "study.toml", "--toys", 20, "--json", "--out", "run"))["rows"]
    assert [(row["method"], row["true_mass"], row["toys"]) for row in rows[3:5]] == [
        ("conditional", 50, 20),
        ("moments", 50, 20),
    ]
    run("simulate", "study.toml", "--mass", 50, "--toy", 11, "--out", "toy")
    refitted = strict_json(run("fit", "toy/analysis.toml", "--json", "--calibration", "gaussian"))
    assert refitted["results"][1]["mass"] == pytest.approx(
        wm.load_study_result("run").rows[3]["mass"][11]
    )


def test_forecast():
    rows = strict_json(run("forecast", "study.toml", "--json", "--precision", 0.2))["rows"]
    assert rows[1]["lower"] < 50 < rows[1]["upper"]
    assert rows[2]["upper"] is None
    assert rows[2]["exposure_factor"] > rows[1]["exposure_factor"] > 1


def python(*arguments, **environment):
    return subprocess.run(
        [sys.executable, *arguments],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | environment,
    )


def test_import_compiles_nothing_and_only_a_first_run_says_that_it_compiles(tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    loaded = python("-c", "import sys, wimpmass.cli; print(*sys.modules)", **cache).stdout.split()
    assert not list(tmp_path.rglob("*.kernel"))
    assert "matplotlib" not in loaded
    assert "Compiling" in python("-m", "wimpmass", "example", "first", **cache).stderr
    assert "Compiling" not in python("-m", "wimpmass", "example", "second", **cache).stderr


def test_without_a_writable_folder_no_cache_is_promised(monkeypatch, capsys):
    monkeypatch.setattr(kernel_cache, "_candidate_folders", lambda: [Path("analysis.toml/cache")])
    monkeypatch.setattr(console, "cache_folder", kernel_cache.cache_folder.__wrapped__)
    monkeypatch.setattr(console, "announcing_compilation", lambda announce: nullcontext(announce()))
    with console.reporting():
        notice = capsys.readouterr().err
    assert "in every run" in notice
    assert "Set NUMBA_CACHE_DIR" in notice


@pytest.mark.parametrize(
    ("flags", "advice"), [(["--out", "run"], "resume from run."), ([], "with a folder (--out")]
)
def test_an_interrupted_study_says_how_to_resume(flags, advice, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(MassPoint, "run", interrupt)
    outcome = run("study", "study.toml", *flags, status=130)
    assert outcome.stderr.splitlines()[-1].startswith("Interrupted. Run the")
    assert advice in outcome.stderr

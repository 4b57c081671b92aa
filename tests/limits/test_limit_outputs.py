"""The commands for null results, their saved files and their figures."""

import json
from pathlib import Path

import numpy as np
import pytest
from plot.drawn import assert_fit_for_a_paper, labels
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli import app
from wimpmass.io.results import load_saved

SILICON = wm.Experiment(
    "Si", [8.2, 9.5, 12.3], q_min=7, q_max=100, exposure=25, background=wm.Background(0.7),
    name="$Si_",
)  # fmt: skip
FEW = ["--mass", "1", "--mass", "10", "--mass", "100", "--toys", "100"]


def run(*words, status=0):
    outcome = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert outcome.exit_code == status, outcome.stderr
    return outcome


@pytest.fixture
def analysis(tmp_path):
    return wm.save_analysis([SILICON], tmp_path)


def test_a_limit_is_saved_and_drawn_again(analysis, tmp_path):
    saved = tmp_path / "limit.json"
    saved.write_text(run("limit", analysis, *FEW, "--json").stdout, encoding="utf-8")
    assert json.loads(saved.read_bytes())["cross_sections"][0] is None
    limit, options = load_saved(saved), {"masses": [1, 10, 100], "toys": 100}
    direct = wm.upper_limit([SILICON], **options).with_expected(
        wm.sensitivity([SILICON], **options)
    )
    assert str(limit) == str(direct)
    assert limit.inputs

    figure = limit.plot(region=wm.fit([SILICON], "fixed-halo"))
    assert {"observed (cls)", "median expected", "68% region"} <= set(labels(figure.axes[0]))
    assert figure.axes[0].lines[0].get_ydata()[1:].tolist() == direct.cross_sections[1:].tolist()
    assert_fit_for_a_paper(figure)
    with pytest.raises(wm.InputError, match="differ in cl, masses"):
        direct.with_expected(wm.sensitivity([SILICON], 1, cl=0.95))


def test_halo_bounds_are_saved_and_drawn_again(analysis, tmp_path):
    saved = tmp_path / "bounds.json"
    printed = run("halo-bounds", analysis, "--mass", 9, "--max-speed", 800, "--json").stdout
    saved.write_text(printed, encoding="utf-8")
    bounds = load_saved(saved)
    assert str(bounds) == str(wm.halo_bounds([SILICON], 9, max_speed=800))
    assert np.isinf(bounds.upper[0])
    assert bounds.speeds[-1] == 800
    assert_fit_for_a_paper(wm.figure(bounds))


def test_a_study_file_gives_its_sensitivity_with_its_own_halo(tmp_path):
    (study := tmp_path / "study.toml").write_text(
        '[wimp]\nmass = 50\ncross_section = 1e-46\nhalo = { name = "shm", density = 0.6 }\n'
        '[[experiment]]\ntarget = "Xe"\nq_min = 5\nq_max = 50\nexposure = 1e5\n'
        "background = { expected = 500 }\n"
    )
    own, usual = (
        wm.Sensitivity.from_dict(json.loads(run("limit", study, *FEW, "--json", *more).stdout))
        for more in ([], ["--halo", "shm"])
    )
    assert usual.median[1:] / own.median[1:] == pytest.approx(2, rel=1e-3)
    wm.save_results(own, tmp_path / "reach.json")
    assert run("plot", tmp_path / "reach.json", tmp_path / "reach.svg").stdout == f"{own}\n"


def test_an_unknown_background_has_no_expected_limit(tmp_path):
    analysis = wm.save_analysis([SILICON.replace(background=wm.Background("unknown"))], tmp_path)
    printed = run("limit", analysis, *FEW).stdout
    assert "optimum-interval" in printed
    assert "expected" not in printed
    assert "--plot" in run("limit", analysis, "--region", "fit.json", status=2).stderr


def test_a_figure_with_nothing_in_reach_can_be_drawn():
    for found in (
        wm.upper_limit([SILICON], 0.5),
        wm.halo_bounds([SILICON], 0.5, 300, max_speed=800),
    ):
        assert not np.isfinite(found.plot().axes[0].lines[0].get_ydata()).any()


@pytest.mark.parametrize("name", ["limit.json", "halo-bounds.json"])
def test_stored_files_keep_opening(name):
    path = Path(__file__).parent.parent / "stored/limits" / name
    stored, again = json.loads(path.read_bytes()), load_saved(path).to_dict()
    for key in stored.keys() - {"version", "expected"}:
        assert again[key] == stored[key]

"""`wimpmass plot` takes every file that we save."""

import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli import app

STORED = Path(__file__).parents[1] / "stored"


def plot(*arguments):
    return CliRunner().invoke(app, ["plot", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize(
    ("name", "panel", "printed"),
    [
        ("format1/fit.json", "spectra", "quote this"),
        ("format1/forecast.json", "intervals", "precision"),
        ("format1/reconstruct.json", "speeds", "combined"),
        ("format1/run/study.json", "coverage", "conditional"),
        ("format1/study.toml", "spectrum:Si28", ""),
        ("format2/run", "delta-m:30", "score"),
        ("format2/run/toys.npz", "delta-m:30", "score"),
        ("format2", "spectrum:Ge76", ""),
    ],
)
def test_a_panel_of_each_stored_file_is_saved_as_pdf(tmp_path, name, panel, printed):
    outcome = plot(STORED / name, tmp_path / "panel.pdf", "--panel", panel)
    assert (outcome.exit_code, printed in outcome.stdout) == (0, True), outcome.stderr
    assert (tmp_path / "panel.pdf").read_bytes().startswith(b"%PDF")


def test_a_comparison_is_told_from_fits_and_drawn_in_a_style(pair, tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(wm.compare(pair, [wm.SpinIndependent()]).to_dict()))
    (tmp_path / "ours.mplstyle").write_text("axes.facecolor: 123456")
    options = "--panel", "masses", "--style", tmp_path / "ours.mplstyle"
    assert "verdict" in plot(tmp_path / "a.json", tmp_path / "a.svg", *options).stdout
    assert "#123456" in (tmp_path / "a.svg").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("format1/missing.json a.pdf", "Cannot read"),
        ("format1/ge-events.txt a.pdf", "Give the JSON"),
        ("format1/run/settings.json a.pdf", "Give the JSON"),
        ("format1/run/chunks a.pdf", "no finished study"),
        ("format1/fit.json a.doc", "plot format"),
        ("format1/fit.json a.pdf --panel eta", "Choose from: spectra, halo, profile"),
        ("format1/fit.json a.pdf --style dark", "no style"),
    ],
)
def test_a_wrong_argument_exits_with_2(tmp_path, arguments, message):
    saved, output, *options = arguments.split()
    outcome = plot(STORED / saved, tmp_path / output, *options)
    assert (outcome.exit_code, outcome.stdout, list(tmp_path.iterdir())) == (2, "", [])
    assert message in outcome.stderr


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("fit.json", '"results": [', '"results": [], "gone": ['),
        ("fit.json", '"x": [', '"x": ["text", '),
        ("reconstruct.json", '"edges": [', '"edges": [1, '),
        ("forecast.json", '"true_mass"', '"gone"'),
        ("run/study.json", '"median_mass"', '"gone"'),
        ("run/study.json", '"warnings": [', '"warnings": 0, "gone": ['),
    ],
)
def test_a_damaged_file_exits_with_2(tmp_path, name, old, new):
    text = json.dumps(json.loads((STORED / "format2" / name).read_text()))
    (tmp_path / "saved.json").write_text(text.replace(old, new))
    outcome = plot(tmp_path / "saved.json", tmp_path / "a.png")
    assert (outcome.exit_code, "damaged" in outcome.stderr) == (2, True)

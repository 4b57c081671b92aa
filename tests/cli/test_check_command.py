"""`wimpmass check` shows what was understood."""

import pytest
from typer.testing import CliRunner

from wimpmass.cli import app

FILES = {
    "run.csv": "t,Energy [eV]\n7,4250\n9,27500\n8,500\n",
    "cut.txt": "# E eff\n0 0\n10 0\n10 0.8\n100 0.8\n",
    "bins.csv": "low,high,counts\n2,10,40\n10,50,7\n",
    "a.toml": """
[[experiment]]
target = "NaI(Tl)"
name = '$\\x [b]'
events = "run.csv"
q_min = 1
q_max = inf
efficiency = "cut.txt"
resolution = 0.5
background = { expected = 2, shape = "bins.csv" }
[[experiment]]
target = "Si"
bins = "bins.csv"
""",
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)


def test_it_shows_targets_and_files(tmp_path):
    outcome = CliRunner().invoke(
        app, ["check", "a.toml", "--plot", "a.png"], catch_exceptions=False
    )
    shown = " ".join(outcome.stdout.split())
    assert "$\\x [b] 15.3% Na, 84.7% I 1–∞ keV none 2 of 3 in the window" in shown
    assert "91.9% Si28, 4.82% Si29, 3.28% Si30 2–50 keV none 47 in 2 bins" in shown
    assert "events run.csv events 1: Energy [eV] eV 3 0.5–27.5 keV" in shown
    assert "efficiency cut.txt efficiency 0: E keV 4 0–100 keV 1: eff values 0–0.8" in shown
    assert "the dopant, Tl, is left out" in outcome.stderr
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_file_that_is_unclear_exits_with_2(tmp_path):
    (tmp_path / "run.csv").write_text("# Deposited energy\n12.7 0.11\n")
    outcome = CliRunner().invoke(app, ["check", "a.toml"], catch_exceptions=False)
    assert (outcome.exit_code, "Set column = 0" in outcome.stderr) == (2, True)

"""The manual's code runs, its links lead somewhere, and the README shows real output."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(command):
    outcome = CliRunner().invoke(app, shlex.split(command, comments=True), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    return outcome.stdout


@pytest.fixture(autouse=True)
def _beside_the_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("example example")


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page):
    names = {"wm": wm}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


def test_the_tutorials_commands_run():
    lines = "".join(blocks(ROOT / "docs/tutorial.md", "sh")).splitlines()
    assert len(lines) > 4
    for line in lines:
        run(line.removeprefix("wimpmass "))


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs/examples").glob("*.py")), ids=lambda p: p.name
)
def test_examples_run(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert "GeV" in capsys.readouterr().out


def test_the_readme_shows_what_the_command_prints():
    assert run("fit example/analysis.toml").startswith(blocks(PAGES[0], "text")[0])


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_interface_page_names_everything_public():
    page = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    assert [name for name in wm.__all__ if f"`{name}" not in page] == []

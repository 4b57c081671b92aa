"""The manual's code runs and prints what the manual shows, and its links lead somewhere."""

import re
import runpy
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import typer
from scipy.stats import chi2
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass.cli import app

ROOT = Path(__file__).parent.parent
README = ROOT / "README.md"
# Pages with a test of their own.
HINTS, LARGER_FITS, INTERACTIONS = CHECKED = [
    ROOT / f"docs/{name}.md" for name in ("hints", "larger-fits", "interactions")
]
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(page):
    return re.findall(r"^wimpmass (.*)", "".join(blocks(page, "sh")), re.M)


def without_margins(text):
    return re.sub(r" +\n", "\n", text)


def run(command):
    outcome = CliRunner().invoke(app, shlex.split(command, comments=True), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.stderr
    return outcome.stdout


@pytest.fixture(autouse=True)
def _beside_the_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("example example")


def follow(page, capsys):
    """Do as the page says, check the output that it shows, and return its variables."""
    names = {}
    printed = "".join(run(command) for command in commands(page))
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    printed += capsys.readouterr().out
    for shown in blocks(page, "text"):
        assert without_margins(shown) in without_margins(printed)
    return SimpleNamespace(**names)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES[1:] if p not in CHECKED and (blocks(p, "python") or commands(p))],
    ids=lambda p: p.name,
)
def test_a_page_runs_and_prints_what_it_shows(page, capsys):
    follow(page, capsys)


def test_the_readme_shows_all_that_the_command_prints():
    assert run("fit example/analysis.toml") == blocks(README, "text")[0]


def test_the_larger_fits_agree_with_the_fit(capsys):
    page = follow(LARGER_FITS, capsys)
    result = wm.fit(page.data, "score")
    mass, (lower, upper) = result.mass, result.interval(1)
    error = (upper - lower) / 2

    # Two nearly Gaussian measurements combine to their weighted mean.
    weights = np.array([mass - lower if mass > 48 else upper - mass, 5]) ** -2.0
    assert page.combined.values["mass"] == pytest.approx(
        np.average([mass, 48], weights=weights), abs=0.1 * error
    )
    assert page.combined.errors["mass"] == pytest.approx(weights.sum() ** -0.5, rel=0.1)
    assert np.exp(page.best.x) == pytest.approx(mass, rel=1e-3)

    # The posterior is skewed, so the chain is held against its integral.
    grid = np.linspace(page.low, page.high, 1001)
    below = np.cumsum(np.exp([-page.cost(x) / 2 for x in grid]))
    shares = np.interp(np.log(page.percentiles), grid, below / below[-1])
    assert shares == pytest.approx([0.16, 0.5, 0.84], abs=0.08)


def test_the_joint_region_agrees_with_the_fit(capsys):
    page = follow(INTERACTIONS, capsys)
    # A region of two parameters reaches as far as the interval of each at the same Δχ².
    level = chi2.ppf(0.68, 2)
    heights = [page.joint.fcn(point) - page.joint.fval for point in page.contour]
    assert heights == pytest.approx([level] * len(heights), rel=0.05)
    masses = page.contour[:, 0]
    assert (masses.min(), masses.max()) == pytest.approx(page.fitted.interval(level**0.5), rel=0.02)


def test_the_cdms_table_holds_what_the_fit_gives(capsys):
    page = follow(HINTS, capsys)
    for shape, fit in (("Flat", page.result), ("Falling", page.second)):
        row = f"{fit.mass:.1f} | {fit.cross_section.value:.1e} | {fit.significance:.1f}σ"
        assert f"| {shape} background | {row} |" in HINTS.read_text(encoding="utf-8")

    # A heavier WIMP in a slower halo fits as well.
    mass, nucleus = page.result.mass, page.cdms.target.nucleus.mass
    scale = wm.minimum_speed(1, 30, nucleus) / wm.minimum_speed(1, mass, nucleus)
    slower = wm.make_halo("shm", v0=220 * scale, v_earth=232 * scale, v_escape=544 * scale)
    best = wm.FixedHaloCost([page.cdms], halo=page.halo)(mass)
    other = wm.FixedHaloCost([page.cdms], halo=slower)(30)
    assert other == pytest.approx(best, abs=0.02)
    with pytest.raises(wm.InputError, match="two"):
        wm.fit([page.cdms])


@pytest.mark.parametrize(
    "script", sorted((ROOT / "docs/examples").glob("*.py")), ids=lambda p: p.name
)
def test_examples_run(script, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert "GeV" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_links_lead_from_the_readme_to_every_page():
    reached, waiting = set(), [README]
    while waiting:
        reached.add(page := waiting.pop())
        targets = re.findall(r"\]\(([\w/-]+\.md)", page.read_text(encoding="utf-8"))
        waiting += {page.parent / target for target in targets} - reached
    assert [page.name for page in PAGES if page not in reached] == ["index.md"]


def test_every_command_is_listed_with_its_flags():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    rows = {name: row for row, name in re.findall(r"^(\| `wimpmass ([\w-]+).*)", page, re.M)}
    for name, command in typer.main.get_command(app).commands.items():
        flags = {flag for option in command.params for flag in option.opts if flag[:2] == "--"}
        assert set(re.findall(r"--[\w-]+", rows[name])) == flags, name

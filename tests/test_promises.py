"""Released programs keep working, and stored files keep opening."""

import inspect
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer

import wimpmass as wm
from wimpmass.cli import app

HERE = Path(__file__).parent
PINNED = json.loads((HERE / "public_interface.json").read_text())
FORMATS = sorted((HERE / "stored").glob("format*"))


def arguments(name):
    """The arguments in order; a star marks those that can be given only by keyword."""
    parameters = inspect.signature(getattr(wm, name)).parameters.values()
    public = [p for p in parameters if p.kind is not p.VAR_KEYWORD and not p.name.startswith("_")]
    return ["*" * (p.kind is p.KEYWORD_ONLY) + p.name for p in public]


def members(name):
    kind = getattr(wm, name)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("wimpmass")]
    names = {key for base in ours for key in (*vars(base), *inspect.get_annotations(base))}
    return sorted(key for key in names if not key.startswith("_"))


def flags():
    """The flags of each command. Those that go before any command stand under "wimpmass"."""
    group = typer.main.get_command(app)
    return {
        name: [o for p in command.params for o in (*p.opts, *p.secondary_opts) if o[0] == "-"]
        for name, command in {"wimpmass": group, **group.commands}.items()
    }


def interface():
    """Today's arguments, members and flags, laid out as in the pinned file."""
    callables = [name for name in wm.__all__ if callable(getattr(wm, name))]
    callables.remove("InputError")  # which has only what any ValueError has
    return {
        "arguments": {name: arguments(name) for name in callables},
        "members": {n: members(n) for n in callables if inspect.isclass(getattr(wm, n))},
        "flags": flags(),
    }


def key_paths(value, path=""):
    if isinstance(value, list):
        return set().union(*(key_paths(item, path) for item in value))
    if isinstance(value, dict):
        return {path}.union(*(key_paths(item, f"{path}/{key}") for key, item in value.items()))
    return {path}


def test_the_public_names_are_pinned():
    assert sorted(wm.__all__) == PINNED["names"]


@pytest.mark.parametrize("section", ["arguments", "members", "flags"])
def test_every_argument_member_command_and_flag_is_pinned(section):
    pinned = PINNED[section]
    missing = {
        name: [entry for entry in entries if entry not in pinned.get(name, ())]
        for name, entries in interface()[section].items()
        if name not in pinned or not set(entries) <= set(pinned[name])
    }
    assert not missing, f"Add to {section!r} in public_interface.json: {json.dumps(missing)}"


def test_no_argument_member_or_flag_is_lost():
    for name, pinned in PINNED["arguments"].items():
        positional = [argument for argument in pinned if argument[0] != "*"]
        assert arguments(name)[: len(positional)] == positional, name
        assert set(pinned) <= set(arguments(name)), name
    for name, pinned in PINNED["members"].items():
        assert set(pinned) <= set(members(name)), name
    for command, pinned in PINNED["flags"].items():
        assert set(pinned) <= set(flags()[command]), command


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_stored_analysis_and_its_results_open_and_keep_their_keys(folder, tmp_path):
    analysis = wm.load_analysis(folder / "analysis.toml")
    experiments, interaction = analysis.experiments, analysis.options.get("interaction")
    entries = json.loads((folder / "fit.json").read_text())["results"]
    for result, entry in zip(wm.load_results(folder / "fit.json"), entries, strict=True):
        assert result.to_dict() == entry
        result.plot(tmp_path / "again.png")
        fresh = wm.fit(experiments, result.method, interaction=interaction).to_dict()
        assert key_paths(entry | {"inputs": {}}) <= key_paths(fresh)
        assert fresh["detectors"][0]["events_sha256"] == entry["detectors"][0]["events_sha256"]
    plan = wm.load_study(folder / "study.toml")
    for name, fresh in (
        ("forecast", wm.forecast(plan)),
        ("reconstruct", wm.reconstruct(experiments, interaction=interaction)),
    ):
        stored = json.loads((folder / f"{name}.json").read_text())
        assert {path for path in key_paths(stored) if "/inputs/" not in path} <= key_paths(
            fresh.to_dict()
        )


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_stored_checkpoint_resumes_to_the_stored_result(folder, tmp_path):
    run = shutil.copytree(folder / "run", tmp_path / "run")
    stored = wm.load_study_result(run)
    next(run.glob("chunks/*")).unlink()
    resumed = wm.study(wm.load_study(folder / "study.toml"), out=run)
    assert key_paths(json.loads((folder / "run/study.json").read_text())) <= key_paths(
        resumed.to_dict()
    )
    for old, new in zip(stored.rows, resumed.rows, strict=True):
        stored_fields = ~np.isnan(old.records).all(axis=0)  # later formats have more
        np.testing.assert_allclose(
            new.records[:, stored_fields], old.records[:, stored_fields], rtol=1e-3, atol=1e-3
        )


def test_stored_neutrinos_quenching_and_cross_sections_open(tmp_path):
    folder = HERE / "stored/planning"
    experiments = wm.load_analysis(folder / "analysis.toml").experiments
    entries = json.loads((folder / "fit.json").read_text())["results"]
    results = wm.load_results(folder / "fit.json")
    assert [result.to_dict() for result in results] == entries
    assert results[1].cross_section.region(1)
    fresh = wm.fit(experiments, max_speed=800)
    assert fresh.interval() == pytest.approx(results[0].interval(), rel=0.01)
    assert key_paths(entries[0]) <= key_paths(fresh.to_dict())
    stored = json.loads((folder / "cross-section.json").read_text())
    assert (
        wm.CrossSectionBound.from_dict(stored).to_dict()["lower_bounds"] == stored["lower_bounds"]
    )

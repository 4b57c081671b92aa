import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from common import paper_plan

import wimpmass as wm
from wimpmass.studies import checkpoint
from wimpmass.studies.chunks import MassPoint

RELEASED = Path(__file__).parents[1] / "stored/format1"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*")}


def masses(result):
    return np.array([row["mass"] for row in result.rows])


@pytest.fixture
def plan():
    return paper_plan(toys=300, methods="conditional", calibration="gaussian")


@pytest.fixture
def upgrade(monkeypatch):
    """Become a version whose toys differ, and whose description has more keys at every depth."""
    run, describe = MassPoint.run, wm.StudyPlan.describe

    def described(plan):
        settings = describe(plan)
        experiments = [entry | {"novelty": 1} for entry in settings["experiments"]]
        return settings | {"novelty": 1, "methods": ["novel"], "experiments": experiments}

    def become():
        monkeypatch.setattr(checkpoint, "TOY_FORMAT", checkpoint.TOY_FORMAT + 1)
        monkeypatch.setattr(MassPoint, "run", lambda *arguments: 2 * run(*arguments))
        monkeypatch.setattr(wm.StudyPlan, "describe", described)

    return become


def test_the_released_folder_resumes_now_and_in_a_later_format(upgrade, tmp_path):
    plan = wm.load_study(RELEASED / "study.toml")
    for name in ("now", "later"):
        folder = shutil.copytree(RELEASED / "run", tmp_path / name)
        resumed = wm.study(plan, out=folder)
        np.testing.assert_allclose(masses(resumed), masses(wm.study(plan)), rtol=1e-3)
        upgrade()
    kept = wm.load_study_result(folder / f"before-format{checkpoint.TOY_FORMAT - 1}")
    np.testing.assert_array_equal(masses(kept), masses(wm.load_study_result(RELEASED / "run")))


@pytest.mark.parametrize("writes", range(6))
def test_a_recomputation_that_dies_mixes_and_loses_nothing(
    plan, upgrade, writes, tmp_path, monkeypatch
):
    old = masses(wm.study(plan, out=tmp_path))
    upgrade()
    write, allowed = checkpoint.write_atomically, iter(range(writes))

    def write_or_die(*arguments):
        if next(allowed, None) is None:
            raise KeyboardInterrupt
        write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_atomically", write_or_die)
        with pytest.raises(KeyboardInterrupt):
            wm.study(plan, out=tmp_path)
    np.testing.assert_array_equal(masses(wm.load_study_result(tmp_path)), old)
    wm.study(plan, out=tmp_path)
    np.testing.assert_array_equal(masses(wm.load_study_result(tmp_path)), 2 * old)
    kept = wm.load_study_result(tmp_path / f"before-format{checkpoint.TOY_FORMAT}")
    np.testing.assert_array_equal(masses(kept), old)


def test_an_older_folder_of_another_study_is_refused(plan, upgrade, tmp_path):
    wm.study(plan, out=tmp_path)
    before = contents(tmp_path)
    upgrade()
    narrower = [experiment.replace(q_max=40) for experiment in plan.experiments]
    for change in ({"seed": 9}, {"calibration": "exact"}, {"experiments": narrower}):
        with pytest.raises(wm.InputError, match="different settings"):
            wm.study(plan, out=tmp_path, **change)
    assert contents(tmp_path) == before


def test_within_a_format_the_methods_must_agree(tmp_path):
    wm.study(paper_plan(toys=2, methods="conditional"), out=tmp_path)
    with pytest.raises(wm.InputError, match=r"different settings \(methods\)"):
        wm.study(paper_plan(toys=2, methods="moments"), out=tmp_path)


def test_a_study_is_extended_with_the_missing_toys_alone(plan, tmp_path, monkeypatch):
    plan = plan.replace(mass=[20, 50])
    whole, run, computed = wm.study(plan, toys=450), MassPoint.run, []

    def counted(point, first, count):
        computed.append(count)
        return run(point, first, count)

    monkeypatch.setattr(MassPoint, "run", counted)
    for toys in (7, 130, 450):
        wm.study(plan, toys=toys, out=tmp_path)
    assert sum(computed) == 2 * 450
    assert wm.load_study_result(tmp_path).to_dict() == whole.to_dict()
    np.testing.assert_array_equal(masses(wm.load_study_result(tmp_path)), masses(whole))


def test_the_released_folder_is_extended(tmp_path):
    plan = wm.load_study(RELEASED / "study.toml").replace(toys=120)
    folder = shutil.copytree(RELEASED / "run", tmp_path / "run")
    wm.study(plan, out=folder)
    extended = wm.load_study_result(folder)
    np.testing.assert_allclose(masses(extended), masses(wm.study(plan)), rtol=1e-3)


def test_asking_for_fewer_toys_loses_nothing(plan, tmp_path):
    whole = wm.study(plan, out=tmp_path)
    before = contents(tmp_path)
    np.testing.assert_array_equal(
        masses(wm.study(plan, toys=130, out=tmp_path)), masses(whole)[:, :130]
    )
    assert contents(tmp_path) == before


def test_fewer_toys_finish_a_study_that_was_stopped(plan, tmp_path):
    wm.study(plan, out=tmp_path)
    (tmp_path / "study.json").unlink()
    wm.study(plan, toys=130, out=tmp_path)
    assert wm.load_study_result(tmp_path).settings["toys"] == 130


def test_a_folder_of_a_newer_format_is_refused(plan, tmp_path):
    wm.study(plan, out=tmp_path)
    manifest = json.loads((tmp_path / "settings.json").read_text())
    manifest["toy_format"] += 1
    (tmp_path / "settings.json").write_text(json.dumps(manifest))
    before = contents(tmp_path)
    with pytest.raises(wm.InputError, match="Upgrade wimpmass"):
        wm.study(plan, out=tmp_path)
    assert contents(tmp_path) == before


def zeroed_from_a_page_on(content):
    return content[:4096].ljust(len(content), b"\0")


def with_a_flipped_bit(content):
    return content[:1000] + bytes([content[1000] ^ 1]) + content[1001:]


def without_checksum(content):
    np.save(stream := io.BytesIO(), np.load(io.BytesIO(content)))
    return stream.getvalue()


@pytest.mark.parametrize(
    "change",
    [
        zeroed_from_a_page_on,
        with_a_flipped_bit,
        lambda content: content.replace(b"}", b"(", 1),
        without_checksum,
    ],
)
def test_a_damaged_chunk_is_computed_again(plan, change, tmp_path):
    whole = wm.study(plan, out=tmp_path)
    path = next(tmp_path.glob("chunks/*-toy0.npy"))
    good = path.read_bytes()
    path.write_bytes(changed := change(good))
    assert changed != good
    np.testing.assert_array_equal(
        wm.study(plan, out=tmp_path).rows[0].records, whole.rows[0].records
    )
    assert path.read_bytes() == good


@pytest.mark.parametrize(
    "damage",
    [lambda text: text[:200], lambda text: json.dumps(json.loads(text) | {"settings": None})],
)
def test_the_remedy_for_damaged_settings_resumes_the_study(plan, damage, tmp_path, monkeypatch):
    whole, settings = wm.study(plan, out=tmp_path / "run"), tmp_path / "run/settings.json"
    settings.write_text(damage(settings.read_text()))
    before = contents(tmp_path)
    with pytest.raises(wm.InputError, match=r"with one toy .* copy that folder's settings\.json"):
        wm.study(plan, out=tmp_path / "run")
    assert contents(tmp_path) == before
    wm.study(plan, toys=1, out=tmp_path / "new")
    shutil.copy(tmp_path / "new/settings.json", settings)
    monkeypatch.setattr(MassPoint, "run", lambda *_: pytest.fail("A chunk was computed again."))
    assert wm.study(plan, out=tmp_path / "run").to_dict() == whole.to_dict()

import json

import pytest

import wimpmass as wm


def test_a_tilde_is_the_home_folder_in_writing_as_in_reading(pair, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    result = wm.fit(pair)
    wm.save_results(result, "~/fit.json")
    assert wm.load_results("~/fit.json")[0].mass == result.mass
    wm.study(pair, mass=30, cross_section=1e-45, toys=2, out="~/study")
    assert wm.load_study_result("~/study").rows[0].summary["toys"] == 2
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_a_reconstruction_is_saved_as_its_command_prints_it(pair, tmp_path):
    found, path = wm.reconstruct(pair, mass=30), tmp_path / "halo.json"
    wm.save_results(found, path)
    assert wm.Reconstruction.from_dict(json.loads(path.read_text())).to_dict() == found.to_dict()
    with pytest.raises(wm.InputError, match=r"Cannot save this Experiment\. Give a Result"):
        wm.save_results(pair, path)

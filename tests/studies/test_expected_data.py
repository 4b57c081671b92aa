"""Expected counts, Asimov data, the pulls of a study's toys, and tables for pandas."""

import itertools
import math
import sys

import numpy as np
import pytest
from scipy.integrate import quad

import wimpmass as wm

WIMP = {"mass": 50, "cross_section": 1e-45}


def test_expected_counts_against_quadrature_and_closed_forms():
    backgrounds = [wm.Background(8, name="radon"), wm.Background(5, "exponential", scale=10)]
    xenon = wm.Experiment("Xe131", q_min=5, q_max=45, exposure=1e5, background=backgrounds)
    edges = np.array([1, 3, 10, 25, 60])
    counts = wm.expected_counts(xenon, edges, **WIMP)
    inside = np.clip(edges, 5, 45)
    signal = [
        1e5 * quad(lambda q: float(wm.recoil_spectrum("Xe131", q, **WIMP)), a, b)[0]
        for a, b in itertools.pairwise(inside)
    ]
    assert list(counts) == ["signal", "radon", "Xe131 background 2"]
    np.testing.assert_allclose(counts["signal"], signal, rtol=1e-6)
    np.testing.assert_allclose(counts["radon"], np.diff(inside) / 5)
    falls = -np.diff(np.exp(-inside / 10))
    np.testing.assert_allclose(counts["Xe131 background 2"], 5 * falls / falls.sum(), rtol=1e-5)


def test_bad_input_for_expected_counts(messy):
    with pytest.raises(wm.InputError, match="must increase"):
        wm.expected_counts(messy[0], [10, 5], **WIMP)
    with pytest.raises(wm.InputError, match="needs its exposure"):
        wm.expected_counts(messy[0].replace(exposure=None), [5, 10], **WIMP)
    with pytest.raises(wm.InputError, match="one Experiment"):
        wm.expected_counts(messy, [5, 10], **WIMP)


def test_a_fit_of_asimov_data_returns_the_truth(messy):
    light, heavy = (e.replace(energy_scale_uncertainty=0, efficiency_uncertainty=0) for e in messy)
    binned = light.replace(energies=wm.Bins([3, 6, 12, 30, 80], [0] * 4))
    data = wm.simulate([binned, heavy], asimov=True, **WIMP)
    assert data[0].data.edges.tolist() == [3, 6, 12, 30, 80]
    result = wm.fit(data, "fixed-halo")
    assert result.mass == pytest.approx(50, rel=1e-3)
    assert result.details["cross_section"] == pytest.approx(1e-45, rel=1e-3, abs=0)
    assert result.parameters["neutrons"]["value"] == pytest.approx(60, rel=1e-3)
    profile = result.profile.to_frame()
    assert profile.loc[profile["p_value"].idxmax(), "mass"] == result.mass


def test_asimov_data_of_an_open_window_hold_all_events():
    planned = [wm.Experiment(target, q_min=0, q_max=math.inf) for target in ("Si", "Ge")]
    data = wm.simulate(planned, mass=30, expected_events=500, asimov=True)
    assert [e.data.total for e in data] == pytest.approx([500, 500], rel=1e-4)
    assert wm.fit(data, "score").mass == pytest.approx(30, rel=0.02)


def test_a_study_keeps_each_toys_parameters(messy, tmp_path):
    plan = wm.StudyPlan(messy, toys=6, methods="score", keep_parameters=True, **WIMP)
    found = wm.study(plan, workers=1, out=tmp_path)
    toys = found.rows[0].to_frame()
    fitted = wm.fit(wm.simulate(plan, toy=4), "score").parameters["neutrons"]
    assert toys.loc[4, "neutrons:value"] == pytest.approx(fitted["value"])
    pull = (fitted["value"] - toys.loc[4, "neutrons:true"]) / fitted["error"]
    assert toys.loc[4, "neutrons:pull"] == pytest.approx(pull)
    assert found.rows[0].summary["pulls"]["neutrons"]["width"] == pytest.approx(
        toys["neutrons:pull"].std()
    )
    assert wm.load_study_result(tmp_path).rows[0].to_frame().equals(toys)
    assert found.to_frame().loc[0, "median_mass"] == toys["mass"].median()
    with pytest.raises(wm.InputError, match="different settings"):
        wm.study(plan, keep_parameters=False, out=tmp_path)


def test_the_true_value_that_is_kept_is_the_one_drawn():
    noise = wm.Background(1e4, uncertainty=2e3, name="noise")
    planned = [wm.Experiment("Ge", q_min=3, q_max=50, exposure=1e4, background=noise)]
    options = {"methods": "fixed-halo", "keep_parameters": True, "toys": 3, "workers": 1}
    (row,) = wm.study(planned, **options, **WIMP).rows
    assert np.ptp(row["noise:true"]) > 1000
    assert np.abs(row["noise:value"] - row["noise:true"]).max() < 500


def test_a_forecast_as_a_frame_and_without_pandas(monkeypatch):
    planned = [wm.Experiment(target, q_min=3, q_max=100) for target in ("Si28", "Ge76")]
    forecast = wm.forecast(planned, mass=[20, 40], expected_events=300)
    frame = forecast.to_frame()
    assert frame["upper"].tolist() == [row.upper for row in forecast.rows]
    assert frame["detectors"].tolist() == ["Si28 + Ge76"] * 2
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(wm.InputError, match=r"pip install .*\[pandas\]"):
        forecast.to_frame()

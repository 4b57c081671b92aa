"""Warnings about a detector listed twice, and about energies in a wrong unit."""

import pytest

import wimpmass as wm
from wimpmass.detector.data import Bins
from wimpmass.inference.plausibility import repeated_detector_warnings, speed_warnings


@pytest.fixture(scope="module")
def pair():
    planned = [wm.Experiment(target, q_min=1, q_max=100) for target in ("Si28", "Ge76")]
    return wm.simulate(planned, mass=50, expected_events=200, seed=1)


def said(experiments, words):
    return [warning for warning in wm.fit(experiments, "conditional").warnings if words in warning]


def test_plausible_detectors_get_no_warning(pair):
    (other,) = wm.simulate([pair[1].replace(exposure=None)], mass=50, expected_events=200, seed=2)
    assert said([*pair, other], "same events") == said(pair, "absurd") == []


@pytest.mark.parametrize("changes", [{}, {"name": "copy"}, {"q_min": 5}, {"target": "Xe131"}])
def test_the_same_events_twice(pair, changes):
    (warning,) = said([*pair, pair[1].replace(**changes)], "same events")
    assert "Ge76" in warning


@pytest.mark.parametrize(
    ("scales", "unit", "count"),
    [((1e-3, 1e-3), "MeV", 2), ((1e3, 1e3), "eV", 2), ((1e-6, 1e-6), "MeV", 2)],
)
def test_energies_in_another_unit(pair, scales, unit, count):
    scaled = [
        one.replace(energies=scale * one.energies, q_min=scale, q_max=100 * scale)
        for one, scale in zip(pair, scales, strict=True)
    ]
    assert len(said(scaled, f"not in {unit}?")) == count


def test_bins_are_judged_too():
    def binned(scale, counts):
        return wm.Experiment(
            "Ge", Bins([scale, 10 * scale, 50 * scale], counts), q_min=scale, q_max=50 * scale
        )

    detectors = [binned(1, [40, 7]), binned(1, [40, 8]), binned(1e-3, [40, 7]), binned(1, [40, 7])]
    (twice,) = repeated_detector_warnings(detectors)
    assert twice.startswith("Ge_1 and Ge_4")
    (absurd,) = speed_warnings(detectors, 50)
    assert absurd.startswith("Ge_3")


def test_a_result_shows_a_compounds_composition(pair):
    (salt,) = wm.simulate(
        [wm.Experiment("NaI(Tl)", q_min=1, q_max=50)], mass=50, expected_events=50
    )
    result = wm.fit([pair[0], salt], "fixed-halo")
    assert result.detectors[1]["composition"] == pytest.approx(
        {"Na": 0.1534, "I": 0.8466}, abs=1e-4
    )
    assert "15.3% Na, 84.7% I" in str(result)
    assert "NaI(Tl) is taken as NaI" in str(result)


def test_a_resolution_meant_in_per_cent_draws_a_warning():
    settings = {"q_min": 10, "q_max": 100, "resolution": wm.ResolutionModel(linear=0.2)}
    planned = [wm.Experiment(target, **settings) for target in ("Si", "Ge")]
    data = wm.simulate(planned, mass=50, expected_events=1000, seed=2)
    for resolution, is_warned in ((20, True), (4, False)):
        result = wm.fit([e.replace(resolution=resolution) for e in data], "score")
        assert any("linear=0.2" in warning for warning in result.warnings) == is_warned

"""A repeated abscissa is a step."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wimpmass as wm
from wimpmass.physics.curves import Curve

STEP = [[0, 0], [10, 0], [10, 0.8], [100, 0.8]]


def curve(rows):
    return Curve(*np.transpose(rows))


@pytest.mark.parametrize(
    "rows", [STEP, STEP[::-1], [[10, 0], [10, 0.8], [100, 0.8]], [*STEP[:2], [10, 0.4], *STEP[2:]]]
)
def test_a_step_in_an_efficiency(rows, tmp_path):
    np.savetxt(tmp_path / "step.txt", rows)
    for table in (rows, wm.read_efficiency(tmp_path / "step.txt").value):
        detector = wm.Experiment("Ge76", q_min=0, q_max=100, efficiency=table)
        assert detector.acceptance([5, 9.9999, 10, 20, 50]).tolist() == [0, 0, 0.8, 0.8, 0.8]


def test_steps_in_a_background_a_resolution_and_a_halo():
    box = [[0, 0], [0, 3], [10, 3], [10, 1], [40, 1], [40, 0]]
    assert wm.Background(1, box).density([5, 10, 11, 41], 0, 50) * 60 == pytest.approx([3, 3, 1, 0])
    assert wm.Experiment("Ge", q_min=0, q_max=40, resolution=box).resolution(20) == 1
    halo = wm.TabulatedHalo([100, 100, 300, 300], [0, 1, 1, 0])
    assert halo.eta([50, 200]) == pytest.approx(np.log([3, 1.5]) / 200, rel=1e-6)


@pytest.mark.parametrize(
    "rows",
    [
        [[0, 0], [10, 0], [100, 0.8], [10, 0.8]],
        [[0, 0], [100, 0.8], [10, 0], [10, 0.8], [50, 0.8]],
        [[1, 0.1], [1, 0.2], [2, 0.3], [2, 0.5], [3, 0.4], [3, 0.9]],
    ],
)
def test_repeats_whose_order_means_nothing_are_refused(rows):
    with pytest.raises(wm.InputError, match="may be a step or belong to two curves"):
        curve(rows)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(0, 10**6), min_size=2, max_size=9, unique=True).map(sorted), st.data())
def test_a_histograms_outline_is_level_in_each_bin(edges, data):
    edges = np.array(edges) / 1000
    heights = [data.draw(st.integers(0, 3)) for _ in edges[1:]]
    outline = Curve(np.repeat(edges, 2), [0, *np.repeat(heights, 2), 0])
    assert (np.diff(outline.x) > 0).all()
    assert outline((edges[1:] + edges[:-1]) / 2).tolist() == heights
    assert Curve(outline.x, outline.y) == outline


def detectors(stepped, **settings):
    """Germanium that sees nothing below 10 keV, by its efficiency or by its window."""
    cut = {"q_min": 3, "efficiency": STEP} if stepped else {"q_min": 10, "efficiency": 0.8}
    return [
        wm.Experiment("Si28", q_min=3, q_max=100, exposure=2e7, **settings),
        wm.Experiment("Ge76", q_max=100, exposure=5e6, **cut, **settings),
    ]


def test_toys_with_a_step_have_the_events_of_a_window_that_starts_there():
    toys = [
        wm.simulate(detectors(True), mass=50, cross_section=1e-45, toy=toy)[1] for toy in range(20)
    ]
    expected = (
        20 * 0.8 * 5e6 * wm.total_rate("Ge76", mass=50, cross_section=1e-45, q_min=10, q_max=100)
    )
    energies = np.concatenate([toy.events for toy in toys])
    assert abs(len(energies) - expected) < 4 * np.sqrt(expected)
    assert 10 <= energies.min() < 10.05


@pytest.mark.parametrize("method", ["conditional", "fixed-halo"])
def test_a_fit_with_a_step_is_that_of_a_window_that_starts_there(method):
    seen = wm.simulate(detectors(False), mass=50, cross_section=1e-45, seed=1)
    stepped = [d.replace(energies=s.energies) for d, s in zip(detectors(True), seen, strict=True)]
    with_step, with_window = wm.fit(stepped, method), wm.fit(seen, method)
    low, high = with_window.interval()
    assert abs(with_step.mass - with_window.mass) < 0.25 * (high - low)
    assert with_step.p_value(50) > 0.01

"""The active-set solver against the conditions of a minimum and a general optimiser."""

import numpy as np
import pytest
from scipy.optimize import minimize

from wimpmass.model import mixture


def fit_mixture(*terms):
    return mixture.fit_mixture(mixture.Mixture(*terms))


def objective(amounts, densities, fixed, counts, centres, precisions):
    model = fixed + amounts @ densities
    pulls = amounts - centres
    value = amounts.sum() + precisions @ pulls**2 / 2 - counts @ np.log(model)
    return value, 1 + precisions * pulls - densities @ (counts / model)


def bumps(rng, components, events, width):
    places = rng.beta(2, 5, events)
    pulls = (np.linspace(0, 1, components)[:, None] - places) / width
    return np.exp(-0.5 * pulls**2) / (width * np.sqrt(2 * np.pi))


@pytest.mark.parametrize(
    ("components", "events", "width"),
    [(6, 300, 0.15), (40, 500, 0.2), (30, 3, 0.1), (25, 200, 0.01), (120, 60, 0.02)],
)
@pytest.mark.parametrize("weighted", [False, True])
def test_the_solution_is_the_constrained_minimum(components, events, width, weighted):
    rng = np.random.default_rng(components)
    for _ in range(10):
        counts = rng.exponential(3, events) if weighted else np.ones(events)
        centres, precisions = np.zeros(components), np.zeros(components)
        centres[-1], precisions[-1] = 5.0, 0.5
        problem = (bumps(rng, components, events, width), np.full(events, 1e-30), counts)
        problem += (centres, precisions)
        amounts = np.ones(components)
        least = fit_mixture(*problem[:3], np.ones(components), *problem[3:], amounts)
        value, gradient = objective(amounts, *problem)
        assert least == pytest.approx(value, abs=1e-8)
        assert amounts.min() >= 0
        assert gradient.min() > -1e-4
        assert np.abs(gradient * amounts).max() < 1e-3
    bounds = [(1e-9, None)] * components
    other = minimize(
        objective, np.ones(components), problem, jac=True, bounds=bounds, options={"ftol": 1e-14}
    )
    assert other.fun - 0.01 < least < other.fun + 1e-8


def test_equal_and_invisible_components_do_no_harm():
    densities = np.array([[1.0, 2.0, 0.0], [1.0, 2.0, 0.0], [0.0, 0.0, 0.0]])
    amounts, zeros = np.ones(3), np.zeros(3)
    least = fit_mixture(densities, np.full(3, 1e-30), np.ones(3), zeros + 1, zeros, zeros, amounts)
    # Two events can be explained, and the third costs the floor.
    assert [amounts[:2].sum(), amounts[2]] == pytest.approx([2, 0], abs=1e-5)
    assert least == pytest.approx(2 - np.log(2 * 4 * 1e-30))


@pytest.mark.parametrize("events", [1e3, 1e9])
def test_counts_that_a_mixture_gives_exactly_are_reached_however_many(events):
    places, zeros = np.linspace(0, 1, 12), np.zeros(12)
    densities = np.exp(-0.5 * ((places[:, None] - np.linspace(0, 1, 16)) / 0.4) ** 2)
    densities /= densities.sum(axis=1, keepdims=True)
    counts = np.exp(-6 * places) @ densities
    counts *= events / counts.sum()
    least = fit_mixture(
        densities, 0 * counts, counts, zeros + 1, zeros, zeros, np.full(12, events / 12)
    )
    assert least == pytest.approx(events - counts @ np.log(counts), abs=1e-3)

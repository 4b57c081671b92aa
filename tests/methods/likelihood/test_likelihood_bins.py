"""Binned data, condensed samples, and the parameters that detectors share or that bend a shape."""

import json

import numpy as np
import pytest
from likelihood_setups import silicon_germanium, three_targets, toys
from scipy.special import xlogy

import wimpmass as wm
from wimpmass.detector.response import Response
from wimpmass.detector.spectra import expected_spectrum
from wimpmass.methods.likelihood import FixedHaloCost, LikelihoodCost, terms
from wimpmass.methods.likelihood.calibration import toy_rises
from wimpmass.physics.quadrature import gauss_rule
from wimpmass.physics.scattering import Wimp

EDGES = np.geomspace(3, 100, 31)
BAND = [[3, 0.5], [8, 0.2], [20, 0.0], [100, -0.05]]


def binned(experiment, edges=EDGES):
    return experiment.replace(energies=np.histogram(experiment.events, edges))


@pytest.fixture(scope="module")
def events():
    return next(toys(silicon_germanium(events=500)))


def plain_cost(model):
    """−2 ln L of a fitted model from the response itself, without constraints."""
    value = 0.0
    for d, e in enumerate(model.experiments):
        conditions = model.energy_scales[d], model.efficiency_shifts[d]
        response = Response(e, model.interaction, *conditions)
        flat = model.backgrounds_of(d).sum() / (e.q_max - e.q_min)
        if isinstance(e.data, wm.Bins):
            nodes, weights = gauss_rule(e.data.edges, 48)
            parts = (weights * response.densities(model.wimp, nodes)).reshape(-1, 48)
            rates = parts.sum(axis=1) / np.diff(e.data.edges)
        else:
            rates = response.densities(model.wimp, e.events)
        total = model.exposures[d] * response.total(model.wimp) + model.backgrounds_of(d).sum()
        value += 2 * (total - xlogy(e.data.counts, model.exposures[d] * rates + flat).sum())
    return value


@pytest.mark.parametrize("kind", [LikelihoodCost, FixedHaloCost])
@pytest.mark.parametrize("resolution", [None, 1.0])
@pytest.mark.parametrize(("scale", "shift"), [(0.93, 1.2), (1.5, -3.0)])
def test_the_cost_is_that_of_the_response(events, kind, resolution, scale, shift):
    changes = {
        "resolution": resolution,
        "energy_scale_uncertainty": {"calibration": 0.1},
        "efficiency_uncertainty": {"yield": BAND, "cuts": 0.1},
        "measured_efficiency": [[3, 0.6], [10, 1.0], [100, 0.9]],
    }
    silicon, germanium = (e.replace(**changes) for e in events)
    options = {"refinement": 3} if kind is LikelihoodCost else {}
    cost = kind([binned(silicon, EDGES[::3]), germanium], **options)
    assert cost.nuisances.names == ["cuts", "calibration", "yield"]
    model = cost.fitted(45.0, np.array([1.1, scale, shift]))
    assert [*model.energy_scales, *model.efficiency_shifts] == pytest.approx(
        [scale, scale, shift, shift]
    )
    assert model.exposures == pytest.approx([1.1 * e.exposure for e in events])
    constraints = 1 + ((scale - 1) / 0.1) ** 2 + shift**2
    expected = plain_cost(model) + constraints
    assert cost(45.0, 1.1, scale, shift) == pytest.approx(expected, abs=0.01)


def test_a_scale_acts_through_each_elements_measured_efficiency():
    kept = {"Na": lambda energy: 1 - energy / 100, "I": 0.5}
    window = {"q_min": 2, "q_max": 60, "resolution": wm.ResolutionModel(0.3, 0.3)}
    planned = [
        wm.Experiment("NaI", exposure=3e5, measured_efficiency=kept, **window),
        wm.Experiment("Ge76", exposure=2e5, **window),
    ]
    sodium, germanium = next(toys(planned))
    cost = LikelihoodCost([sodium.replace(energy_scale_uncertainty=0.1), germanium], refinement=2)
    assert cost(40.0, 1.1) == pytest.approx(plain_cost(cost.fitted(40.0, [1.1])) + 1, abs=0.01)


@pytest.mark.parametrize("method", ["likelihood", "fixed-halo"])
def test_bins_give_the_mass_of_their_events(events, method):
    whole = wm.fit(events, method)
    error = np.log(np.divide(*whole.interval(1)[::-1])) / 2
    for data in ([binned(e) for e in events], [binned(events[0]), events[1]]):
        result = wm.fit(data, method)
        assert np.log(result.interval(1)) == pytest.approx(np.log(whole.interval(1)), abs=error / 4)
        assert 15 < result.ndof < 60
        assert result.goodness_of_fit > 0.01
        stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
        assert all(series["x"] for panel in stored["panels"] for series in panel["series"])


def test_the_goodness_of_fit_sees_a_line_in_one_bin(events):
    counts = np.histogram(events[0].events, EDGES)[0]
    counts[22] += 80
    data = [events[0].replace(energies=wm.Bins(EDGES, counts)), binned(events[1])]
    assert wm.fit(data, "likelihood").goodness_of_fit < 1e-3


@pytest.mark.parametrize("bins", [8, 40])
def test_very_many_events_keep_the_truth_and_too_few_bins_are_named(bins):
    edges, wimp, data = np.linspace(3, 100, bins + 1), Wimp(50, "shm", 1e-45), []
    for target in ("Si28", "Ge76"):
        planned = wm.Experiment(target, q_min=3, q_max=100, resolution=1, exposure=2e11)
        counts = expected_spectrum(planned, wimp).in_bins(edges)
        data.append(planned.replace(energies=wm.Bins(edges, counts)))
    result = wm.fit(data, "likelihood")
    lower, upper = result.interval(1)
    assert lower < 50 < upper
    assert max(abs(result.test.deviate(m)) for m in np.linspace(lower, upper, 40)) < 1.01
    assert any("finer bins" in warning for warning in result.warnings) == (bins == 8)


def test_toys_of_bins_are_binned_and_follow_wilks(events):
    kinds = set()

    def make_cost(experiments, **options):
        kinds.add(tuple(type(e.data).__name__ for e in experiments))
        return LikelihoodCost(experiments, **options)

    silicon, germanium = (e.replace(resolution=None) for e in events)
    rises = toy_rises(make_cost([binned(silicon), germanium]), make_cost, 50.0, 80, seed=1)
    assert kinds == {("Bins", "Events")}
    assert rises.mean() == pytest.approx(1, abs=0.45)


def test_a_shared_exposure_leaves_the_mass_alone_and_separate_ones_do_not(events):
    def interval(uncertainty):
        data = [e.replace(exposure_uncertainty=uncertainty) for e in events]
        return wm.fit(data, "likelihood").interval(1)

    exact = interval(0)
    assert interval({"livetime": 0.2}) == pytest.approx(exact, rel=1e-3)
    assert np.ptp(interval(0.2)) > 1.2 * np.ptp(exact)


def test_a_shared_background_is_one_parameter_inside_and_outside(events):
    data = [
        e.replace(background=wm.Background(count, uncertainty="free", name="neutrons"))
        for e, count in zip(events, (30, 60), strict=True)
    ]
    inside = LikelihoodCost(data, profile_backgrounds=True)
    value, (total,) = LikelihoodCost(data).profile(50.0)
    assert inside(50.0) == pytest.approx(value, abs=1e-4)
    assert inside.fitted(50.0).backgrounds == pytest.approx([total / 3, 2 * total / 3], rel=1e-3)
    assert list(wm.fit(data, "likelihood").parameters) == ["neutrons"]


@pytest.mark.parametrize("in_bins", [False, True])
def test_a_condensed_sample_gives_the_profile_of_the_whole(monkeypatch, in_bins):
    line = wm.Background(2000, [[9.9, 0], [10, 1], [10.1, 0]], "free")
    *rest, xenon = three_targets(events=20_000)
    ramp = [[7, 0.2], [12, 1.0], [45, 0.9]]
    *rest, xenon = next(toys([*rest, xenon.replace(efficiency=ramp, background=line)]))
    data = [*rest, binned(xenon, np.linspace(7, 45, 4001)) if in_bins else xenon]

    def rises():
        cost = LikelihoodCost(data, profile_backgrounds=True)
        return len(cost.pool.counts), np.array([cost(m) - cost(50.0) for m in (45.0, 55.0)])

    few, condensed = rises()
    monkeypatch.setattr(terms, "_MANY", 10**9)
    many, whole = rises()
    assert few < 0.7 * many
    # In σ. Joined bins lose a little of the data, and Gauss's rule next to nothing.
    assert condensed**0.5 == pytest.approx(whole**0.5, abs=0.02 if in_bins else 5e-4)

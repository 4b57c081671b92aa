"""The streams' matrix against the response, and the fit against a general optimiser."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import wimpmass as wm
from wimpmass._jit.random import normal, poisson, substream
from wimpmass.detector.nuisances import fitted_nuisances
from wimpmass.detector.spectra import expected_spectrum
from wimpmass.inference.cost import in_canonical_order
from wimpmass.model.binned import BinnedModel
from wimpmass.model.linear_fit import Problem, fit_each, fit_linear
from wimpmass.model.sample import BINS, bin_sample
from wimpmass.model.streams import StreamBasis
from wimpmass.physics.scattering import Wimp, rate_scale

USUAL = wm.SpinIndependent()


def model_of(data, interaction=USUAL, shape_only=False):
    data = in_canonical_order(data)
    nuisances = fitted_nuisances(data, interaction, shape_only, all_rates=True)
    binned = BinnedModel(data, interaction, nuisances, 100)
    return binned, StreamBasis(binned, bin_sample(binned.tables, binned.cell_counts()))


def recoils_of(binned, mass, interaction=USUAL):
    return binned.recoils(mass, interaction, np.array([e.exposure for e in binned.experiments]))


def cold(speed):
    return {"name": "stream", "speed": speed, "v0": 0, "fraction": 1}


@pytest.mark.parametrize("splitting", [0, 20, -20])
def test_a_streams_counts_are_those_of_the_full_response(messy, splitting):
    interaction = wm.SpinIndependent(splitting=splitting)
    binned, basis = model_of([e.replace(background=None) for e in messy], interaction)
    found = basis.matrix(recoils_of(binned, 50, interaction), np.array([520.0]))[0, 0]
    wimp = Wimp(50, cold(520), 1e-45, interaction)
    found *= rate_scale(50, 1e-45, wimp.halo.density)
    for d, detector in enumerate(binned.experiments):
        expected = expected_spectrum(detector, wimp).in_bins(binned.edges[d][basis.sample.cuts[d]])
        # The lattice blurs the spectrum's end by a step.
        assert found[d * BINS :][:BINS] == pytest.approx(expected, abs=0.02 * expected.max())
        assert found[d * BINS :][:BINS].sum() == pytest.approx(expected.sum(), rel=2e-3)


@pytest.mark.parametrize(("above", "tolerance"), [(1.003, 0.15), (1.02, 0.02)])
def test_a_stream_just_above_a_sharp_threshold_is_not_overrated(above, tolerance):
    binned, basis = model_of([wm.Experiment("Xe131", q_min=6, q_max=30, exposure=1e6)])
    least = wm.minimum_speed(6, 9, binned.experiments[0].target.nucleus.mass)
    speeds = least * np.array([1, above])
    found = basis.matrix(recoils_of(binned, 9), speeds)[0].sum(axis=1) * rate_scale(9, 1e-45, 0.3)
    exact = 1e6 * wm.total_rate("Xe131", mass=9, q_min=6, halo=cold(speeds[1]))
    assert found == pytest.approx([0, exact], rel=tolerance)


@pytest.mark.parametrize("shape_only", [False, True])
@pytest.mark.parametrize("cross_section", [2e-47, 1e-45])
def test_the_fit_reaches_the_minimum_over_halo_and_nuisances(messy, cross_section, shape_only):
    data = wm.simulate(messy, mass=50, cross_section=cross_section, seed=2)
    binned, basis = model_of(data, shape_only=shape_only)
    sample, effects, nuisances = basis.sample, binned.parameter_effects(), binned.nuisances
    matrix = basis.matrix(recoils_of(binned, 30), np.linspace(200, 900, 8))
    matrix /= matrix[0].sum(axis=1)[:, None]
    zeros = np.zeros(len(nuisances))
    fit = fit_linear(
        Problem(sample, effects, matrix, 0, sample.counts, zeros, 0.0), np.zeros(8), zeros
    )

    def deviance(values):
        strengths, shifts = values[:8], values[8:]
        changes = np.repeat(effects.shapes @ shifts, BINS, axis=1)[:, None]
        columns = np.maximum(matrix[0] + (changes * matrix[1:]).sum(axis=0), 0)
        rates = np.repeat(nuisances.conditions(nuisances.nominal + shifts).rates, BINS)
        counts = rates * (strengths @ columns) + np.append(1, shifts) @ sample.backgrounds
        pulls = shifts / effects.widths
        return 2 * special.kl_div(sample.counts, counts + 1e-9).sum() + pulls @ pulls

    best = np.append(fit.strengths, fit.shifts)
    assert fit.deviance == pytest.approx(deviance(best), abs=1e-4)
    steps = np.append(np.full(8, 10.0), [nuisance.step for nuisance in nuisances])
    bounds = optimize.Bounds(np.append(np.zeros(8), effects.floors) / steps, np.inf)
    other = optimize.minimize(lambda x: deviance(x * steps), best / steps, bounds=bounds)
    assert other.fun > fit.deviance - 0.02


def test_fits_that_share_a_matrix_are_independent_and_stop_on_the_right_side(messy):
    binned, basis = model_of(wm.simulate(messy, mass=50, cross_section=2e-46, seed=2))
    sample, effects = basis.sample, binned.parameter_effects()
    matrix = basis.matrix(recoils_of(binned, 50), np.linspace(150, 900, 40))
    zeros = np.zeros(len(effects.widths))
    problem = Problem(sample, effects, matrix, 0, sample.counts, zeros, 0.0)
    toys = np.random.default_rng(1).poisson(sample.counts, (40, len(sample.counts))).astype(float)
    alone = np.array(
        [fit_linear(problem._replace(counts=n), np.zeros(40), zeros).deviance for n in toys]
    )
    level = np.median(alone)
    best, early = np.zeros(40), np.full(40, level)
    for found in (best, early):
        fit_each(problem, toys, np.zeros((40, len(zeros))), np.zeros(40), zeros, found)
    np.testing.assert_array_equal(best, alone)
    np.testing.assert_array_equal(early < level, alone < level)
    assert (early > alone - 0.01).all()
    assert (early > alone + 0.1).any()


def test_an_unknown_background_explains_any_excess_and_no_deficit():
    bins = wm.Bins([5, 10, 40], [0, 30])
    data = [wm.Experiment("Ge", bins, exposure=1, background=wm.Background("unknown"))]
    data += [wm.Experiment("Si", wm.Bins([5, 40], [8]), exposure=1)]
    binned, basis = model_of(data)
    matrix = np.zeros((1, 1, 2 * BINS))
    matrix[0, 0, [0, BINS, BINS + 1]] = 1.0
    none = np.zeros(0)
    problem = Problem(
        basis.sample, binned.parameter_effects(), matrix, 0, basis.sample.counts, none, 0.0
    )
    fit = fit_linear(problem, np.zeros(1), none)
    # Only the empty bin holds the signal back, so it is half of silicon's 8 events.
    assert fit.strengths[0] == pytest.approx(4)
    assert fit.deviance == pytest.approx(16 * np.log(2))


@pytest.mark.parametrize("mean", [0.3, 20.0, 400.0])
def test_toy_counts_are_poisson(mean):
    with np.errstate(over="ignore"):
        stream = substream(1, 2)
        counts = np.array([poisson(stream, i, mean, np.exp(-mean)) for i in range(4000)])
        assert stats.kstest([normal(stream, i) for i in range(2000)], "norm").pvalue > 0.001
    levels = np.unique(counts)
    below = (counts[:, None] <= levels).mean(axis=0)
    assert np.abs(below - stats.poisson.cdf(levels, mean)).max() < 0.03

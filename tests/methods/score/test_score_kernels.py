"""The score's kernels against its equations, the response, and the identity that it rests on."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import wimpmass as wm
from wimpmass.detector.spectra import expected_spectrum, signal_rate
from wimpmass.inference.cost import in_canonical_order
from wimpmass.inference.inversion import coordinates_at
from wimpmass.inference.scanning import MASS_RANGE
from wimpmass.methods.score import equations
from wimpmass.methods.score.kernels import profile as profile_kernels
from wimpmass.methods.score.kernels.projection import NUISANCE_MOVES, STEP_SCALE
from wimpmass.methods.score.kernels.speeds import SPEEDS
from wimpmass.methods.score.kernels.statistic import Point, scores
from wimpmass.methods.score.model import ScoredData, ScoreModel
from wimpmass.methods.score.profiles import ProfileLine
from wimpmass.model.sample import BINS
from wimpmass.physics.scattering import Wimp, rate_scale


class BothIntegrals(wm.Interaction):
    def weights(self, nucleus, energies, mass):
        return nucleus.mass_number * np.exp(-energies / 60), 2e8 * np.exp(
            -energies / 30
        ) * 50 / mass


def data_of(detectors, interaction, halo="shm"):
    """Data that equal their expectation at 50 GeV, with 1,000 events in the first detector."""
    wimp = Wimp(50, halo, 1e-45, interaction)
    exposure = 1000 / signal_rate(detectors[0], wimp)
    detectors = in_canonical_order([d.replace(exposure=exposure) for d in detectors])
    model = ScoreModel(detectors, interaction, False, MASS_RANGE, 100)
    counts = model.binned.cell_counts()
    for row, edges, detector in zip(counts, model.binned.edges, detectors, strict=True):
        row[: len(edges) - 1] = expected_spectrum(detector, wimp).in_bins(edges)
    return ScoredData(model, counts), wimp, float(coordinates_at(model.axis, 50.0))


INTERACTIONS = [wm.SpinIndependent(), wm.SpinIndependent(splitting=-20), BothIntegrals()]


@pytest.mark.parametrize("interaction", INTERACTIONS, ids=["elastic", "exothermic", "both"])
def test_the_knots_response_gives_the_expected_counts(messy, interaction):
    data, wimp, truth = data_of([d.replace(background=None) for d in messy], interaction)
    counts = data.linearised(truth)
    scale = rate_scale(wimp.mass, wimp.cross_section, wimp.halo.density)
    found = scale * counts.response @ wimp.halo.eta(counts.speeds)
    np.testing.assert_allclose(found, data.sample.counts, rtol=0.01, atol=0.05)


@pytest.mark.parametrize("interaction", INTERACTIONS, ids=["elastic", "exothermic", "both"])
@pytest.mark.parametrize("halo", ["shm", "stream", "dark-disk"])
def test_the_score_vanishes_at_the_true_mass_for_any_halo(messy, interaction, halo):
    data, _, truth = data_of(messy, interaction, halo)
    here, above = (data.point(truth + step, 0.0, 0, other_fitted=False) for step in (0, 0.02))
    assert abs(here.deviate) < 0.15
    assert (here.deviate - above.deviate) / 0.02 == pytest.approx(here.root_information, rel=0.35)


def test_the_kernels_equal_the_equations(messy):
    cost = wm.ScoreCost(wm.simulate(messy, mass=50, cross_section=1e-45))
    sample, widths = cost.data.sample, cost.model.effects.widths
    counts = cost.linearised(float(cost.model.places[70]))
    response = counts.response * np.repeat(counts.pilot.factors, BINS)[:, None]
    steps = equations.step_covariance(response, counts.pilot.eta, counts.speeds, STEP_SCALE)
    slopes = np.vstack([counts.moves[SPEEDS:NUISANCE_MOVES], counts.slopes])
    spreads = np.append(np.ones(NUISANCE_MOVES - SPEEDS), counts.spreads)
    covariance = equations.covariance(counts.variances, steps, slopes, spreads)
    h = equations.weights(covariance, counts.directions[0])
    smoothed = equations.smoothed_counts(
        sample.counts, counts.variances, covariance, counts.residuals
    )
    constrained = np.isfinite(widths)
    variance = equations.score_variance(
        h, smoothed, counts.slopes[constrained], widths[constrained]
    )
    found = scores(sample, widths, counts)
    assert found.values[0] == pytest.approx(equations.score(h, counts.residuals), rel=1e-5)
    assert found.covariance[0, 0] == pytest.approx(variance, rel=1e-5)


@given(st.floats(0.1, 0.9), st.floats(3, 300), st.floats(0.3, 3))
def test_the_profile_equals_the_equation(zero, steepness, surprise):
    def deviate(u):
        return steepness * (zero - u) * (1 + 0.3 * (u - zero))

    places, fine = np.linspace(0, 1, 129), np.linspace(0, 1, 20_001)
    line = ProfileLine(
        lambda u: Point(deviate(u), steepness * surprise, 0.0), places, anchored=False
    )
    limits = profile_kernels._LEAST_FALL, profile_kernels._GREATEST_FALL, profile_kernels._SOFTNESS
    plain = equations.profile(
        fine, deviate(fine), np.full(len(fine), steepness * surprise), *limits
    )
    assert line.best == pytest.approx(zero, abs=1e-6)
    found = [line(u) for u in fine[::1000]]
    np.testing.assert_allclose(found, plain[::1000], rtol=1e-3, atol=1e-3)

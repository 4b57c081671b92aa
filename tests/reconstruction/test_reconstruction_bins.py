"""Reconstructions from bins, and with uncertainties that are shared or bend the spectra."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import wimpmass as wm
from wimpmass.reconstruction.spline_fit import LogSpline


@pytest.fixture(scope="module")
def events():
    planned = [wm.Experiment(target, q_min=3, q_max=100) for target in ("Si28", "Ge76")]
    return wm.simulate(planned, mass=50, expected_events=3000, seed=2)


def strength(data, **changes):
    found = wm.reconstruct([e.replace(**changes) for e in data], mass=50).combined
    return found.cross_section.error / found.cross_section.value, found.moments.error[1]


@pytest.mark.parametrize("bins", [12, 40, 5000])
def test_bins_give_what_their_events_give(events, bins):
    edges = np.geomspace(3, 100, bins + 1)
    data = [e.replace(energies=np.histogram(e.events, edges)) for e in events]
    whole = wm.reconstruct(events, mass=50).combined
    for given in (data, [data[0], events[1]]):
        found = wm.reconstruct(given, mass=50).combined
        assert found.events == whole.events
        assert found.goodness_of_fit > 0.01
        for name in ("moments", "cross_section"):
            one, other = getattr(found, name), getattr(whole, name)
            assert np.all(np.abs(one.value - other.value) < other.error)


def test_a_shared_efficiency_does_not_average_out(events):
    plain = strength(events)[0]
    shared = strength(events, efficiency_uncertainty={"cuts": 0.2})[0]
    assert shared == pytest.approx(np.hypot(plain, 0.2), rel=0.01)
    assert strength(events, efficiency_uncertainty=0.2)[0] == pytest.approx(0.2 / 2**0.5, rel=0.05)


def test_an_efficiency_of_uncertain_shape_adds_what_its_shift_would_do(events):
    band, level = np.array([[3, 0.2], [25, 0.0]]), 0.5
    one = [events[1].replace(efficiency=level)]
    moved = [
        wm.reconstruct([one[0].replace(efficiency=band * [1, s * level] + [0, level])], mass=50)
        for s in (-1, 1)
    ]
    shift = np.diff([found.combined.moments.value[1] for found in moved])[0] / 2
    expected = np.hypot(strength(one)[1], shift)
    assert expected > 1.5 * strength(one)[1]
    assert strength(one, efficiency_uncertainty=band)[1] == pytest.approx(expected, rel=0.15)


def test_shared_parameters_go_with_a_mass_from_the_same_events(events):
    shared = {
        "energy_scale_uncertainty": {"calibration": 0.02},
        "background": wm.Background(3, uncertainty=1, name="neutrons"),
        "exposure_uncertainty": 0.05,
        "name": "twin",
    }
    data = [e.replace(**shared) for e in events]
    found = wm.reconstruct(data, mass=wm.fit(data, "likelihood"))
    assert list(found.detectors) == ["twin_1", "twin_2"]
    for own in found.detectors.values():
        assert own.cross_section.covariance > own.cross_section.covariance_at_fixed_mass / 2


@pytest.mark.parametrize("knots", [[50.0, 700.0], [0.0, 90.0, 300.0, 350.0, 800.0]])
def test_the_spline_is_scipys_natural_one_and_straight_beyond(knots):
    x, speeds = np.square(knots), np.linspace(0, 1000, 41)
    spline = CubicSpline(x, np.eye(len(x)), bc_type="natural")
    inside = np.clip(speeds**2, x[0], x[-1])
    expected = spline(inside) + (speeds**2 - inside)[:, None] * spline(inside, 1)
    np.testing.assert_allclose(LogSpline(np.array(knots)).basis(speeds), expected, atol=1e-11)


@pytest.mark.parametrize("quenched", [["Ge76"], ["Si28", "Ge76"]])
def test_a_mass_from_quenched_events_is_from_the_same_events(events, quenched):
    data = [
        e.replace(energies=e.events / 4, q_min=0.75, q_max=25, quenching=0.25)
        if e.name in quenched
        else e
        for e in events
    ]
    found, plain = wm.reconstruct(data), wm.reconstruct(events)
    assert "independent" not in repr(found)
    for name, own in found.detectors.items():
        assert own.moments.error == pytest.approx(plain.detectors[name].moments.error, rel=0.02)

"""What the fits with a smooth or an assumed halo say of detectors that show no signal."""

import numpy as np
import pytest

import wimpmass as wm
from wimpmass.inference.speed_bound import SpeedBound

SILICON = wm.Experiment("Si", np.linspace(7.2, 12, 12), q_min=7, q_max=100, exposure=500)
XENON = wm.Experiment("Xe", [20.0], q_min=5, q_max=40, exposure=3e4, background=wm.Background(2))


def test_a_smooth_halo_warns_that_it_cannot_hide_from_a_null_result(pair):
    (warning,) = wm.LikelihoodCost([SILICON, XENON]).warnings
    assert warning.startswith("Xe has fewer than 5 events")
    assert warning in wm.fit([SILICON, XENON], "likelihood").warnings
    assert wm.LikelihoodCost(pair).warnings == []


@pytest.mark.parametrize(
    "function",
    [wm.fit_likelihood, wm.fit_fixed_halo, lambda data: wm.reconstruct(data, mass=8)],
)
def test_an_unknown_background_is_refused(function):
    with pytest.raises(wm.InputError, match=r'Xe has an unknown background.*method="streams"'):
        function([SILICON, XENON.replace(background=wm.Background("unknown"))])


def test_events_of_an_unknown_background_need_no_speed():
    def allowed(*detectors):
        return SpeedBound(detectors, wm.SpinIndependent(), 800, (1, 1e3)).observed()

    unknown = XENON.replace(background=wm.Background("unknown"))
    assert allowed(SILICON, unknown) == allowed(SILICON)
    assert allowed(SILICON, XENON.replace(background=None))[0] > 2 * allowed(SILICON)[0]

"""Tables of η(v), and speeds in a wrong unit."""

import numpy as np
import pytest

import wimpmass as wm


def test_a_table_of_eta_has_the_speed_distribution_of_its_halo():
    shm, speeds = wm.make_halo("shm"), np.linspace(0, 800, 1601)
    halo = wm.TabulatedEta(speeds, 7 * shm.eta(speeds))
    probes = [100.25, 300.25, 600.25]
    assert halo.speed_density(probes) == pytest.approx(shm.speed_density(probes), rel=1e-4)
    assert [halo.moment(0), halo.moment(2)] == pytest.approx([1, shm.moment(2)], rel=1e-4)


def test_a_level_eta_is_one_speed():
    halo = wm.TabulatedEta([0, 400], [1, 1])
    ours, exact = (
        wm.total_rate("Ge76", mass=50, halo=one, q_min=1, q_max=100)
        for one in (halo, {"name": "stream", "speed": 400, "v0": 0, "fraction": 1})
    )
    assert ours == pytest.approx(exact, rel=1e-6)


@pytest.mark.parametrize(
    ("speeds", "values", "cause"),
    [([0, 200, 600], [0, 7, 0], "never rises"), ([200, 600], [1, 0], "row for the speed 0")],
)
def test_what_is_no_eta(speeds, values, cause):
    with pytest.raises(wm.InputError, match=cause):
        wm.TabulatedEta(speeds, values)


@pytest.mark.parametrize(
    "halo",
    [
        {"name": "shm", "v0": 220_000},
        {"name": "shm", "v0": 7.3e-4},
        {"name": "shm", "v_escape": 1.8e-3},
        {"name": "shifted-maxwellian", "v_earth": 231_000},
        {"name": "stream", "speed": 40_000},
        {"name": "dark-disk", "lag": 1.7e-4, "v0": 1.7e-4},
    ],
)
def test_speeds_in_another_unit_are_refused(halo):
    with pytest.raises(wm.InputError, match="Give speeds in km/s"):
        wm.make_halo(halo)

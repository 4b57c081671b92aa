import numpy as np
import pytest
from scipy import integrate

import wimpmass as wm

HALOS = [
    "shm",
    "shifted-maxwellian",
    "dark-disk",
    "stream",
    {"name": "shm", "v_earth": 0},
    {"name": "shm", "v_earth": 600, "v_escape": 400},
    [{"name": "shm"}, {"name": "stream", "fraction": 0.1, "speed": 550}],
    wm.TabulatedHalo([300, 0, 100, 700], [2, 0, 1, 0]),
    lambda v: v**2 * np.exp(-((v / 220) ** 2)),
]


@pytest.mark.parametrize("description", HALOS)
def test_eta_is_the_integral_of_a_normalised_density(description):
    halo = wm.make_halo(description)
    speeds = np.linspace(1e-6, halo.v_max, 200_001)
    density = halo.speed_density(speeds)
    assert integrate.simpson(density, x=speeds) == pytest.approx(1, rel=1e-5)
    for start in (2000, 50_000, 120_000):
        exact = integrate.simpson((density / speeds)[start:], x=speeds[start:])
        assert halo.eta(speeds[start]) == pytest.approx(exact, rel=1e-4)
    assert halo.eta(halo.v_max + 1) == 0


def test_standard_halo_against_velocities_drawn_in_three_dimensions():
    velocities = np.random.default_rng(1).normal(0, 238 / np.sqrt(2), (1_000_000, 3))
    bound = velocities[np.linalg.norm(velocities, axis=1) < 544]
    speeds = np.linalg.norm(bound - [252.129, 0, 0], axis=1)
    for least in (0, 300, 600):
        terms = (speeds > least) / speeds
        assert abs(wm.make_halo("shm").eta(least) - terms.mean()) < 4 * terms.std() / 1000


@pytest.mark.parametrize(("order", "above"), [(2, 0), (1, 300), (-0.5, 0), (-1, 0), (-2, 0.01)])
def test_moments_against_quadrature(order, above):
    halo = wm.make_halo("shm")
    exact, _ = integrate.quad(lambda v: v**order * halo.speed_density(v), above, halo.v_max)
    assert halo.moment(order, above) == pytest.approx(exact, rel=1e-4)
    with pytest.raises(wm.InputError, match="above"):
        halo.moment(-2)


def test_a_pair_takes_a_component_with_parameters():
    stream = {"name": "stream", "speed": 550}
    as_pair, as_mapping = (0.1, stream), stream | {"fraction": 0.1}
    assert repr(wm.make_halo(["shm", as_pair])) == repr(wm.make_halo(["shm", as_mapping]))


def test_late_infall_is_a_step_of_eta():
    halo = wm.make_halo("shifted-maxwellian", late_infall=0.25)
    assert halo.eta([699.999, 700.001]) == pytest.approx([0.25 / 700, 0], rel=1e-5)
    assert halo.moment(0) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("shifted-maxwellian", {"v0": 200, "v_earth": 200, "v_escape": 600, "late_infall": 0.1}),
        ("shm", {"v0": 200, "v_earth": 200, "v_escape": 450}),
        ("dark-disk", {"lag": 90, "v0": 80, "fraction": 0.2}),
        ("stream", {"speed": 300, "v0": 60, "fraction": 0.6}),
    ],
)
def test_every_parameter_reaches_the_spectrum(name, changes):
    def spectrum(**parameters):
        return wm.recoil_spectrum("Ge76", [0.5, 10, 40], mass=50, halo={"name": name, **parameters})

    for key, value in changes.items():
        assert np.abs(spectrum(**{key: value}) / spectrum() - 1).max() > 0.01, key
    np.testing.assert_allclose(spectrum(density=0.6), 2 * spectrum())


@pytest.mark.parametrize(
    ("description", "message"),
    [
        ("shn", "shm"),
        ({"name": "shm", "v_esc": 500}, "v_escape"),
        ({"name": "shm", "v0": -1}, "positive"),
        ({"v0": 200}, "name"),
        (["shm", "stream"], "fraction"),
        ([(0.5, "shm"), (0.6, "stream")], "add up to 1"),
        (lambda v: -v, "positive"),
    ],
)
def test_a_bad_halo_is_named(description, message):
    with pytest.raises(wm.InputError, match=message):
        wm.make_halo(description)

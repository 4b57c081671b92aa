"""The region of mass and cross section for an assumed halo."""

import numpy as np
import pytest
from scipy import optimize, stats

import wimpmass as wm
from wimpmass.plot.cross_section_figure import draw_cross_section_region

EVENTS = np.array([8.2, 9.5, 12.3])
EXPOSURE, NOISE, NOISE_ERROR, EXPOSURE_ERROR = 25.0, 0.7, 0.3, 0.1


@pytest.fixture(scope="module")
def silicon():
    return wm.Experiment(
        "Si28",
        EVENTS,
        q_min=7,
        q_max=100,
        exposure=EXPOSURE,
        exposure_uncertainty=EXPOSURE_ERROR,
        background=wm.Background(NOISE, uncertainty=NOISE_ERROR),
    )


@pytest.fixture(scope="module")
def result(silicon):
    return wm.fit([silicon], "fixed-halo")


def plain_profile(mass, cross_section):
    """−2 ln L from the plain spectrum, with the exposure and the background fitted by SciPy."""
    grid = np.geomspace(7, 100, 4000)
    wimp = {"mass": mass, "cross_section": cross_section}
    at_events = EXPOSURE * wm.recoil_spectrum("Si28", EVENTS, **wimp)
    total = EXPOSURE * np.trapezoid(wm.recoil_spectrum("Si28", grid, **wimp), grid)

    def cost(values):
        factor, noise = values
        pulls = ((factor - 1) / EXPOSURE_ERROR) ** 2 + ((noise - NOISE) / NOISE_ERROR) ** 2
        return 2 * (factor * total + noise - np.log(factor * at_events + noise / 93).sum()) + pulls

    return optimize.minimize(cost, [1, NOISE], bounds=[(0.1, 2), (1e-6, 5)]).fun


@pytest.mark.parametrize("sigma", [1, 2])
def test_the_contour_lies_at_the_level_of_two_parameters(result, sigma):
    level = stats.chi2.isf(2 * stats.norm.sf(sigma), 2)
    least = plain_profile(result.mass, result.cross_section.value)
    (band,) = result.cross_section.region(sigma)
    for mass, *edges in np.transpose(band)[::10]:
        for edge in edges:
            assert (plain_profile(mass, edge) - least) ** 0.5 == pytest.approx(level**0.5, abs=0.02)


def test_the_interval_has_the_mass_profiled(result):
    least = plain_profile(result.mass, result.cross_section.value)
    for end in result.cross_section.interval(1):
        best = optimize.minimize_scalar(plain_profile, bounds=(6, 15), args=(end,))
        assert best.fun - least == pytest.approx(1, abs=0.03)


def test_a_saved_result_keeps_its_region_and_prints_it(result, tmp_path):
    wm.save_results(result, tmp_path / "fit.json")
    (loaded,) = wm.load_results(tmp_path / "fit.json")
    assert loaded.to_dict() == result.to_dict()
    assert f"{result.cross_section.interval(2)[1]:.3g}" in repr(loaded)
    outer = draw_cross_section_region(loaded).collections[1].get_paths()[0]
    assert outer.contains_point((result.mass, result.cross_section.value))


def test_without_a_signal_the_region_is_an_upper_limit(silicon):
    quiet = silicon.replace(energies=[95.0], exposure_uncertainty=0, background=wm.Background(3))
    section = wm.fit([quiet], "fixed-halo").cross_section
    (band,) = section.region(2)
    assert section.interval(1) == (0, np.inf)
    assert not band.lower.any()
    # A light WIMP cannot reach the event, so −2 ln L rises by twice its expected count.
    events = EXPOSURE * wm.total_rate(
        "Si28", mass=10, cross_section=np.interp(10, band.mass, band.upper), q_min=7
    )
    assert events == pytest.approx(6.18 / 2, rel=0.03)


def test_only_an_assumed_halo_with_exposures_has_a_cross_section(silicon, pair, result):
    shapes_alone = wm.fit([silicon], "fixed-halo", shape_only=True)
    assert shapes_alone.cross_section is wm.fit(pair).cross_section is None
    with pytest.raises(wm.InputError, match="with exposures"):
        draw_cross_section_region(shapes_alone)
    with pytest.raises(wm.InputError, match="sigma = 1 and 2"):
        result.cross_section.interval(3)


def test_masses_that_leave_no_recoil_are_allowed_at_any_cross_section():
    xenon = wm.Experiment(
        "Xe", [5, 14, 25], q_min=3, q_max=30, exposure=1e4, background=wm.Background(3)
    )
    result = wm.fit([xenon], "fixed-halo")
    loaded = wm.Result.from_dict(result.to_dict())
    (band,) = loaded.cross_section.region(1)
    assert band.mass[0] == result.settings["mass_range"][0]
    unseen = [wm.total_rate("Xe", mass=mass, q_min=3) == 0 for mass in band.mass]
    assert any(unseen)
    assert np.isinf(band.upper[unseen]).all()
    assert np.isfinite(band.upper[band.mass > 6]).all()
    assert np.isfinite(draw_cross_section_region(loaded).get_ylim()).all()

    # Within a narrow range the limit is that of its least sensitive mass.
    section = wm.fit([xenon], "fixed-halo", mass_range=(40, 60)).cross_section
    (band,) = section.region(2)
    assert section.interval(2)[0] == 0
    assert section.interval(2)[1] < band.upper.max() < 2 * section.interval(2)[1]

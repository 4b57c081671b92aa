"""The lower bound on the cross section, for any halo."""

import json

import numpy as np
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import wimpmass as wm
from wimpmass import CrossSectionBound, cross_section_bound
from wimpmass.cli import app
from wimpmass.detector.spectra import expected_spectrum
from wimpmass.physics.scattering import Wimp
from wimpmass.plot.cross_section_figure import draw_lower_bound
from wimpmass.reconstruction.stream_fit import LATTICE_ERROR

CROSS_SECTION, MASS = 1e-45, 50


def stream(speed):
    return {"name": "stream", "speed": speed, "v0": 0, "fraction": 1}


def bound_at_mass(experiments, **options):
    return cross_section_bound(experiments, masses=MASS, **options).lower_bounds[0]


def expected_data(halo, interaction=None, **settings):
    """Tens of millions of events, without their noise."""
    detector = wm.Experiment("Ge", q_min=5, q_max=100, exposure=1e11, **settings)
    wimp = Wimp(MASS, halo, CROSS_SECTION, interaction or wm.SpinIndependent())
    edges = np.geomspace(5, 100, 200)
    counts = expected_spectrum(detector, wimp).in_bins(edges)
    return [detector.replace(energies=wm.Bins(edges, counts))]


@pytest.mark.parametrize("cl", [0.9, 0.99])
def test_one_bin_gives_the_poisson_limit_over_the_best_streams_rate(cl):
    counted = wm.Experiment("Ge76", wm.Bins([5, 40], [7]), exposure=1e4)
    window = {"mass": MASS, "cross_section": 1, "q_min": 5, "q_max": 40}
    speeds = [*range(150, 500, 5), wm.minimum_speed(40, MASS, counted.target.nucleus.mass)]
    rate = max(wm.total_rate("Ge76", halo=stream(v), **window) for v in speeds)
    events = optimize.brentq(
        lambda mean: 2 * (mean - 7 - 7 * np.log(mean / 7)) - stats.chi2.ppf(cl, 1), 0.1, 7
    )
    assert bound_at_mass([counted], cl=cl) * 1e4 * rate == pytest.approx(
        events * (1 - LATTICE_ERROR), rel=0.005
    )


def test_many_events_give_the_share_of_wimps_that_can_be_seen():
    halo = wm.make_halo("shm")
    slowest = wm.minimum_speed(5, MASS, wm.parse_target("Ge").nucleus.mass)
    (expected,) = expected_data(halo)
    counts = np.random.default_rng(0).poisson(expected.data.counts)
    data = [expected.replace(energies=wm.Bins(expected.data.edges, counts))]
    found = bound_at_mass(data)
    assert 0.97 < found / (CROSS_SECTION * halo.moment(0, slowest)) < 1
    assert found / wm.reconstruct(data, mass=MASS).combined.cross_section.value == pytest.approx(
        1, abs=0.03
    )


def test_the_bound_goes_as_the_inverse_of_the_density(pair):
    assert bound_at_mass(pair) / bound_at_mass(pair, density=0.6) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    ("speed", "interaction", "settings"),
    [
        (300, None, {}),
        (150, None, {}),
        (300, None, {"resolution": 0.5, "efficiency": 0.4, "background": wm.Background(1e4)}),
        (500, None, {"quenching": 0.5}),
        (450, wm.SpinIndependent(splitting=20), {}),
    ],
)
def test_for_a_cold_stream_the_bound_is_tight(speed, interaction, settings):
    data = expected_data(stream(speed), interaction, **settings)
    assert 0.98 < bound_at_mass(data, interaction=interaction) / CROSS_SECTION < 1


def test_a_rate_that_grows_with_the_speed_is_bounded_too():
    class Fast(wm.Interaction):
        def weights(self, nucleus, energies, mass):
            return 0.0, 1e9

    data = expected_data(stream(700), Fast())
    assert 0.97 < bound_at_mass(data, interaction=Fast(), max_speed=700) / CROSS_SECTION < 1


def test_an_uncertain_exposure_lowers_the_bound():
    (data,) = expected_data(stream(300))
    one_bin = data.replace(energies=wm.Bins([5, 100], [data.data.total]))
    ratio = bound_at_mass([one_bin.replace(exposure_uncertainty=0.1)]) / bound_at_mass([one_bin])
    assert ratio == pytest.approx(1 / (1 + 0.1 * stats.norm.isf(0.05)), rel=2e-3)


def test_backgrounds_alone_give_no_bound(messy):
    edges = np.linspace(3, 80, 40)
    spectra = [expected_spectrum(detector, Wimp(MASS, cross_section=0)) for detector in messy]
    data = [
        detector.replace(energies=wm.Bins(edges, spectrum.in_bins(edges)))
        for detector, spectrum in zip(messy, spectra, strict=True)
    ]
    found = cross_section_bound(data, masses=[5, 50, 500])
    assert not found.lower_bounds.any()
    assert "no bound" in repr(found)
    assert any("no evidence" in warning for warning in found.warnings)
    assert draw_lower_bound(found).get_legend().get_texts()[0].get_text() == "no bound"
    assert bound_at_mass([wm.Experiment("Xe", q_min=1, q_max=50, exposure=1e5)]) == 0


def test_it_stands_beside_the_fit_and_survives_json(pair):
    found = cross_section_bound(pair, max_speed=800)
    assert found.mass_fit.interval(1) == wm.fit(pair, max_speed=800).interval(1)
    assert set(found.mass_fit.interval(1)) < set(found.masses)
    too_light = found.masses < found.mass_fit.details["speed_bound"]["allowed"][0]
    assert too_light.any()
    assert (np.isnan(found.lower_bounds) == too_light).all()
    loaded = CrossSectionBound.from_dict(json.loads(json.dumps(found.to_dict(), allow_nan=False)))
    assert repr(loaded) == repr(found)
    labels = [text.get_text() for text in loaded.plot().axes[0].get_legend().get_texts()]
    assert labels[2:] == ["lower bound", "excluded", "too fast", "no halo fits"]
    assert all(found.mass_fit.p_value(mass) < 1e-3 for mass in found.masses[found.no_halo_fits])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cl": 90}, "probability"),
        ({"masses": [-1, 5]}, "at least"),
        ({"masses": []}, "between 1 and"),
        ({"mass_fit": 50}, "Masses go in masses"),
        ({"fn_fp": "free"}, "must be a number"),
    ],
)
def test_bad_input_is_refused(pair, options, message):
    with pytest.raises(wm.InputError, match=message):
        cross_section_bound(pair, **options)


def test_it_needs_exposures(pair):
    with pytest.raises(wm.InputError, match="exposure"):
        cross_section_bound([pair[0].replace(exposure=None)])


def test_the_commands_take_the_speed_bound_from_a_flag_or_the_file(pair, tmp_path):
    def run(*arguments):
        outcome = CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.stderr
        return outcome.stdout

    wm.save_analysis(pair, tmp_path)
    path, saved = tmp_path / "analysis.toml", tmp_path / "bound.json"
    path.write_text(path.read_text() + "\n[fit]\nmax_speed = 900\n")
    for command in ("fit", "compare", "reconstruct"):
        assert '"max_speed": 900' in run(command, path, "--json")
    saved.write_text(run("cross-section", path, "--max-speed", 800, "--cl", 0.95, "--json"))
    assert "95% CL, 0.3 GeV/cm³, speeds ≤ 800 km/s" in run("plot", saved, tmp_path / "bound.png")


def test_a_mass_at_which_no_halo_fits_is_said_to_be_so(pair):
    bound = cross_section_bound(pair, masses=[3, 30])
    assert wm.fit(pair).p_value(3) < 1e-6
    assert bound.no_halo_fits.tolist() == [True, False]
    assert bound.goodness_of_fit[1] > 0.05
    assert "No halo fits the data at 1 of the 2 masses" in bound.warnings[-1]
    loaded = CrossSectionBound.from_dict(json.loads(json.dumps(bound.to_dict())))
    assert [row[1] == "no halo fits" for row in loaded.table().rows] == [True, False]
    legend = draw_lower_bound(loaded).get_legend()
    assert "no halo fits" in [text.get_text() for text in legend.get_texts()]

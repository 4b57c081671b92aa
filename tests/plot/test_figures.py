"""Whole figures, and single panels on a user's axes."""

import dataclasses

import matplotlib.style
import numpy as np
import pytest
from drawn import JOURNAL, arrowheads, assert_fit_for_a_paper, labels, meanings
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text

import wimpmass as wm
from wimpmass import draw, figure, panel_names

LONG_NAME = "a germanium detector with a long name, $5 or $6^"


@pytest.fixture(scope="module")
def result(messy):
    planned = [messy[0], messy[1].replace(name=LONG_NAME)]
    return wm.fit(wm.simulate(planned, mass=50, cross_section=1e-44, seed=1))


def test_a_real_fit_is_fit_for_a_paper_in_a_journals_style(result):
    with matplotlib.style.context(JOURNAL):
        drawn = result.plot()
        assert len(drawn.axes) == len(panel_names(result)) == 6
        assert len(meanings(drawn)) == 7  # two detectors and backgrounds, signal, sum, profile
        assert {text.get_fontsize() for text in drawn.findobj(Text) if text.get_text()} == {7, 8}
        assert_fit_for_a_paper(drawn)


def test_panels_on_a_users_dark_axes_keep_their_colours_and_are_visible(result):
    settings = dict(matplotlib.rcParams)
    with matplotlib.style.context("dark_background"):
        left, right = Figure(figsize=(10, 4)).subplots(1, 2)
        assert draw(result, "halo", left) is left
        draw(result, "spectrum:CF4", right)
        alone = draw(result, "spectrum:CF4", Figure().subplots()).figure
        assert meanings(alone).items() <= meanings(left.figure).items()
        assert meanings(alone)[to_hex("white")] == {"fit"}
        assert meanings(alone)[to_hex("C0")] == {"CF4"}
        assert_fit_for_a_paper(left.figure)
    assert dict(matplotlib.rcParams) == settings


def test_a_users_own_legend_keeps_our_entries(result):
    axes = draw(result, "halo", Figure().subplots())
    axes.plot(300, 1, "x", label="mine")
    axes.legend().get_window_extent()  # this would fail on dollar signs taken for a formula
    assert {"CF4", "smooth fit", "mine"} < set(labels(axes))


def test_a_panel_is_saved_alone_at_the_styles_size(result, tmp_path):
    with matplotlib.style.context({"figure.figsize": (4, 3), "savefig.dpi": 50}):
        figure(result, tmp_path / "alone.png", panels="residuals:CF4")
    assert matplotlib.image.imread(tmp_path / "alone.png").shape[:2] == (150, 200)


def test_open_and_split_intervals_of_a_handful_of_events():
    planned = [wm.Experiment(target, q_min=0, q_max=100) for target in ("Si28", "Ge76")]
    few = wm.simulate(planned, mass=200, expected_events=5, seed=2)
    fits = [wm.fit(few, method) for method in ("moments", "conditional")]
    axes = draw(fits, "profile", Figure(layout="constrained").subplots())
    segments = np.concatenate([fit.accepted(sigma) for fit in fits for sigma in (1, 2)])
    assert sum(len(bars.get_segments()) for bars in axes.collections) == len(segments) > 4
    assert len(arrowheads(axes, "<")) == (segments[:, 0] == 0).sum() > 0
    assert len(arrowheads(axes, ">")) == (segments[:, 1] == np.inf).sum() > 0
    assert_fit_for_a_paper(axes.figure)


def test_a_joint_region_has_arrows_only_where_it_runs_on(result):
    deviates = [[3, 3, 3], [3, 0, 0.5], [3, 3, 3]]
    region = {"mass": [10, 100, 1000], "splitting": [0, 20, 40], "deviate": deviates}
    with_region = dataclasses.replace(result, details={"joint_region": region})
    axes = draw(with_region, "region", Figure().subplots())
    assert [arrowheads(axes, head).tolist() for head in "<>^v"] == [[], [[1000, 20]], [], []]
    assert_fit_for_a_paper(axes.figure)


def test_without_a_signal_the_legend_quotes_no_mass(messy):
    nothing = wm.simulate(messy, mass=50, cross_section=0, seed=1)
    result = wm.fit([nothing[0].replace(energies=[]), nothing[1]])
    drawn = {name: draw(result, name, Figure().subplots()) for name in ("profile", "spectrum:CF4")}
    assert labels(drawn["profile"]) == ["score\nno clear signal"]
    assert len(arrowheads(drawn["spectrum:CF4"], "v")) == len(result.panels[0].spectra[0].counts)


def test_masses_that_need_too_fast_a_halo_are_shaded(pair):
    result = wm.compare(pair, {"contact": wm.SpinIndependent()}, max_speed=800).results["contact"]
    lightest = result.details["speed_bound"]["allowed"][0]
    axes = draw(result, "profile", Figure().subplots())
    (shading,) = axes.patches
    assert axes.get_xlim()[0] < shading.get_x() + shading.get_width() == pytest.approx(lightest)
    assert labels(axes)[-1] == "needs speeds above 800 km/s"


def test_a_comparison_shows_every_interaction_with_its_verdict(trio):
    models = {
        "contact": wm.SpinIndependent(),
        "$light": wm.SpinIndependent(mediator_mass=0.01),
        "spin": wm.SpinDependent(proton=1, neutron=0),
    }
    found = wm.compare(trio, models)
    again = wm.Comparison.from_dict(found.to_dict())
    assert again.to_dict() == found.to_dict()
    drawn = again.plot()
    rows = [text.get_text().split(",")[0] for text in drawn.axes[0].get_yticklabels()]
    assert rows == ["contact\nallowed", "$light\nrejected", "spin\nnot fitted"]
    assert_fit_for_a_paper(drawn)


def test_a_saved_study_and_reconstruction_read_as_they_were(pair):
    planned = [experiment.replace(exposure=None) for experiment in pair]
    study = wm.study(planned, mass=[20, 2000], expected_events=30, toys=9, workers=1)
    summary = wm.StudyResult.from_dict(study.to_dict())
    assert (summary.to_dict(), repr(summary)) == (study.to_dict(), repr(study))
    assert panel_names(study) == [*panel_names(summary), "delta-m:20", "delta-m:2000"]
    axes = draw(summary, "estimates", Figure().subplots())
    assert study.rows[-1].summary["median_upper"] == np.inf
    assert arrowheads(axes, "^")[-1, 0] == pytest.approx(2000, rel=0.1)
    assert_fit_for_a_paper(axes.figure)
    found = wm.reconstruct(pair, mass=30, mass_error=3)
    again = wm.Reconstruction.from_dict(found.to_dict())
    assert (again.to_dict(), repr(again)) == (found.to_dict(), repr(found))
    assert_fit_for_a_paper(again.plot())


def test_a_quenching_factor_is_zero_below_its_cut_off():
    germanium = wm.Experiment("Ge", q_min=0, q_max=8, quenching=[[2, 0], [2, 0.2], [50, 0.2]])
    recoils, factors = draw(germanium, "quenching:Ge", Figure().subplots()).lines[0].get_data()
    assert factors[recoils < 1.99].max() == 0
    assert factors[recoils > 2.01] == pytest.approx(0.2)


def test_each_input_runs_along_its_own_energy():
    iodide = wm.Experiment(
        "NaI",
        wm.Bins([1, 2, 12], [5, 7]),
        quenching={"Na": 0.25, "I": 0.1},
        efficiency=[[10, 0], [20, 0.8]],
        resolution=0.5,
    )
    matrix = wm.ResponseMatrix([2, 6, 10], [0, 20, 40], [[0.6, 0.1], [0.2, 0.7]], unit="P$E")
    both = [iodide, wm.Experiment("Xe", q_min=0, q_max=40, response=matrix)]
    drawn = {name: draw(both, name, Figure().subplots()) for name in panel_names(both)}
    assert drawn["spectrum:NaI"].containers[0].lines[0].get_ydata().tolist() == [5, 0.7]
    assert drawn["efficiency:NaI"].get_xlabel() == "Recoil energy [keV]"
    assert drawn["efficiency:NaI"].get_xlim() == pytest.approx((1 / 0.25, 12 / 0.1))
    energies, efficiency = drawn["efficiency:NaI"].lines[0].get_data()
    assert energies[efficiency == 0].max() == 10
    factors = [line.get_ydata().mean() for line in drawn["quenching:NaI"].lines]
    assert (
        dict(zip(labels(drawn["quenching:NaI"]), np.round(factors, 9), strict=True))
        == iodide.quenching
    )
    assert drawn["resolution:NaI"].get_xlim() == (1, 12)
    assert drawn["resolution:NaI"].get_xlabel() == "Measured energy [keVee]"
    assert drawn["spectrum:Xe"].get_ylabel() == "Events per P$E"
    assert drawn["response:Xe"].collections[0].get_array()[0].tolist() == [0.6 / 20, 0.2 / 20]


def test_what_cannot_be_drawn_is_refused_before_a_figure_opens(result):
    from matplotlib import pyplot

    with pytest.raises(wm.InputError, match=r"no panel 'spectrum'.*spectrum:CF4"):
        draw(result, "spectrum")
    with pytest.raises(wm.InputError, match="one matplotlib Axes"):
        draw(result, "profile", Figure().subplots(2))
    with pytest.raises(wm.InputError, match="No panel is named"):
        figure(result, panels=[])
    for thing in ([], {}, "fit.json", [result, 3]):
        with pytest.raises(wm.InputError, match="Cannot draw"):
            figure(thing)
    assert not pyplot.get_fignums()


def test_many_backgrounds_are_named_in_words_in_one_legend_of_the_figure():
    background = [wm.Neutrinos("8B"), wm.Neutrinos("hep"), wm.Background(9, name="radon")]
    planned = [
        wm.Experiment(target, q_min=1, q_max=50, exposure=1e6, background=background)
        for target in ("Xe", "Ge")
    ]
    data = wm.simulate(planned, mass=30, cross_section=1e-45)
    names = ["$^{8}$B neutrinos", "hep neutrinos", "radon"]
    for thing in (data, wm.fit(data)):
        drawn = figure(thing)
        (shared,) = drawn.legends
        assert sorted(text.get_text() for text in shared.get_texts()) == names
        assert not any("radon" in name for found in meanings(drawn).values() for name in found)
        assert_fit_for_a_paper(drawn)
        alone = labels(draw(thing, "spectrum:Xe", Figure().subplots()))
        assert set(names) < {label.split(" (")[0] for label in alone}

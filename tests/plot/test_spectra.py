"""The numbers behind the spectra, and that the artists show them."""

import numpy as np
import pytest
from drawn import arrowheads, labels
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import integrate, stats

import wimpmass as wm
from wimpmass.inference.panels import BinnedSpectrum, poisson_interval, shown_edges
from wimpmass.plot.spectrum_figure import background_label, draw_residuals, draw_spectrum, residuals

BACKGROUNDS = [
    wm.Background(60, "exponential", scale=4, name="surface"),
    wm.Background(30, uncertainty="free"),
]


@pytest.fixture(scope="module")
def data():
    planned = [
        wm.Experiment("Si28", q_min=3, q_max=60, exposure=5e6),
        wm.Experiment("Ge76", q_min=3, q_max=60, exposure=1e6, background=BACKGROUNDS),
    ]
    return wm.simulate(planned, mass=40, cross_section=1e-44, halo="shm", seed=1)


def test_error_bars_leave_a_poisson_tail_of_one_sigma_on_each_side():
    counts = np.array([0.0, 1, 4, 100])
    lower, upper = poisson_interval(counts)
    assert stats.poisson.cdf(counts, upper) == pytest.approx(stats.norm.sf(1))
    assert stats.poisson.sf(counts[1:] - 1, lower[1:]) == pytest.approx(stats.norm.sf(1))
    assert lower[0] == 0


def test_residuals_are_standard_normal_for_poisson_counts():
    found = residuals(np.random.default_rng(1).poisson(50, 20_000), 50.0)
    assert (found.mean(), found.std()) == pytest.approx((0, 1), abs=0.05)


@given(
    st.lists(st.floats(0, 1), max_size=30),
    st.sampled_from([0.0, 0.01, 3.0, 90.0]),
    st.sampled_from([100.0, np.inf]),
    st.booleans(),
)
def test_the_bins_hold_every_event_and_span_the_window(shares, low, top, is_binned):
    events = low + (100 - low) * np.array(shares) ** 3
    given = np.histogram(events, 70, (low, 100)) if is_binned else events
    experiment = wm.Experiment("Ge", given, q_min=low, q_max=100 if is_binned else top)
    edges = shown_edges(experiment)
    assert (np.diff(edges) > 0).all()
    assert edges[0] == low
    assert edges[-1] == experiment.q_max or experiment.q_max == np.inf
    assert (
        experiment.data.counts_in(edges).sum()
        == np.histogram(events, edges)[0].sum()
        == len(events)
    )
    assert not is_binned or np.isin(edges, given[1]).all()


@pytest.mark.parametrize("is_binned", [False, True])
@pytest.mark.parametrize("method", ["score", "likelihood", "fixed-halo"])
def test_the_components_are_the_fit_integrated_over_the_bins(data, method, is_binned):
    binned = [e.replace(energies=np.histogram(e.events, 57, (3, 60))) for e in data]
    result = wm.fit(binned if is_binned else data, method)
    spectrum = next(one for one in result.panels[0].spectra if one.label == "Ge76")
    edges, (surface, flat) = spectrum.edges, spectrum.backgrounds.values()
    assert list(spectrum.backgrounds) == ["surface", "Ge76 background 2"]
    assert spectrum.counts.tolist() == np.histogram(data[1].events, edges)[0].tolist()
    shares = np.diff(stats.truncexpon.cdf(edges, 57 / 4, 3, 4))
    assert surface == pytest.approx(60 * shares, rel=1e-3, abs=1e-4)
    assert flat == pytest.approx(flat.sum() * np.diff(edges) / 57)
    signal = result.details["signal_events"]["Ge76"]
    tolerance = signal**0.5 if method == "score" else 2e-3 * signal  # it has two fits of the halo
    assert spectrum.signal.sum() == pytest.approx(signal, abs=tolerance)
    deviance = (residuals(spectrum.counts, spectrum.expected) ** 2).sum()
    assert stats.chi2.sf(deviance, len(spectrum.counts)) > 0.01
    if method == "fixed-halo":
        wimp = {"halo": "shm", "cross_section": result.details["cross_section"]}
        fine = np.linspace(edges[:-1], edges[1:], 21)
        rates = 1e6 * wm.recoil_spectrum("Ge76", fine, mass=result.mass, **wimp)
        assert spectrum.signal == pytest.approx(integrate.simpson(rates, x=fine, axis=0), rel=5e-3)


@pytest.mark.parametrize("cross_section", [0, 3e-47])
def test_the_scores_residuals_are_of_unit_size_for_no_signal_or_a_stream(cross_section):
    surface = wm.Background(100, "exponential", 10, scale=1.5)
    neutrons = wm.Background(8, "exponential", 2, scale=50)
    planned = [
        wm.Experiment(
            "Xe", q_min=3, q_max=70, exposure=7e7, background=[surface, wm.Background(30)]
        ),
        wm.Experiment("Ar", q_min=25, q_max=200, exposure=4e8, background=neutrons),
    ]
    wimp = {"mass": 50, "cross_section": cross_section, "halo": {"name": "stream", "fraction": 0.8}}
    fits = [wm.fit(wm.simulate(planned, seed=seed, **wimp)) for seed in range(15)]
    found = [residuals(one.counts, one.expected) for fit in fits for one in fit.panels[0].spectra]
    assert np.sqrt(np.mean(np.concatenate(found) ** 2)) == pytest.approx(1, abs=0.3)


def test_the_artists_show_widths_errors_limits_and_components():
    parts = {"signal": [4.0, 2, 0], "backgrounds": {"8B": [2.0, 0.5, 0], "pp": [0.0, 0, 0]}}
    spectrum = BinnedSpectrum("Xe", "keVee", [1, 3, 10, 30], [4, 0, 1], **parts)
    axes, strip = Figure().subplots(2)
    draw_spectrum(spectrum, axes)
    assert labels(axes) == ["data (5)", "fit (8.5)", "signal (6.0)", "8B (2.5)"]
    assert (axes.get_xscale(), axes.get_xlabel()) == ("log", "Measured energy [keVee]")
    assert axes.collections[0].get_segments()[0].tolist() == [[1, 2], [3, 2]]
    (bars,) = axes.containers[0].lines[2]
    assert bars.get_segments()[0][:, 1] == pytest.approx([2.086 / 2, 7.163 / 2], rel=1e-3)
    assert arrowheads(axes, "v")[:, 0] == pytest.approx([30**0.5])
    assert axes.patches[0].get_data().values.tolist() == [3, 2.5 / 7, 0]
    draw_residuals(spectrum, strip)
    assert strip.patches[0].get_data().values[1] == pytest.approx(-(5**0.5))
    assert arrowheads(strip, "^")[:, 0] == pytest.approx([300**0.5])  # the fit expects none there


@pytest.mark.parametrize(
    ("edges", "counts", "scale"),
    [
        ([30, 90, 200], [5, 1], "linear"),
        ([0, 40, 99], [5, 1], "linear"),
        ([0, 1, 99], [5, 1], "log"),
    ],
)
def test_the_energy_axis_is_logarithmic_only_where_it_helps(edges, counts, scale):
    draw_residuals(BinnedSpectrum("Ar", "keV", edges, counts, counts), axes := Figure().subplots())
    assert axes.get_xscale() == scale


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("neutrinos_8B", "⁸B neutrinos"),
        ("8B_Xe", "⁸B neutrinos, Xe"),
        ("radon_Xe", "radon, Xe"),
        ("radon_Ge", "radon_Ge"),
        ("7Be", "7Be"),
        ("neutrinos_", "neutrinos_"),
    ],
)
def test_a_backgrounds_parameter_is_named_in_words(name, label):
    assert background_label(name, "Xe") == label

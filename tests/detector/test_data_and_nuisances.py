"""Bins as users bring them, and uncertainties that detectors share."""

import numpy as np
import pytest

import wimpmass as wm
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.sampling import VaryingSource
from wimpmass.detector.spectra import expected_spectrum
from wimpmass.physics.scattering import Wimp


def test_the_window_of_bins_is_their_edges_or_a_part_of_them():
    bins = wm.Bins([2, 5, 10, 40], [7, 3, 1])
    whole = wm.Experiment("Ge", bins)
    assert (whole.q_min, whole.q_max, whole.data.total) == (2, 40, 11)
    assert whole.replace(q_min=5).replace(q_min=2).data.total == 11
    assert whole.replace(q_max=10).data.counts.tolist() == [7, 3]
    with pytest.raises(wm.InputError, match="nearest edge is 5 keV"):
        whole.replace(q_min=4)


def test_histograms_that_are_no_counts_of_energies_are_refused():
    import boost_histogram as bh

    axis = bh.axis.Regular(3, 0, 30)
    for given, message in [
        (bh.Histogram(axis).fill([5], weight=0.3), "weighted"),
        (bh.Histogram(axis, axis), "2 axes"),
        (([0, 1, 2], [5, 5]), "Swap the two"),
        (([5, -1], [0, 1, 2]), "instead of subtracting"),
        (([5, 1], [0, 2, 1]), "must increase"),
    ]:
        with pytest.raises(wm.InputError, match=message):
            wm.Experiment("Ge", given)
    with pytest.raises(wm.InputError, match="Give q_min and q_max"):
        wm.Experiment("Ge", [1.0, 2.0])


def detectors(first, second):
    return [
        wm.Experiment(t, q_min=3, q_max=50, exposure=1, **s)
        for t, s in (("Si", first), ("Ge", second))
    ]


def test_shared_uncertainties_move_together_each_by_its_own_width():
    planned = detectors(
        {
            "exposure_uncertainty": {"beam": 0.1},
            "background": wm.Background(300, "flat", 30, name="n"),
        },
        {
            "exposure_uncertainty": {"beam": 0.05},
            "background": wm.Background(200, "flat", 50, name="n"),
        },
    )
    nuisances = Nuisances(planned)
    assert nuisances.names == ["beam", "n"]
    drawn = nuisances.toy_draws().conditions(1, range(2000))
    for values, widths in ((drawn.rates, [0.1, 0.05]), (drawn.backgrounds, [30, 50])):
        assert values.std(axis=0) == pytest.approx(widths, rel=0.05)
        assert np.corrcoef(values.T)[0, 1] > 0.999


def test_one_name_for_two_kinds_of_uncertainty_is_refused():
    planned = detectors(
        {"exposure_uncertainty": {"x": 0.1}}, {"energy_scale_uncertainty": {"x": 0.1}}
    )
    with pytest.raises(wm.InputError, match="Two different uncertainties are called 'x'"):
        Nuisances(planned)


def test_a_toy_follows_the_response_at_its_own_conditions():
    detector = wm.Experiment(
        "NaI",
        q_min=3,
        q_max=60,
        exposure=3e8,
        resolution=0.5,
        measured_efficiency={"Na": 0.5, "I": [[3, 0.2], [20, 1]]},
        energy_scale_uncertainty=0.1,
        efficiency_uncertainty=[[0, 0.3], [30, 0]],
        background=wm.Background(5e4, uncertainty=1e4),
    )
    wimp, edges = Wimp(40), np.linspace(3, 60, 20)
    source = VaryingSource([detector], wimp)
    for toy in range(3):
        _, scale, backgrounds, shift = (
            row[0] for row in source.for_toys(1, range(toy, toy + 1)).conditions[:4]
        )
        conditions = {
            "energy_scale": scale[0],
            "efficiency_shift": shift[0],
            "backgrounds": backgrounds,
        }
        expected = expected_spectrum(detector, wimp, **conditions).in_bins(edges)
        found = np.histogram(source.draw(1, toy)[0], edges)[0]
        assert np.sum((found - expected) ** 2 / expected) < 50


def test_shared_and_efficiency_uncertainties_survive_a_file(messy, tmp_path):
    given = [e.replace(energies=[5.0], exposure_uncertainty={"live time": 0.1}) for e in messy]
    loaded = wm.load_analysis(wm.save_analysis(given, tmp_path)).experiments
    assert Nuisances(loaded) == Nuisances(given)
    assert loaded[1].efficiency_band == given[1].efficiency_band


def test_a_constant_polynomial_is_an_uncertainty_like_any_function():
    uncertain = wm.Experiment("Ge", q_min=1, q_max=9, efficiency_uncertainty=np.poly1d([0.1]))
    assert uncertain.efficiency_band(5.0) == 0.1

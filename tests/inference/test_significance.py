"""The significance against closed forms and toys without a WIMP, and what results then say."""

import math

import numpy as np
import pytest
from scipy import stats

import wimpmass as wm
from wimpmass.inference.result import results_table
from wimpmass.inference.significance import significance, significances_of
from wimpmass.inference.significance_kernels import _after_search
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION


@pytest.mark.parametrize("local", [2.0, 5.0, 35.0])
def test_the_search_costs_what_hunters_bound_says(local):
    log_p = np.logaddexp(stats.norm.logsf(local), math.log(4 / (2 * math.pi)) - local**2 / 2)
    assert stats.norm.logsf(_after_search(local, 4.0)) == pytest.approx(log_p, rel=1e-5)


def test_one_bin_has_the_counting_experiments_significance():
    """With one bin every template is the same: Cowan et al., arXiv:1007.1727, equation 97."""
    detector = wm.Experiment(
        "Ge76", wm.Bins([5, 50], [130]), exposure=1, background=wm.Background(100)
    )
    found = significance([detector], DEFAULT_INTERACTION, False)
    assert found == pytest.approx(math.sqrt(2 * (130 * math.log(1.3) - 30)), rel=1e-4)
    vague = detector.replace(background=wm.Background(100, uncertainty=30))
    assert 0.8 < significance([vague], DEFAULT_INTERACTION, False) < 1.0


@pytest.mark.parametrize("shape_only", [False, True])
def test_backgrounds_alone_are_rarely_significant(messy, shape_only):
    row = wm.study(
        messy, mass=50, cross_section=0, toys=400, methods="score", shape_only=shape_only
    ).rows[0]
    assert 0 < np.mean(row["significance"] > 1.645) < 0.05 + 3 * 0.011
    assert row.summary["median_significance"] < 0.3


@pytest.mark.parametrize("method", ["score", "likelihood", "fixed-halo"])
def test_without_a_signal_there_is_no_mass_to_quote(method):
    background = wm.Background(500, "exponential", 100, scale=15)
    planned = [
        wm.Experiment(target, q_min=3, q_max=100, exposure=exposure, background=background)
        for target, exposure in (("Si28", 4e6), ("Ge76", 8e5))
    ]
    empty = wm.simulate(planned, mass=50, cross_section=0)
    result = wm.fit(empty, method)
    assert result.significance < 3
    assert "quote this" not in results_table([result], result).text()
    assert any("no mass to quote" in warning for warning in result.warnings)
    assert wm.Result.from_dict(result.to_dict()).significance == result.significance
    if method == "score":
        with pytest.raises(wm.InputError, match="no clear signal"):
            wm.reconstruct(empty)
        assert wm.fit(wm.simulate(planned, mass=20, cross_section=2e-45)).advice == "quote this"


def test_without_backgrounds_there_is_no_significance(pair):
    assert wm.fit(pair, "score").significance is None


def test_the_table_says_what_can_be_quoted(pair):
    assert wm.fit([pair[0], pair[1].replace(energies=[])], "score").advice.startswith("poor fit")
    assert wm.fit(pair, "score", mass_range=(1, 20)).advice == "quote the lower limit only"
    spoilt = [pair[0].replace(exposure=100 * pair[0].exposure), pair[1]]
    assert wm.fit(spoilt).advice == "detectors in conflict: no mass to quote"


SILICON = wm.Experiment(
    "Si",
    np.linspace(7.1, 12, 28),
    q_min=7,
    q_max=100,
    resolution=0.33,
    exposure=130,
    background=wm.Background(0.7),
)
XENON = wm.Experiment(
    "Xe", [8, 15, 24], q_min=1, q_max=30, exposure=1e6, background=wm.Background(3)
)


def test_a_detector_that_sees_nothing_takes_no_significance_away():
    own = significances_of([SILICON, XENON], DEFAULT_INTERACTION)
    # Counting the events in 7–12 keV alone gives 17.7σ, with a sharp edge that no template has.
    assert 16 < own["Si"] < 17.7
    assert own["Xe"] < 1
    assert significance([SILICON, XENON], DEFAULT_INTERACTION, False) > own["Si"] - 0.3


def test_an_unknown_background_gives_no_evidence():
    unknown = SILICON.replace(background=wm.Background("unknown"))
    clean = XENON.replace(background=None)
    assert significances_of([unknown, clean], DEFAULT_INTERACTION) == {"Si": 0, "Xe": None}
    busy = XENON.replace(energies=np.linspace(1.1, 4, 9))
    alone = significance([busy], DEFAULT_INTERACTION, False)
    assert alone > 3
    assert significance([unknown, busy], DEFAULT_INTERACTION, False) == pytest.approx(alone)

import numpy as np
import pytest
from common import paper_plan

import wimpmass as wm


@pytest.mark.parametrize(
    ("mass", "events", "options"),
    [(20, 100, {}), (100, 1000, {}), (50, 1000, {"shape_only": True})],
)
def test_the_forecast_is_the_median_of_toys(mass, events, options):
    plan = paper_plan(mass, events, q_min=2, toys=1500, calibration="gaussian", **options)
    expected, toys = wm.forecast(plan).rows[0], wm.study(plan).rows[0].summary
    for end in ("lower", "upper", "lower_2sigma", "upper_2sigma"):
        assert getattr(expected, end) == pytest.approx(toys[f"median_{end}"], rel=0.04)
    assert sum(expected.expected_events) == pytest.approx(toys["expected_events"])


@pytest.mark.parametrize("events", [50, 50_000])
def test_the_needed_exposure_gives_the_wanted_precision(events):
    factor = wm.forecast(paper_plan(events=events), precision=0.1).rows[0].exposure_factor
    assert wm.forecast(paper_plan(events=events * factor)).rows[0].precision == pytest.approx(
        0.1, rel=0.01
    )


def test_an_uncertain_energy_scale_sets_a_floor():
    plan = paper_plan(events=500)
    plan = plan.replace(
        experiments=[e.replace(energy_scale_uncertainty=0.05) for e in plan.experiments]
    )
    row = wm.forecast(plan, precision=0.02).rows[0]
    assert row.precision > 1.2 * wm.forecast(paper_plan(events=500)).rows[0].precision
    assert row.exposure_factor == np.inf


def test_pairs_rank_by_how_different_their_nuclei_are():
    planned = [wm.Experiment(target, q_min=0, q_max=100) for target in ("Ge76", "Si28", "Ar40")]
    result = wm.forecast(planned, mass=40, expected_events=300)
    assert [pair.detectors for pair in result.pairs] == [
        ("Si28", "Ge76"),
        ("Ar40", "Ge76"),
        ("Si28", "Ar40"),
    ]
    assert result.rows[0].precision < result.pairs[0].precision
    assert "Si28 + Ge76" in repr(result)


def test_real_detectors_are_forecast_with_the_score():
    plan = paper_plan(events=300)
    noisy = plan.replace(
        methods="auto",
        experiments=[e.replace(background=wm.Background(100)) for e in plan.experiments],
    )
    row = wm.forecast(noisy).rows[0]
    assert row.method == "score"
    assert row.lower < 50 < row.upper
    assert row.precision > wm.forecast(plan).rows[0].precision

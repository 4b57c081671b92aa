import numpy as np
import pytest
from common import paper_plan, toys_of

import wimpmass as wm
from wimpmass.inference.inversion import coordinates_at
from wimpmass.inference.scanning import mass_axis
from wimpmass.studies.result import StudyRow
from wimpmass.studies.simulation import idealised

MODES = ["none", "known", "iterate", "scan", "hybrid", "consistent"]
FITS = [{"methods": "moments", "matching": mode} for mode in MODES]
FITS += [{}, {"calibration": "gaussian"}, {"shape_only": True}]


@pytest.mark.parametrize("options", FITS, ids=str)
@pytest.mark.parametrize(("mass", "events", "q_min"), [(40, 50, 0), (200, 150, 5)])
def test_the_batch_agrees_with_fit_toy_by_toy(options, mass, events, q_min):
    plan = paper_plan(mass, events, q_min, toys=25, **options)
    row, fit = wm.study(plan).rows[0], plan.fits(mass)[0]
    axis = mass_axis(plan.experiments, (0.1, 1e5))
    for record, toy in zip(row.records, toys_of(plan, plan.toys), strict=True):
        result = wm.fit(toy, fit.method, **fit.options)
        single = [result.mass, *(end for s in (1, 2) for end in result.interval(s) or [np.nan] * 2)]
        # In the coordinate that the detectors measure, since a heavy mass is barely determined.
        np.testing.assert_allclose(
            coordinates_at(axis, record[:5]), coordinates_at(axis, np.array(single)), atol=5e-4
        )
        assert np.isinf(record[:5]).tolist() == np.isinf(single).tolist()
        assert record[6] == pytest.approx(result.test.deviate(mass), abs=1e-3)


def test_failed_toys_are_counted_as_the_fits_that_raise():
    plan = paper_plan(20, 3, q_min=3, toys=150, methods=["conditional", "moments"], matching="none")
    for row, fit in zip(wm.study(plan).rows, plan.fits(20), strict=True):
        refused = []
        for toy in toys_of(plan, plan.toys):
            try:
                wm.fit(toy, fit.method, **fit.options)
                refused.append(False)
            except wm.InputError:
                refused.append(True)
        assert np.isnan(row["mass"]).tolist() == refused
        assert 0 < row.summary["failed"] == sum(refused)
        assert row.summary["coverage_2sigma"] <= 1 - np.mean(refused)


def test_the_summary_and_delta_m_by_hand():
    nan, inf = np.nan, np.inf
    records = [
        [60, 40, 90, 30, 150, 1, -0.5],  # covers
        [30, 25, 40, 20, 60, 2, 1.5],  # covers at 2σ only
        [200, 100, inf, 75, inf, 3, -3],  # open, and misses
        [1e5, nan, nan, nan, nan, 6, -2.5],  # empty
        [nan] * 7,  # failed
    ]
    row = StudyRow("moments", "none", 50, 100, np.array(records))
    np.testing.assert_allclose(row["delta_m"], [0.5, -1.5, 3, nan, nan])
    expected = {
        "failed": 1,
        "empty": 1,
        "open": 1,
        "median_mass": 130,
        "median_upper": 90,
        "mean_chi2": 3,
    }
    expected |= {"coverage_1sigma": 0.2, "coverage_2sigma": 0.4, "p_value_coverage_2sigma": 0.4}
    assert {key: row.summary[key] for key in expected} == expected
    assert row.summary["coverage_1sigma_error"] == pytest.approx(np.sqrt(0.2 * 0.8 / 5))


def test_a_study_of_real_detectors_can_measure_the_bias_of_ignoring_them():
    plan = paper_plan(50, 400, toys=6, methods=["likelihood", "conditional"])
    silicon, germanium = plan.experiments
    plan = plan.replace(experiments=[silicon, germanium.replace(background=wm.Background(200))])
    result = wm.study(plan)
    assert result.rows[0]["mass"][4] == wm.fit(wm.simulate(plan, toy=4), "likelihood").mass
    assert result.rows[0].summary["median_mass"] == pytest.approx(50, rel=0.3)
    assert result.rows[1].summary["coverage_2sigma"] == 0
    assert "ignores" in result.warnings[0]


def test_a_bad_option_is_an_error_and_not_a_failed_toy():
    with pytest.raises(wm.InputError, match="calibration"):
        wm.study(paper_plan(toys=2, methods="likelihood", calibration="exact"))


def test_an_idealised_compound_keeps_its_elements_isotopes_and_form_factor():
    def seen(target, **settings):
        detector = wm.Experiment(target, q_min=3, q_max=100, exposure=1, **settings)
        return idealised(detector, wm.SpinIndependent())

    assert seen("GeO2").target == wm.parse_target("Ge")
    assert seen("Ge[76]O2").target.nuclei == wm.parse_target("Ge76").nuclei
    assert seen("GeO2", form_factor={"Ge": "woods-saxon", "O": "helm"}).form_factor == "woods-saxon"

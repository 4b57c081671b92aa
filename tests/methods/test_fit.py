import json
import multiprocessing
import pickle
import warnings
from concurrent import futures

import numpy as np
import pytest
from common import paper_plan, toys_of
from hypothesis import given, settings
from hypothesis import strategies as st

import wimpmass as wm

METHODS = ["moments", "conditional", "likelihood"]
HOSTILE_NAME = "$x_<b>[red]"


@pytest.mark.parametrize("method", METHODS)
def test_the_order_of_experiments_and_events_changes_nothing(trio, method):
    shuffled = [e.replace(energies=e.energies[::-1]) for e in trio[::-1]]
    assert wm.fit(shuffled, method).to_dict() == wm.fit(trio, method).to_dict()


@pytest.mark.parametrize(
    "changes", [{"background": wm.Background(2)}, {"resolution": 0.5}, {"target": "GeO2"}]
)
def test_real_detectors_go_to_the_score_and_are_never_idealised_silently(pair, changes):
    experiments = [pair[0], pair[1].replace(**changes)]
    assert (wm.fit(pair).method, wm.fit(experiments).method) == ("conditional", "score")
    for method in ("moments", "conditional"):
        with pytest.raises(wm.InputError, match='method="score"'):
            wm.fit(experiments, method)


@pytest.mark.parametrize("method", ["moments", "auto"])
@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda si, ge: [si], "at least two"),
        (lambda si, ge: si, "at least two"),
        (lambda si, ge: [], "No experiment"),
        (lambda si, ge: [si, "ge.txt"], "Experiment objects"),
        (lambda si, ge: [ge, ge], "same nucleus"),
        (
            lambda si, ge: [si, ge.replace(energies=1000 * ge.events)],
            "check the window and the unit",
        ),
        (lambda si, ge: [si, ge.replace(efficiency=lambda q: q > 5)], "efficiency is zero"),
    ],
)
def test_unusable_sets_of_experiments(pair, method, choose, message):
    with pytest.raises(wm.InputError, match=message):
        wm.fit(choose(*pair), method)


def test_a_method_for_clean_detectors_sends_a_null_result_to_the_streams(pair):
    for method in ("moments", "conditional"):
        with pytest.raises(wm.InputError, match=r'no events in the window.*method="streams"'):
            wm.fit([pair[0], pair[1].replace(energies=[])], method)


def test_two_runs_of_one_nucleus_join_a_third(pair):
    silicon, germanium = pair
    halves = [
        germanium.replace(energies=germanium.energies[i::2], exposure=germanium.exposure / 2)
        for i in (0, 1)
    ]
    split = wm.fit([silicon, *halves])
    assert [detector["name"] for detector in split.detectors] == ["Si28", "Ge76_1", "Ge76_2"]
    assert split.interval() == pytest.approx(wm.fit(pair).interval(), rel=1e-5)


few_energies = st.lists(
    st.sampled_from([0.0, 3.0, 13.0, 100.0]) | st.floats(1e-3, 120), min_size=1, max_size=6
)
all_fits = [
    {"method": "moments", "matching": m}
    for m in ("none", "iterate", "scan", "hybrid", "consistent")
]
all_fits += [
    {},
    {"shape_only": True},
    {"fn_fp": "free"},
    {"method": "moments", "covariance": "analytic"},
]


@settings(max_examples=250)
@given(
    few_energies,
    few_energies,
    st.sampled_from([0, 3]),
    st.sampled_from([100, np.inf]),
    st.sampled_from(all_fits),
)
def test_sparse_data_give_an_error_or_a_flagged_result(
    pair, silicon, germanium, q_min, q_max, options
):
    experiments = [
        e.replace(energies=q, q_min=q_min, q_max=q_max)
        for e, q in zip(pair, (silicon, germanium), strict=True)
    ]
    try:
        result = wm.fit(experiments, **options)
    except wm.InputError:
        return
    assert np.isfinite(result.mass)
    assert 0 <= result.p_value(50) <= 1
    assert not np.isnan(result.accepted(2)).any()
    assert any("Few events" in warning for warning in result.warnings)
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize("method", METHODS)
def test_intervals_at_any_level_end_where_the_p_value_says(pair, method):
    result = wm.fit(pair, method, **{"matching": "none"} if method == "moments" else {})
    for cl in (0.3, 0.9, 0.999):
        assert [result.p_value(end) for end in result.interval(cl=cl)] == pytest.approx(
            [1 - cl] * 2, rel=0.01
        )
    for level in ({"cl": 90}, {"sigma": 0}, {"sigma": 1, "cl": 0.9}):
        with pytest.raises(wm.InputError):
            result.interval(**level)


@pytest.mark.parametrize(
    "options", [{}, {"method": "moments"}, {"method": "moments", "matching": "none"}]
)
def test_an_open_end_is_open_and_not_a_limit(pair, options):
    result = wm.fit(pair, mass_range=(27, 200), **options)
    assert result.interval()[0] == 0
    result = wm.fit(pair, mass_range=(5, 30), **options)
    assert result.interval()[1] == np.inf
    assert result.to_dict()["intervals"][0]["upper"] is None
    assert any(
        "limit of the search" in w for w in wm.fit(pair, mass_range=(5, 20), **options).warnings
    )


@pytest.mark.parametrize(
    "options", [*({"method": method} for method in METHODS), {"fn_fp": "free"}]
)
def test_a_saved_result_loads_whole_and_replots(pair, tmp_path, options):
    result = wm.fit(pair, **options)
    wm.save_results(result, tmp_path / "fit.json")
    (loaded,) = wm.load_results(tmp_path / "fit.json")
    assert loaded.to_dict() == result.to_dict() == pickle.loads(pickle.dumps(result)).to_dict()
    assert loaded.interval(cl=0.9) == pytest.approx(result.interval(cl=0.9), rel=0.01)
    assert repr(loaded) == repr(result)
    for name, one in (("saved.png", loaded), ("fresh.png", result)):
        one.plot(tmp_path / name)
    assert (tmp_path / "saved.png").read_bytes() == (tmp_path / "fresh.png").read_bytes()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[1]", "not a wimpmass"),
        ('{"schema": 2}', "Upgrade"),
        ('{"schema": 1, "results": [{}]}', "damaged"),
        ("{", "not a wimpmass"),
    ],
)
def test_a_foreign_result_file_is_refused(tmp_path, content, message):
    (tmp_path / "fit.json").write_text(content)
    with pytest.raises(wm.InputError, match=message):
        wm.load_results(tmp_path / "fit.json")


def test_what_a_result_makes_on_first_reading_survives_pickling_and_is_kept(pair):
    result = wm.fit(pair)
    copied = pickle.loads(pickle.dumps(result))
    assert copied.to_dict() == result.to_dict()
    assert [type(result.panels), len(result.panels)] == [tuple, 2]
    result.detectors[0]["name"] = "mine"
    assert result.detectors[0]["name"] == "mine"


def test_users_names_stay_text(pair, tmp_path):
    named = [
        pair[0].replace(name=HOSTILE_NAME),
        pair[1].replace(name="_$\\bad{$ \x1b[2J 鍺", q_max=30),
    ]
    result = wm.fit(named)
    assert HOSTILE_NAME in repr(result)
    assert "\x1b" not in repr(result)
    assert "$x_&lt;b&gt;[red]" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    legend = result.plot(tmp_path / "names.png").axes[0].get_legend()
    assert [text.get_text()[:3] for text in legend.get_texts()] == ["$x_", "_$\\"]


def all_intervals(experiments):
    return [wm.fit(experiments, method).interval() for method in METHODS]


@pytest.mark.parametrize("kind", ["thread", "fork", "spawn"])
def test_threads_and_processes_equal_the_serial_fits(kind):
    toys = list(toys_of(paper_plan(), 8))
    serial = [all_intervals(toy) for toy in toys]
    if kind == "thread":
        pool = futures.ThreadPoolExecutor(4)
    else:
        pool = futures.ProcessPoolExecutor(2, multiprocessing.get_context(kind))
    with pool, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*multi-threaded, use of fork")  # the test runner's own
        assert list(pool.map(all_intervals, toys)) == serial


@pytest.mark.parametrize("method", METHODS)
def test_threads_may_share_a_result(pair, method):
    result, masses = wm.fit(pair, method), np.geomspace(15, 60, 100)
    with futures.ThreadPoolExecutor(4) as pool:
        assert list(pool.map(result.p_value, masses)) == [result.p_value(mass) for mass in masses]

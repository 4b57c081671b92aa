import pickle

import awkward
import numpy as np
import pandas as pd
import pytest

import wimpmass as wm

WINDOW = {"q_min": 1, "q_max": 50}


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        iter,
        pd.Series,
        awkward.Array,
        lambda x: np.float32(x),
        lambda x: np.array(x)[:, None],
    ],
)
def test_any_array_like_is_taken(convert):
    experiment = wm.Experiment("Ge", convert([60.0, 2.5, 1.0, 0.5]), **WINDOW)
    assert experiment.events.tolist() == [1.0, 2.5]
    assert (experiment.events_below, experiment.events_above) == (1, 1)


def test_it_is_immutable_and_leaves_the_callers_array_alone():
    energies = np.array([9.0, 3.0])
    experiment = pickle.loads(pickle.dumps(wm.Experiment("Ge", energies, **WINDOW)))
    assert energies.tolist() == [9, 3]
    assert energies.flags.writeable
    with pytest.raises(AttributeError, match="immutable"):
        experiment.q_max = 3
    with pytest.raises(ValueError, match="read-only"):
        experiment.events[0] = 1
    assert experiment.replace(q_max=5, target="Xe").name == "Xe"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energies": [1, np.nan]}, "index 1 is NaN"),
        ({"energies": [1, -2]}, "negative"),
        ({"energies": ["a"]}, "real numbers"),
        ({"energies": [[1, 2], [3, 4]]}, "one column"),
        ({"energies": np.ma.masked_greater([1, 9], 5)}, "masked"),
        ({"energies": "events.txt"}, "read_events"),
        ({"energies": np.broadcast_to(1.0, 10**9)}, "limit"),
        ({"q_min": 50}, "below q_max"),
        ({"q_min": -1}, "q_min"),
        ({"exposure": 0}, "exposure must be positive"),
        ({"exposure": True}, "number"),
        ({"form_factor": "helmm"}, "helm"),
        ({"efficiency": 80}, "at most 1"),
        ({"efficiency": [[0, 0.1], [5, 1.5], [9, 1]]}, "1.5 at 5 keV"),
        ({"efficiency": {"Si": 0.5}}, "each of Ge"),
        ({"resolution": -1}, "resolution"),
        ({"background": 5}, "Background"),
        ({"background": wm.Background(5), "q_max": np.inf}, "finite q_max"),
    ],
)
def test_bad_input_names_its_cause(changes, message):
    with pytest.raises(wm.InputError, match=message):
        wm.Experiment("Ge", **{"energies": [2.0], **WINDOW} | changes)


def test_a_traced_efficiency_is_sorted_and_clipped():
    rows = [[10, 100.5], [2, 50], [0, -0.1]]
    experiment = wm.Experiment("Ge", efficiency=rows, **WINDOW)
    np.testing.assert_allclose(experiment.acceptance([0, 2, 6, 40]), [0, 0.5, 0.75, 1])
    assert "percentages" in experiment.notes[0]
    assert "clipped" in experiment.notes[1]


@pytest.mark.parametrize(
    ("background", "ratio"),
    [
        (wm.Background(3), 1),
        (wm.Background(3, "exponential", scale=5), np.exp(2)),
        (wm.Background(3, lambda q: 1 / q), 2),
        (wm.Background(3, ([0, 100], [0, 1])), 0.5),
    ],
)
def test_a_background_is_normalised_in_the_window(background, ratio):
    energies = np.linspace(1, 50, 20_001)
    assert np.trapezoid(background.density(energies, 1, 50), energies) == pytest.approx(1, rel=1e-5)
    at_10, at_20, outside = background.density([10, 20, 51], 1, 50)
    assert (at_10 / at_20, outside) == pytest.approx((ratio, 0), rel=1e-5)

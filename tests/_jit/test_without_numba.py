"""With NUMBA_DISABLE_JIT=1, as for a debugger, every method gives what it gives compiled.

Run as a script, this file prints the results.
"""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import wimpmass as wm
from wimpmass.inference.toy_batch import SIGNIFICANCE
from wimpmass.methods.choice import METHODS
from wimpmass.methods.streams.tension import Tension, own_matrices
from wimpmass.model.streams import smoothed

PLAIN = [wm.Experiment(target, q_min=0, q_max=100) for target in ("Si28", "Ge76")]
MESSY = [
    wm.Experiment("Ar40", q_min=8, q_max=90, efficiency=([0, 30, 90], [0.3, 0.9, 0.8])),
    wm.Experiment("Ge73", q_min=3, q_max=np.inf),
    wm.Experiment("Xe131", q_min=5, q_max=45),
]
STUDY = {"toys": 2, "methods": ["moments", "conditional"], "matching": "hybrid"}


def fit(method, planned=PLAIN, events=8, **options):
    result = wm.fit(wm.simulate(planned, mass=50, expected_events=events), method, **options)
    return [result.mass, *result.interval(1), result.p_value(80)]


def study():
    plan = wm.StudyPlan(PLAIN, mass=50, expected_events=12, calibration="gaussian", **STUDY)
    return np.ravel([row.records[:, :SIGNIFICANCE] for row in wm.study(plan).rows]).tolist()


def p_value(events, **options):
    experiments = wm.simulate(PLAIN, mass=50, expected_events=events)
    return [wm.ConditionalCost(experiments, calibration="exact", **options)(80)]


def streams():
    """One mass's tension and its toys. A whole fit would take minutes."""
    fits = wm.StreamsCost(wm.simulate(PLAIN, mass=50, expected_events=8)).fits
    tension = Tension(fits, own_matrices(fits.streams), 20, 0)
    problem, fit = fits.problem(8.0, 0.0), fits.fit(8.0, 0.0)
    smooth = smoothed(problem.effects, problem.matrix, problem.counts, fit, 3.0)
    return [tension.value(8.0, 0.0), tension.p_value(8.0, 0.0), smooth.sum()]


CASES = {
    **{name: lambda name=name: fit(name) for name in METHODS if name not in ("streams", "auto")},
    "streams": streams,
    "moments, messy": lambda: fit("moments", MESSY, 30, matching="scan", n_max=3),
    "conditional, messy": lambda: fit("conditional", MESSY, calibration="gaussian"),
    "convolution": lambda: p_value(20),
    "convolution of shapes": lambda: p_value(20, shape_only=True),
    "study": study,
}


@pytest.fixture(scope="module")
def uncompiled():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-W", "error", __file__]
    return json.loads(subprocess.check_output(command, env=environment))


@pytest.mark.parametrize("case", CASES)
def test_the_same_results(case, uncompiled):
    compiled = CASES[case]()
    assert not np.isnan(compiled).any()
    assert uncompiled[case] == pytest.approx(compiled, rel=1e-6, abs=1e-6)


if __name__ == "__main__":
    print(json.dumps({name: case() for name, case in CASES.items()}))

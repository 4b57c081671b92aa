import os
import subprocess
import sys
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from common import paper_plan

import wimpmass as wm
from wimpmass.studies import processes
from wimpmass.studies.chunks import MassPoint

SCRIPT = """
import time
import numpy as np
import wimpmass as wm
from wimpmass.studies.chunks import MassPoint

print("started")
plateau = 0.8
detectors = [
    wm.Experiment(
        target, q_min=3, q_max=100, efficiency=lambda q: plateau * q / (q + 2), resolution=0.5,
        background=wm.Background(5, uncertainty=1), exposure_uncertainty=0.05,
    )
    for target in ("Si28", "Ge76")
]
plan = wm.StudyPlan(
    detectors, mass=[30, 80], expected_events=60, toys=3, methods=["likelihood", "moments"]
)
alone, run, own = wm.study(plan, workers=1), MassPoint.run, []

def held_back(*arguments):
    own.append(arguments)
    while work._waiting:
        time.sleep(0.01)
    return run(*arguments)

def noted(self, start=wm.studies.processes.SharedWork.run):
    global work
    work = self
    return start(self)

MassPoint.run, wm.studies.processes.SharedWork.run = held_back, noted
for one, other in zip(alone.rows, wm.study(plan, workers=2).rows):
    assert np.isfinite(one["mass"]).all()
    np.testing.assert_array_equal(one.records, other.records)
print(len(own), "of 6 here")
"""


def test_a_script_with_lambdas_and_no_guard_shares_its_toys(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    ran = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=600
    )
    assert ran.stdout == "started\n1 of 6 here\n", ran.stderr


def plan_with(efficiency):
    plan = paper_plan(toys=4, calibration="gaussian")
    settings = {"efficiency": efficiency, "exposure_uncertainty": 0.05}
    return plan.replace(experiments=[e.replace(**settings) for e in plan.experiments])


@pytest.mark.parametrize(
    ("taken", "seconds", "workers"),
    [(0, 0.2, []), (1, 0.2, []), (3, 2.0, []), (0, 2.0, [2]), (1, 2.0, [2]), (3, 9.0, [1])],
)
def test_workers_start_only_if_the_work_left_outlasts_their_start(
    taken, seconds, workers, monkeypatch
):
    work, started = processes.SharedWork(None, [], ["chunk"] * 4, cores=3), []
    for _ in range(taken):
        work._take()
    clock, ended = iter([0.0, seconds]), iter([False, True])  # one look, at a set time
    monkeypatch.setattr(processes, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    work._ended, work._start = SimpleNamespace(wait=lambda _: next(ended)), started.append
    work._start_if_worthwhile()
    assert started == workers


def unpicklable():
    lock = threading.Lock()
    return lambda q: 0.5 + lock.locked()


def different_elsewhere():
    here = os.getpid()
    return lambda q: 0.5 if os.getpid() == here else 0.4


def deadly_once_working():
    here = os.getpid()

    def efficiency(q):
        import traceback

        if os.getpid() != here and any(f.name == "run" for f in traceback.extract_stack()):
            os._exit(1)
        return 0.5

    return efficiency


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (unpicklable, "cannot be sent"),
        (different_elsewhere, "other values"),
        (deadly_once_working, "a worker died"),
    ],
)
def test_what_a_worker_cannot_do_is_done_here(make, reason, monkeypatch, caplog):
    plan, run = plan_with(make()), MassPoint.run
    alone = wm.study(plan, workers=1)

    def after_the_warning(*arguments):
        deadline = time.monotonic() + 60
        while not caplog.records and time.monotonic() < deadline:
            time.sleep(0.01)
        return run(*arguments)

    monkeypatch.setattr(MassPoint, "run", after_the_warning)
    shared = wm.study(plan, workers=2)
    assert reason in caplog.text
    np.testing.assert_array_equal(shared.rows[0].records, alone.rows[0].records)

"""How far each path that users wait for is from the work that its algorithm cannot avoid.

Run on an idle machine:  OMP_NUM_THREADS=1 python benchmarks/floors.py [PART ...]

Each row has CPU seconds for the path and for its floor, and their ratio. Each part says what it
takes for the floor.
"""

import contextlib
import math
import subprocess
import sys
from unittest import mock

import numpy as np
import speed
from common import run_parts
from numba.core.dispatcher import Dispatcher
from speed import least_time
from streams_setups import hint_beside_null

import wimpmass as wm
from wimpmass.inference.toy_batch import FELL_BACK
from wimpmass.methods.score.kernels.projection import NUISANCE_MOVES
from wimpmass.methods.score.kernels.speeds import SPEEDS
from wimpmass.methods.streams.kernels import toy_tensions
from wimpmass.methods.streams.method import StreamsBatch
from wimpmass.model.sample import BINS


def row(path, seconds, floor):
    return {"path": path, "seconds": seconds, "floor": floor, "ratio": seconds / floor}


def kernel_calls(task):
    """Each kernel that the task calls from Python, with its arguments."""
    calls = []

    def recording(kernel):
        return lambda *arguments: (calls.append((kernel, arguments)), kernel(*arguments))[1]

    task()  # compiles, which needs the kernels themselves
    with contextlib.ExitStack() as patches:
        for module in [one for name, one in sys.modules.items() if name.startswith("wimpmass")]:
            for name, value in list(vars(module).items()):
                if isinstance(value, Dispatcher):
                    patches.enter_context(mock.patch.object(module, name, recording(value)))
        task()
    return calls


def replayed(calls):
    return least_time(lambda: [kernel(*arguments) for kernel, arguments in calls])


def fits():
    """The fit's calls of kernels, replayed with no Python between them."""
    for path in (
        "fit and region, fixed-halo, uncertain",
        "call, FixedHaloCost, two bins",
        "fit, conditional, 5 beside 5,000",
        "fit, default, 2 x 50",
        "fit, score, free splitting",
    ):
        with mock.patch.object(speed, "whole", lambda task: replayed(kernel_calls(task))):
            floor = speed.PATHS[path]()
        yield row(path, speed.PATHS[path](), floor)


def score_arithmetic(plan):
    """The multiply-adds of one toy's scan, at the rate of a large product of matrices."""
    cost = wm.ScoreCost(wm.simulate(plan))
    nodes, bins = len(cost.data.sample.owners), len(cost.data.sample.counts)
    # Onto two knots and along two slopes; one pass of the pilot; the covariance, and its factor.
    each = 4 * nodes * BINS + 4 * SPEEDS * bins + NUISANCE_MOVES * bins**2 / 2 + bins**3 / 6
    large = np.ones((1000, 1000))
    return len(cost.profiles.mass.profile.grid) * each * least_time(lambda: large @ large) / 1000**3


def toys():
    """For the score its arithmetic, for the default a study whose fallbacks cost nothing, and for
    few events the drawing of the calibration toys."""
    plan, count = speed.programme(), 200
    yield row(
        "toy, score, programme", speed.PATHS["toy, score, programme"](), score_arithmetic(plan)
    )
    with mock.patch.object(StreamsBatch, "record"):
        floor = speed.toys(plan, count)
    fell_back = wm.study(plan, toys=count, progress=False).rows[0].records[:, FELL_BACK].mean()
    yield row("toy, default, programme", speed.toys(plan, count), floor) | {"fell_back": fell_back}
    plan, count = hint_beside_null().replace(seed=1), 100
    calls = kernel_calls(lambda: wm.study(plan, toys=count, workers=1, progress=False))
    drawn = [(a[:5], len(toy_tensions(*a))) for kernel, a in calls if kernel is toy_tensions]
    floor = replayed([(toy_tensions, (*given, toys, math.inf, toys)) for given, toys in drawn])
    found = row("toy, default, few events", speed.toys(plan, count), floor / count)
    yield found | {"calibration_toys": sum(toys for _, toys in drawn) / count}


_ONE_KERNEL = """
import time, numba
start = time.process_time()
numba.njit(lambda x: x + 1)(1)
print(time.process_time() - start)
"""


def compiling():
    """The same command with a full cache, and numba's setting up for a first, trivial kernel."""
    setting_up = float(subprocess.check_output([sys.executable, "-c", _ONE_KERNEL]))
    for name, files in {"programme": speed.SIMULATE, "real example": speed.REAL}.items():
        path = f"command, first fit, {name}"
        warm = speed.command(*speed.FIT, warm_up=speed.FIT, files=files)
        yield row(path, speed.PATHS[path](), warm + setting_up)


if __name__ == "__main__":
    run_parts("floors", fits, toys, compiling)

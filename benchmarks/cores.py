"""A study on two cores against one, for every method, and what small studies pay for the choice.

Run on an idle machine:  python benchmarks/cores.py [SECONDS]

Each study is sized to take about SECONDS (15) on one core. Starting the workers is in the time.
"""

import sys
import time

from common import best_time, keep, paper_plan

import wimpmass as wm
from wimpmass.methods.choice import METHODS
from wimpmass.studies.chunks import MassPoint

SECONDS, SMALL_SECONDS = 15, 0.3
DETECTORS = {
    "clean": {},
    "real": {
        "efficiency": lambda q: 0.9 * q / (q + 2),
        "resolution": 0.5,
        "background": wm.Background(10, uncertainty=2),
        "exposure_uncertainty": 0.05,
    },
}


def run(plan, toys, workers):
    start = time.perf_counter()
    wm.study(plan, toys=toys, workers=workers, progress=False)
    return time.perf_counter() - start


def measure(plan, seconds):
    run(plan, 20, 1)  # compiles, also what few toys reach
    toys = 2
    while (taken := run(plan, toys, 1)) < seconds / 8:
        toys *= 2
    each = max(taken - run(plan, 1, 1), taken / 2) / toys  # without the preparation
    large, small = (max(2, round(span / each)) for span in (seconds, SMALL_SECONDS))
    run(plan, large // 4, 2)  # a worker may have kernels of its own to compile
    one, two = (run(plan, large, workers) for workers in (1, 2))
    small_one, small_two = (best_time(lambda n=n: run(plan, small, n), 2) for n in (1, 2))
    return {
        "compiled": MassPoint(plan, plan.masses[0]).is_compiled,
        "toys": large,
        "seconds_on_one": one,
        "gain": one / two,
        "small_study_gain": small_one / small_two,
    }


def main(seconds):
    figures = {}
    for method in METHODS:
        for kind, settings in DETECTORS.items():
            plan = paper_plan(events=100, q_min=3, methods=method)
            plan = plan.replace(experiments=[e.replace(**settings) for e in plan.experiments])
            found = figures[f"{method}, {kind}"] = measure(plan, seconds)
            print(
                f"{method:12} {kind:6} {'threads' if found['compiled'] else 'processes':10}"
                f"{found['toys']:8} toys in {found['seconds_on_one']:5.1f} s; two cores give "
                f"{found['gain']:.2f} times one, and {found['small_study_gain']:.2f} if small",
                flush=True,
            )
    if seconds >= SECONDS:
        keep("cores", **figures)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else SECONDS)

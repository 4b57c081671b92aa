"""The paths that users wait for, against the same at another commit, in one run and on one core.

python benchmarks/speed.py COMMIT [WORD ...]    only the paths whose names hold a word

Times are CPU seconds. The paths use the public interface alone, and each runs in a new process.
The figures are kept in benchmarks/results/speed.json, by COMMIT and path. A path that fails at
COMMIT is timed alone.
"""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

from commits import provenance, run_at, source_at
from common import toys_of
from iminuit.util import describe

import wimpmass as wm

WIMP = {"mass": 50, "seed": 1}
PAPER = WIMP | {"halo": "shifted-maxwellian"}
UNCERTAIN = {"exposure_uncertainty": 0.05, "energy_scale_uncertainty": 0.03}
TWO_STREAMS = [{"name": "stream", "speed": v, "v0": 5, "fraction": 0.5} for v in (300, 500)]
ROUNDS = 2  # a shared machine's speed drifts, so the two commits take turns
RESULTS = Path(__file__).parent / "results" / "speed.json"


def clean(targets=("Si28", "Ge76"), q_min=0):
    return [wm.Experiment(t, q_min=q_min, q_max=100, form_factor="woods-saxon") for t in targets]


def three_targets(events, **wimp):
    windows = {"Xe131": (7, 45, 770), "Ar40": (30, 100, 900), "Ge73": (8, 100, 90)}
    planned = [wm.Experiment(t, q_min=a, q_max=b, exposure=e) for t, (a, b, e) in windows.items()]
    rate = sum(
        e.exposure * wm.total_rate(e.target, mass=50, q_min=e.q_min, q_max=e.q_max, **wimp)
        for e in planned
    )
    return wm.simulate(planned, cross_section=1e-45 * events / rate, **WIMP, **wimp)


def programme(**changes):
    plan = wm.load_study(Path(__file__).parent / "programme.toml")
    return plan.replace(experiments=[e.replace(**changes) for e in plan.experiments])


def least_time(function, seconds=2.0):
    """The shortest of as many runs as fit into about this time."""
    times = []
    while sum(times) < seconds:
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def toys(plan, count):
    """Seconds a toy, of a whole study with its preparation."""
    wm.study(plan, toys=count, workers=1, progress=False)  # also compiles what few toys reach
    return least_time(lambda: wm.study(plan, toys=count, workers=1, progress=False)) / count


def paper_toys(count, **options):
    return toys(wm.StudyPlan(clean(), expected_events=50, **PAPER, **options), count)


def fit(data, method="auto", **options):
    return whole(lambda: wm.fit(data, method, **options).interval(2))


def whole(task):
    task()  # compiles
    return least_time(task)


def region(data):
    return whole(lambda: wm.fit(data, "fixed-halo").cross_section.region(1))


def cost_call():
    bins = wm.Bins([5, 20, 50], [30, 10])
    xenon = wm.Experiment("Xe", bins, exposure=7e6, background=wm.Background(5, uncertainty=1))
    cost, masses = wm.FixedHaloCost([xenon]), range(30, 130)
    others = [1.0] * (len(describe(cost)) - 1)
    return whole(lambda: [cost(mass, *others) for mass in masses]) / len(masses)


def free_splitting():
    from interactions import FREE, INTERACTIONS, plan

    data = wm.simulate(plan(INTERACTIONS["+40 keV"]))
    return whole(lambda: wm.fit_score(data, interaction=FREE))


def few_beside_many(**options):
    data = wm.simulate(clean(), expected_events=[5, 5000], **PAPER)
    return whole(lambda: wm.fit(data, "conditional", **options).interval(2))


def few_events(*, in_a_loop):
    """Seconds a toy with both intervals, in a study or in a loop over `wm.fit`."""
    from streams_setups import hint_beside_null

    plan = hint_beside_null().replace(seed=1)
    if not in_a_loop:
        return toys(plan, 100)
    data = list(toys_of(plan, 100))  # the study's own, whose costs differ severalfold
    wm.fit(data[0])
    results = (wm.fit(one) for one in data)
    return least_time(lambda: [(r.interval(1), r.interval(2)) for r in results], 1e-9) / len(data)


def reconstruction(data):
    return whole(lambda: wm.reconstruct(data, mass=50))


def megabytes(data):
    fit([e.replace(energies=e.energies[:100]) for e in data])
    tracemalloc.start()
    wm.fit([experiment.replace() for experiment in data]).interval(2)
    return tracemalloc.get_traced_memory()[1] / 1e6


def command(*arguments, warm_up=None, files=("example", ".")):
    """The command beside the files that another wrote. Without a warm-up its cache is empty."""

    def run(words, **environment):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        line = [sys.executable, "-m", "wimpmass", *words]
        subprocess.run(
            line, cwd=folder, env=os.environ | environment, check=True, capture_output=True
        )
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    with tempfile.TemporaryDirectory() as folder:
        run(files, PYTHONPATH=str(source_at(None)))  # an older commit may lack the example
        if warm_up is None:
            return min(run(arguments, NUMBA_CACHE_DIR=f"{folder}/cache{n}") for n in range(2))
        run(warm_up)
        return min(run(arguments) for _ in range(5 if warm_up == arguments else 1))


def sample(events, *targets, **settings):
    return wm.simulate(clean(*targets, **settings), expected_events=events, **PAPER)


FIT = ("fit", "analysis.toml")
SIMULATE = ("simulate", str(Path(__file__).parent.resolve() / "programme.toml"), "--out", ".")
REAL = ("example", ".", "--real")
FOUR = ("Si28", "Ar40", "Ge76", "Xe131")
PATHS = {
    "toy, conditional, exact": lambda: paper_toys(2000),
    "toy, conditional, gaussian": lambda: paper_toys(50_000, calibration="gaussian"),
    **{
        f"toy, moments, {mode}": lambda m=mode, n=count: paper_toys(
            n, methods="moments", matching=m
        )
        for mode, count in {"consistent": 3000, "none": 50_000, "scan": 5000}.items()
    },
    "toy, default, programme": lambda: toys(programme(), 200),
    "toy, score, programme": lambda: toys(programme().replace(methods="score"), 200),
    "toy, default, few events": lambda: few_events(in_a_loop=False),
    "fit, default, few events": lambda: few_events(in_a_loop=True),
    "fit, score, free splitting": free_splitting,
    "fit, conditional, 5 beside 5,000": few_beside_many,
    "fit, exact shapes, 5 beside 5,000": lambda: few_beside_many(shape_only=True),
    "fit and region, fixed-halo, uncertain": lambda: region(wm.simulate(programme(**UNCERTAIN))),
    "call, FixedHaloCost, two bins": cost_call,
    "fit, score, uncertain programme": lambda: fit(wm.simulate(programme(**UNCERTAIN)), "score"),
    "fit, default, 2 x 50": lambda: fit(sample(50)),
    "fit, default, 2 x 1e6": lambda: fit(sample(1e6)),
    "megabytes, default, 1e7": lambda: megabytes(sample(5e6)),
    "fit, moments, 2 x 1e6": lambda: fit(sample(1e6), "moments"),
    "fit, exact shapes, four detectors": lambda: fit(sample(50, FOUR), shape_only=True),
    "fit, default, uncertain programme": lambda: fit(wm.simulate(programme(**UNCERTAIN))),
    "fit, likelihood, uncertain programme": lambda: fit(
        wm.simulate(programme(**UNCERTAIN)), "likelihood"
    ),
    "fit, likelihood, 320": lambda: fit(three_targets(320), "likelihood"),
    "fit, likelihood, 32,000": lambda: fit(three_targets(32_000), "likelihood"),
    "fit, likelihood, 320,000": lambda: fit(three_targets(320_000), "likelihood"),
    "fit, likelihood, 40,000 from two streams": lambda: fit(
        wm.simulate(clean(q_min=3), expected_events=20_000, halo=TWO_STREAMS, **WIMP), "likelihood"
    ),
    "reconstruction": lambda: reconstruction(sample(500)),
    "spectrum": lambda: least_time(lambda: wm.recoil_spectrum("Ge", range(1, 200), mass=50), 0.5),
    "command, first fit": lambda: command(*FIT),
    "command, first fit, programme": lambda: command(*FIT, files=SIMULATE),
    "command, first fit, real example": lambda: command(*FIT, files=REAL),
    "command, warm fit": lambda: command(*FIT, warm_up=FIT),
    "command, paper": lambda: command(
        "paper", "paper", "--workers", "1", warm_up=("paper", "small", "--toys", "20")
    ),
}


def in_turns(commit, name):
    """The least time at the commit, or None if it fails there, and the least time now."""
    before, now = [], []
    for _ in range(1 if name.startswith("command") else ROUNDS):  # a command repeats itself
        with contextlib.suppress(subprocess.CalledProcessError):
            before.append(run_at(commit, __file__, "--print", name))
        now.append(run_at(None, __file__, "--print", name))
    return min(before, default=None), min(now)


def compare(commit, words):
    for name in PATHS:
        if words and not any(word in name for word in words):
            continue
        before, now = in_turns(commit, name)
        gain = before and before / now
        against = f"{before:10.3g} before, {gain:6.2f} times" if before else f"fails at {commit}"
        print(f"{name:45} {now:10.3g} now, {against}", flush=True)
        row = {"before": before, "now": now, "gain": gain} | provenance()
        kept = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
        kept.setdefault(commit, {})[name] = row
        RESULTS.write_text(json.dumps(kept, indent=1) + "\n")


if __name__ == "__main__":
    first, *words = sys.argv[1:]
    if first == "--print":
        print(json.dumps(PATHS[words[0]]()))
    else:
        compare(first, words)

"""Do the shortcuts of the scans change any result? The same data sets, fitted at two commits.

python benchmarks/screening.py COMMIT [WORD ...]    only the cases whose names hold a word

A data set differs if its mass, or any end of any stretch accepted at 1σ or 2σ, moves by over 0.1%.
"""

import json
import pickle
import sys
import tempfile

import numpy as np
from commits import run_at

import wimpmass as wm

PAIR, TRIO = ("Si28", "Ge76"), ("Si28", "Ge76", "Xe131")
STREAM = {"name": "stream", "speed": 400, "v0": 5}
MOMENTS, SHAPES = {"method": "moments"}, {"shape_only": True}


def case(toys, events, mass=50, targets=PAIR, q_min=0, halo="shm", rounding=0, skew=1, **options):
    """`skew` misstates the first exposure, and `rounding` is the energies' step in keV."""
    planned = [wm.Experiment(target, q_min=q_min, q_max=100) for target in targets]
    for seed in range(toys):
        data = wm.simulate(planned, expected_events=events, mass=mass, halo=halo, seed=seed)
        energies = [
            np.ceil(e.energies / rounding) * rounding if rounding else e.energies for e in data
        ]
        exposures = [skew * data[0].exposure, *(e.exposure for e in data[1:])]
        yield list(zip(targets, energies, exposures, strict=True)), q_min, options


CASES = {
    "exact, 2 x 3": lambda: case(500, 3),
    "exact, 2 x 8": lambda: case(500, 8),
    "exact, 2 x 20, threshold": lambda: case(300, 20, 20, q_min=5),
    "exact, 2 x 50": lambda: case(500, 50),
    "exact, 2 x 50, 1 TeV": lambda: case(300, 50, 1000, q_min=3),
    "exact, 2 x 30, stream": lambda: case(200, 30, halo=STREAM),
    "exact, 2 x 40, rounded to 10 keV": lambda: case(100, 40, rounding=10),
    "exact, 2 x 50, wrong exposure": lambda: case(100, 50, skew=10),
    "exact, 3 x 20": lambda: case(200, 20, targets=TRIO, q_min=3),
    "exact, 2 x 500": lambda: case(200, 500, 200),
    "exact, 2 x 100,000": lambda: case(5, 1e5, q_min=3),
    "exact shapes, 2 x 20": lambda: case(100, 20, **SHAPES),
    "exact shapes, 4 x 50": lambda: case(3, 50, targets=("Ar40", *TRIO), **SHAPES),
    "consistent, 2 x 10": lambda: case(200, 10, **MOMENTS),
    "consistent, 2 x 50": lambda: case(300, 50, 200, **MOMENTS),
    "consistent, 3 x 200, threshold": lambda: case(100, 200, targets=TRIO, q_min=3, **MOMENTS),
    "scan, 2 x 50": lambda: case(200, 50, matching="scan", **MOMENTS),
}


def masses_found(detectors, q_min, options):
    data = [wm.Experiment(t, e, exposure=x, q_min=q_min, q_max=100) for t, e, x in detectors]
    try:
        result = wm.fit(data, **options)
    except wm.InputError:
        return []
    return [result.mass, *np.ravel(result.accepted(1)), *np.ravel(result.accepted(2))]


def compare(commit, words):
    cases = {n: list(make()) for n, make in CASES.items() if any(w in n for w in words or [""])}
    with tempfile.NamedTemporaryFile() as file:
        pickle.dump(cases, file)
        file.flush()
        before, now = (run_at(at, __file__, "--print", file.name) for at in (commit, None))
    for name in cases:
        differing = [
            seed
            for seed, (old, new) in enumerate(zip(before[name], now[name], strict=True))
            if len(old) != len(new) or not np.allclose(old, new, rtol=1e-3)
        ]
        refused = before[name].count([])
        print(
            f"{name:36} {len(differing)} of {len(now[name])} differ, {refused} refused", differing
        )


if __name__ == "__main__":
    first, *words = sys.argv[1:]
    if first == "--print":
        with open(words[0], "rb") as stored:
            cases = pickle.load(stored)
        print(json.dumps({name: [masses_found(*one) for one in cases[name]] for name in cases}))
    else:
        compare(first, words)

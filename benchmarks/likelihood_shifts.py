"""How far the likelihood's masses and interval ends lie from another commit's, on the same data.

python benchmarks/likelihood_shifts.py COMMIT [WORD ...]    only the cases whose names hold a word
"""

import json
import sys
import time

import numpy as np
from commits import run_at
from speed import TWO_STREAMS, UNCERTAIN, clean, programme, three_targets

import wimpmass as wm


def pairs(targets=("Si28", "Ge76"), events=200, count=12, halo="shm", **settings):
    planned = [e.replace(**settings) for e in clean(targets, q_min=3)]
    wimp = {"mass": 50, "expected_events": events, "halo": halo}
    return [wm.simulate(planned, **wimp, seed=seed) for seed in range(count)]


def declared(data_sets, **uncertainties):
    """Uncertainties come after the draw, which then is the same at any commit."""
    return [[e.replace(**uncertainties) for e in data] for data in data_sets]


def programmes(count):
    return [wm.simulate(programme().replace(seed=seed)) for seed in range(count)]


FREE = {"resolution": 1, "background": wm.Background(40, uncertainty="free")}
THREE = ("Si28", "Ge76", "Xe131")
CASES = {
    "clean": (pairs, {}),
    "free backgrounds": (lambda: pairs(**FREE), {}),
    "compound": (lambda: pairs(("Xe", "CaWO4"), 1000), {}),
    "shapes": (lambda: pairs(THREE, count=4), {"shape_only": True}),
    "free ratio": (lambda: pairs(THREE, count=2), {"fn_fp": "free"}),
    "toys": (lambda: pairs(count=1), {"calibration": "toys", "calibration_toys": 100}),
    "programme": (lambda: programmes(8), {}),
    "uncertain programme": (lambda: declared(programmes(2), **UNCERTAIN), {}),
    "uncertain and sharp": (lambda: declared(pairs(count=2), **UNCERTAIN), {}),
    "20,000 with backgrounds": (lambda: pairs(events=10_000, count=3, **FREE), {}),
    "two streams": (lambda: pairs(events=20_000, count=2, halo=TWO_STREAMS), {}),
    "320,000": (lambda: [three_targets(320_000)], {}),
}


def fits(make_data, options):
    data_sets, start = make_data(), time.process_time()
    results = [wm.fit(data, "likelihood", **options) for data in data_sets]
    ends = [[r.mass, *r.interval(1), *r.interval(2)] for r in results]
    return {"masses": np.clip(ends, 0.1, 1e5).tolist(), "seconds": time.process_time() - start}


if __name__ == "__main__":
    first, *words = sys.argv[1:]
    chosen = [name for name in CASES if not words or any(word in name for word in words)]
    if first == "--print":
        wm.fit(
            declared(pairs(count=1, resolution=1), energy_scale_uncertainty=0.01)[0], "likelihood"
        )
        print(json.dumps({name: fits(*CASES[name]) for name in chosen}))
        sys.exit()
    before, now = (run_at(at, __file__, "--print", *words) for at in (first, None))
    for name in chosen:
        shifts = np.abs(np.divide(now[name]["masses"], before[name]["masses"]) - 1)
        print(
            f"{name:25} {len(shifts):3} fits: masses within {shifts[:, 0].max():.1e}, ends within "
            f"{shifts[:, 1:].max():.1e}; {before[name]['seconds'] / now[name]['seconds']:5.1f} "
            "times as fast"
        )

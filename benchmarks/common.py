"""What the benchmarks share: the standard detectors, timing, and keeping the figures."""

import math
import sys
import time
from pathlib import Path

from commits import provenance

import wimpmass as wm
from wimpmass._util.atomic import write_atomically
from wimpmass._util.jsonable import document, to_json
from wimpmass.studies.simulation import Scenario

PAPER_HALO = "shifted-maxwellian"
NOMINAL = {sigma: math.erf(sigma / math.sqrt(2)) for sigma in (1, 2)}


def silicon_and_germanium(q_min=0.0, q_max=100.0):
    return [
        wm.Experiment(target, q_min=q_min, q_max=q_max, form_factor="woods-saxon")
        for target in ("Si28", "Ge76")
    ]


def paper_plan(mass=50, events=50, q_min=0.0, **settings):
    """The paper's set-up: Si-28 and Ge-76 up to 100 keV, with counts before cuts."""
    detectors = silicon_and_germanium(q_min)
    defaults = {"halo": PAPER_HALO, "seed": 1}
    return wm.StudyPlan(detectors, mass=mass, expected_events=events, **defaults | settings)


def toys_of(plan, count):
    """What `wm.simulate` gives for toys 0, 1, …, without building the spectra each time."""
    scenario = Scenario(plan, plan.masses[0])
    source = scenario.source()
    for toy in range(count):
        yield scenario.toy(source, toy)


def best_time(function, repeats=5):
    """The shortest of several runs in seconds, after one that warms the caches."""
    function()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def keep(name, **figures):
    """Write a benchmark's figures to benchmarks/results, with the commit and the machine."""
    path = Path(__file__).parent / "results" / f"{name}.json"
    write_atomically(path, to_json(document(**provenance(), **figures)))


def run_parts(prefix, *parts):
    """Run the parts that the command line names, or else all. Print and keep the rows of each."""
    by_name = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - by_name.keys():
        sys.exit(f"There is no part {unknown.pop()}. Choose from: {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        rows = []
        for row in by_name[name]():
            print(to_line(row), flush=True)
            rows.append(row)
        if rows:
            keep(f"{prefix}_{name}", rows=rows)


def to_line(row):
    return ", ".join(f"{k} {v:.4g}" if isinstance(v, float) else f"{k} {v}" for k, v in row.items())

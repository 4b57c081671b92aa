"""The programme example, as a user runs it: its time and its coverage, and its forecast's worth.

    python benchmarks/programme_example.py [TOYS]

The commands run twice, and the second run is timed, so that no compilation is. The coverage is of
the example's own 1,000 toys, and then of TOYS (4,000) others.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import keep

import wimpmass as wm

MOST_SECONDS, LEAST_COVERAGE = 60, {1: 0.65, 2: 0.94}
COMMANDS = [
    "example . --programme",
    "forecast study.toml --precision 0.1 --plot forecast.png --json",
    "study study.toml --workers 2 --plot study.png --json",
]


def run(command, folder):
    """The command's standard output, and its seconds on the clock and on the processors."""
    wall, cpu = time.perf_counter(), sum(os.times()[2:4])
    arguments = [sys.executable, "-m", "wimpmass", *command.split()]
    output = subprocess.run(arguments, cwd=folder, check=True, capture_output=True).stdout
    return output, {"wall": time.perf_counter() - wall, "cpu": sum(os.times()[2:4]) - cpu}


def verdict(met):
    return "met" if met else "MISSED"


def report(rows, forecast):
    for row, expected in zip(rows, forecast, strict=True):
        met = all(row[f"coverage_{s}sigma"] >= least for s, least in LEAST_COVERAGE.items())
        print(
            f"{row['true_mass']:5g} GeV, {row['toys']} toys, {row['failed']} failed: covers "
            f"{row['coverage_1sigma']:.1%} and {row['coverage_2sigma']:.1%} ({verdict(met)})"
        )
        for key in ("lower", "upper", "significance"):
            toys, asimov = (x or float("inf") for x in (row[f"median_{key}"], expected[key]))
            print(f"      {key}: median {toys:.4g}, forecast {asimov:.4g}")


def discovery(plan, row):
    """The median significance of toys, at the exposure for which the forecast gives 3σ."""
    factor = row["discovery_factor"]
    detectors = [e.replace(exposure=factor * e.exposure) for e in plan.experiments]
    toys = wm.study(plan, experiments=detectors, mass=row["true_mass"], toys=2000)
    median = toys.rows[0].summary["median_significance"]
    events = factor * sum(row["signal_events"])
    print(f"{row['true_mass']:5g} GeV, 3σ forecast, {events:.1f} signal events: {median:.2f}σ")
    return {"true_mass": row["true_mass"], "signal_events": events, "median_significance": median}


def main(toys=4000):
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(2):
            outputs, times = zip(*(run(command, folder) for command in COMMANDS), strict=True)
        plan = wm.load_study(Path(folder) / "study.toml")
    seconds = dict(zip(COMMANDS, times, strict=True))
    for command, one in seconds.items():
        print(f"{one['wall']:5.1f} s, {one['cpu']:5.1f} s of CPU: wimpmass {command}")
    total = sum(one["wall"] for one in times)
    print(f"{total:5.1f} s in all ({verdict(total < MOST_SECONDS)})")
    forecast, study = (json.loads(output)["rows"] for output in outputs[1:])
    report(study, forecast)
    longer = wm.study(plan, toys=toys, seed=plan.seed + 1).to_dict()["rows"]
    report(longer, forecast)
    discoveries = [discovery(plan, row) for row in forecast]
    figures = {"forecast": forecast, "study": study, "longer": longer, "discoveries": discoveries}
    keep("programme_example", seconds=seconds, **figures)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

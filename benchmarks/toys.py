"""Toys a second against the NumPy twin, on one and two cores, and the memory of 10⁶ toys.

Run on an idle machine:  OMP_NUM_THREADS=1 python benchmarks/toys.py
"""

import resource
import subprocess
import sys
from pathlib import Path

import numpy as np
import twin
from common import best_time, keep, paper_plan

import wimpmass as wm
from wimpmass.methods.moments import equations
from wimpmass.studies.simulation import Scenario

FITS = {
    "conditional (gaussian)": ({"calibration": "gaussian"}, 100_000),
    "conditional (exact)": ({}, 4000),
    **{
        f"moments ({mode})": ({"methods": "moments", "matching": mode}, toys)
        for mode, toys in {
            "none": 100_000,
            "known": 100_000,
            "iterate": 40_000,
            "scan": 10_000,
            "hybrid": 40_000,
            "consistent": 4000,
        }.items()
    },
}
TWIN_TOYS = 300


def twin_loop(chi2_of):
    """Seconds a toy: draw with NumPy, then MIGRAD, and MINOS at 1σ and 2σ."""
    scenario = Scenario(paper_plan(), 50)
    tables = [(q, np.cumsum(rate * np.gradient(q))) for q, rate in scenario.spectra()]

    def loop():
        generator = np.random.default_rng(1)
        for _ in range(TWIN_TOYS):
            detectors = []
            for detector, (q, cumulative) in zip(scenario.detectors, tables, strict=True):
                draws = generator.uniform(
                    cumulative[0], cumulative[-1], generator.poisson(cumulative[-1])
                )
                detectors.append(detector.replace(energies=np.interp(draws, cumulative, q)))
            twin.minuit_fit(chi2_of(detectors))

    return best_time(loop, 2) / TWIN_TOYS


def rates():
    twins = {
        "conditional (gaussian)": twin_loop(twin.conditional_chi2),
        "moments (known)": twin_loop(
            lambda detectors: equations.chi2_of_mass(equations.matched(detectors, 50))
        ),
    }
    rows = []
    for name, (options, toys) in FITS.items():
        plan = paper_plan(toys=toys, **options)
        one, two = (best_time(lambda p=plan, n=n: wm.study(p, workers=n), 3) for n in (1, 2))
        row = {"fit": name, "toys_per_second": toys / one, "two_cores_over_one": one / two}
        if name in twins:
            row |= {"twin_ms": 1e3 * twins[name], "times_twin": twins[name] * toys / one}
        rows.append(row)
        print(row, flush=True)
    return rows


def million_toys_megabytes():
    """The peak resident memory of a whole process that runs and summarises 10⁶ toys."""
    study = "wm.study(paper_plan(toys=10**6, calibration='gaussian')).to_dict()"
    code = f"import wimpmass as wm; from common import paper_plan; {study}"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=Path(__file__).parent)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024


if __name__ == "__main__":
    figures = {"rates": rates(), "million_toys_megabytes": million_toys_megabytes()}
    print(figures["million_toys_megabytes"], "MB for a million toys")
    keep("toys", **figures)

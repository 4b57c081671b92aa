"""How often the exact conditional p-value accepts the true mass, over halos, masses and sizes.

python benchmarks/coverage_grid.py
"""

import itertools

import numpy as np
from common import NOMINAL, PAPER_HALO, keep, silicon_and_germanium, toys_of
from likelihood_setups import CROSS_SECTION, three_targets

import wimpmass as wm

TOYS = 4000
HALOS = {
    "standard": "shm",
    "late infall": {"name": PAPER_HALO, "late_infall": 0.25},
    "dark disk": "dark-disk",
    "stream": "stream",
}


def cell(plan, **labels):
    """No toy is dropped: one with no event in the overlap has p = 1, and covers."""
    mass, chi2, shared = plan.masses[0], [], []
    for experiments in toys_of(plan, TOYS):
        cost = wm.ConditionalCost(experiments, calibration="exact")
        chi2.append(cost(mass))
        if len(shared) < 200:
            shared.append(cost.shared_events(mass, cost.nuisance_starts))
    coverage = {f"coverage_{s}sigma": np.mean(np.array(chi2) <= s**2) for s in (1, 2)}
    row = labels | {"events_in_overlap": np.mean(shared), **coverage}
    print(row, flush=True)
    return row


def summarise(rows):
    summary = {}
    for sigma, nominal in NOMINAL.items():
        error = np.sqrt(nominal * (1 - nominal) / TOYS)
        found = np.array([row[f"coverage_{sigma}sigma"] for row in rows])
        full = found[[row["events_in_overlap"] >= 50 for row in rows]]
        summary[f"{sigma}sigma"] = {
            "cells": len(found),
            "lowest": found.min(),
            "lowest_in_errors": (found.min() - nominal) / error,
            "highest": found.max(),
            "cells_with_50_in_overlap": len(full),
            "their_range": [full.min(), full.max()],
            "their_mean": full.mean(),
            "their_spread_in_errors": full.std() / error,
        }
    return summary


if __name__ == "__main__":
    grid = itertools.product((10, 20, 50, 200, 1000), HALOS, (10, 50, 500), (0, 5))
    rows = []
    for seed, (mass, halo, events, q_min) in enumerate(grid):
        detectors = silicon_and_germanium(q_min)
        plan = wm.StudyPlan(
            detectors, mass=mass, halo=HALOS[halo], expected_events=events, seed=seed
        )
        rows.append(cell(plan, mass=mass, halo=halo, events=events, q_min=q_min))
    plan = wm.StudyPlan(three_targets(), mass=50, cross_section=CROSS_SECTION, seed=len(rows))
    rows.append(cell(plan, mass=50, halo="standard", events="three targets"))
    print(summary := summarise(rows))
    keep("coverage_grid", toys=TOYS, summary=summary, cells=rows)

"""Bias and pulls of the reconstructed speed distribution, its moments and the cross section.

python benchmarks/reconstruction.py [ideal|halos|real] [TOYS]
"""

import collections
import sys

import numpy as np
from common import keep, silicon_and_germanium, toys_of

import wimpmass as wm
from wimpmass._util.tables import Table

MASS, CROSS_SECTION, SEED = 50.0, 1e-45, 1


def real_detectors():
    shared = {"q_min": 3, "q_max": 100, "resolution": 1.0}
    efficiency = ([3, 10, 100], [0.3, 0.9, 0.9])
    return [
        wm.Experiment("Si28", background=wm.Background(400, uncertainty=40), **shared),
        wm.Experiment("Ge76", background=wm.Background(400), efficiency=efficiency, **shared),
    ]


# Detectors, recoils in each before cuts, the halo, and whether the mass is fitted.
GROUPS = {
    "ideal": {
        "no threshold, mass known": (silicon_and_germanium(0), 5000, "shm", False),
        "no threshold, mass fitted": (silicon_and_germanium(0), 5000, "shm", True),
        "5 keV, mass known": (silicon_and_germanium(5), 5000, "shm", False),
        "5 keV, mass fitted": (silicon_and_germanium(5), 5000, "shm", True),
    },
    "halos": {
        "stream, mass known": (silicon_and_germanium(0), 5000, "stream", False),
        "dark disk, mass known": (silicon_and_germanium(0), 5000, "dark-disk", False),
        "small sample, mass fitted": (silicon_and_germanium(0), 200, "shm", True),
    },
    "real": {"real detectors, mass fitted": (real_detectors(), 2000, "shm", True)},
}


def expected_values(halo, found):
    """What each estimate stands for, at the speeds that the reconstruction reports."""
    low, high = found.edges[[0, -1]]

    def moment(order):
        faster = halo.moment(order, high) - high ** (order + 1) * halo.eta(high)
        return halo.moment(order, low) - faster

    total = moment(0)
    above = np.array([halo.moment(0, edge) for edge in found.edges])
    return {
        "f1": -np.diff(above) / np.diff(found.edges) / total,
        "eta": halo.eta(found.speeds) / total,
        "moments": np.array([moment(order) for order in found.orders]) / total,
        "cross_section": CROSS_SECTION * total,
    }


def pulls(estimate, truth):
    """The distance from the truth in units of the error that points towards it."""
    value = estimate.value
    return (value - truth) / np.where(value > truth, value - estimate.lower, estimate.upper - value)


def compare(halo, found):
    """Rows of (name, estimate, truth, pull). The highest bin and speeds lie in the sparse tail."""
    truths, rows = expected_values(halo, found), []
    bins = len(found.edges) - 1
    names = {
        "f1": ["f1"] * (bins - 1) + ["f1, last bin"],
        "eta": np.where(found.speeds < found.edges[-2], "eta", "eta, last bin"),
        "moments": [f"<v^{order:g}>" for order in found.orders],
        "cross_section": ["cross section"],
    }
    for key, truth in truths.items():
        estimate = getattr(found, key)
        columns = (estimate.value, truth, pulls(estimate, truth))
        rows += zip(names[key], *map(np.atleast_1d, columns), strict=True)
    return rows


def run_cell(detectors, events, halo_name, fitted, toys):
    plan = wm.StudyPlan(detectors, mass=MASS, expected_events=events, halo=halo_name, seed=SEED)
    halo = wm.make_halo(halo_name)
    samples, failed, flagged = collections.defaultdict(list), 0, 0
    for data in toys_of(plan, toys):
        try:
            found = wm.reconstruct(data, mass=None if fitted else MASS)
        except wm.InputError:
            failed += 1
            continue
        flagged += any("described poorly" in warning for warning in found.warnings)
        parts = {"combined": found.combined} | (found.detectors if fitted else {})
        for part, distribution in parts.items():
            for name, *numbers in compare(halo, distribution):
                samples[part, str(name)].append(numbers)
    rows = [summarise(*key, np.array(numbers)) for key, numbers in samples.items()]
    return {"toys": toys, "failed": failed, "flagged_as_poor": flagged, "rows": rows}


def summarise(part, name, numbers):
    value, truth, pull = numbers.T
    return {
        "detector": part,
        "quantity": name,
        "bias": round(float(np.median(value / np.maximum(truth, 1e-300))) - 1, 4),
        "pull_mean": round(pull.mean(), 3),
        "pull_width": round(pull.std(), 3),
        "coverage": round(np.mean(np.abs(pull) < 1), 3),
    }


def main(group="ideal", toys=1000):
    cells = {}
    for name, cell in GROUPS[group].items():
        cells[name] = found = run_cell(*cell, int(toys))
        print(f"\n{name}: {found['failed']} of {toys} failed, {found['flagged_as_poor']} flagged")
        rows = [[str(entry) for entry in row.values()] for row in found["rows"]]
        print(Table(list(found["rows"][0]), rows).text(), flush=True)
    keep(f"reconstruction_{group}", mass=MASS, seed=SEED, cells=cells)


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Coverage, bias and width of whole fits, and what wrong assumptions do to them.

python benchmarks/likelihood_coverage.py [likelihood|moments|fixed_halo|variants|calibration]
"""

import itertools
import math
import sys

import numpy as np
from common import keep
from likelihood_setups import (
    CROSS_SECTION,
    HALOS,
    MASSES,
    SETUPS,
    silicon_germanium,
    three_targets,
    toys,
    xenon_tungstate,
)

import wimpmass as wm
from wimpmass.methods.likelihood import expected_deviance

FIRST_SEED = 7000  # every cell has its own


def cell(fit, detectors, mass, halo, count, seed, **labels):
    """A toy whose fit fails is counted, and covers nothing."""
    found, covered, poor = [], np.zeros(2), 0
    for data in toys(detectors, mass=mass, halo=halo, seed=seed, count=count):
        try:
            result = fit(data)
        except wm.InputError:
            continue
        intervals = [result.interval(sigma) or (math.nan, math.nan) for sigma in (1, 2)]
        covered += [lower <= mass <= upper for lower, upper in intervals]
        poor += result.goodness_of_fit is not None and result.goodness_of_fit < 0.01
        found.append([result.mass, *intervals[0], result.p_value(mass) > math.erfc(0.5**0.5)])
    median_mass, lower, upper = np.nanmedian(found, axis=0)[:3].tolist()
    row = labels | {
        "halo": halo,
        "true_mass": mass,
        "toys": count,
        "failed": count - len(found),
        "coverage_1sigma": float(covered[0] / count),
        "coverage_2sigma": float(covered[1] / count),
        "accepted_1sigma": float(np.sum(found, axis=0)[3] / count),
        "median_mass": median_mass,
        "median_lower": lower,
        "median_upper": upper,
        "poor_fits": poor / count,
    }
    print(row, flush=True)
    return row


def likelihood():
    for seed, (name, halo, mass) in enumerate(itertools.product(SETUPS, HALOS, MASSES), FIRST_SEED):
        detectors = SETUPS[name](mass, halo)
        row = cell(wm.fit_likelihood, detectors, mass, halo, 1500, seed, setup=name)
        deviance = expected_deviance(detectors, mass=mass, halo=halo, cross_section=CROSS_SECTION)
        ends = np.clip([row["median_lower"], row["median_upper"]], 0.1, 1e5)
        yield row | {"expected_sigma_at_median_ends": [deviance(end) ** 0.5 for end in ends]}


def moments():
    """The moment fit of data with a background that it is not told of, and of data without."""

    def ignoring(data):
        return wm.fit([e.replace(background=None, resolution=None) for e in data], "moments")

    for seed, (halo, mass) in enumerate(itertools.product(HALOS, MASSES), FIRST_SEED + 100):
        detectors = silicon_germanium(mass, halo)
        yield cell(ignoring, detectors, mass, halo, 1000, seed, background="ignored")
        clean = [detector.replace(background=None) for detector in detectors]
        yield cell(ignoring, clean, mass, halo, 1000, seed, background="absent")


def fixed_halo():
    """The standard halo is assumed, whatever the truth."""
    for seed, halo in enumerate([*HALOS, {"name": "shm", "v0": 200}], FIRST_SEED + 200):
        yield cell(wm.fit_fixed_halo, three_targets(50, halo), 50, halo, 1000, seed)


def variants():
    """Set-ups with fewer events, a lighter WIMP, or less known of the detectors."""
    free = wm.Background(40, uncertainty="free")
    cases = {
        "three targets, 40 events": (three_targets(events=40), 50),
        "Si and Ge, free background": (
            [e.replace(background=free) for e in silicon_germanium()],
            50,
        ),
        "Si and Ge, 10 GeV": (silicon_germanium(10), 10),
        "Xe and CaWO4, 2 x 200": (xenon_tungstate(events=200), 50),
        "Xe and CaWO4, 2 x 200, 100 GeV": (xenon_tungstate(100, events=200), 100),
    }
    for seed, (name, (detectors, mass)) in enumerate(cases.items(), FIRST_SEED + 300):
        yield cell(wm.fit_likelihood, detectors, mass, "shm", 1000, seed, setup=name)


def calibration():
    """Whole fits with calibration="toys", at the fewest toys that it allows."""
    seeds = itertools.count()

    def calibrated(data):
        return wm.fit_likelihood(data, calibration="toys", calibration_toys=50, seed=next(seeds))

    yield cell(calibrated, three_targets(100), 100, "shm", 400, FIRST_SEED + 400)


if __name__ == "__main__":
    parts = {f.__name__: f for f in (likelihood, moments, fixed_halo, variants, calibration)}
    for part in sys.argv[1:] or parts:
        name = "coverage" if part == "likelihood" else part
        keep(f"likelihood_{name}", rows=list(parts[part]()))

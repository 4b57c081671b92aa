"""Coverage, bias and width of whole fits, and what wrong assumptions do to them.

python benchmarks/likelihood_coverage.py [PART ...]

The parts are coverage, moments, fixed_halo, variants, smeared and calibration.
"""

import itertools
import math

import numpy as np
from common import NOMINAL, PAPER_HALO, run_parts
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
from wimpmass.methods.likelihood.calibration import rise_at, toy_rises
from wimpmass.physics.scattering import Wimp

FIRST_SEED = 17_000  # every cell has its own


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
    return labels | {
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


def coverage():
    for seed, (name, halo, mass) in enumerate(itertools.product(SETUPS, HALOS, MASSES), FIRST_SEED):
        detectors = SETUPS[name](mass, halo)
        count = 1000 if name == "xenon-tungstate" else 1500  # its fits are the slowest
        row = cell(wm.fit_likelihood, detectors, mass, halo, count, seed, setup=name)
        deviance = expected_deviance(
            detectors, Wimp(mass=mass, halo=halo, cross_section=CROSS_SECTION)
        )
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
    for seed, halo in enumerate(["shm", "stream", {"name": "shm", "v0": 200}], FIRST_SEED + 200):
        yield cell(wm.fit_fixed_halo, three_targets(50, halo), 50, halo, 500, seed)


def variants():
    """Set-ups with another halo, fewer events, a lighter WIMP, or a free background."""
    free = [
        e.replace(background=wm.Background(40, uncertainty="free")) for e in silicon_germanium()
    ]
    cases = [
        ("three targets", three_targets(halo=PAPER_HALO), 50, PAPER_HALO),
        ("three targets, 40 events", three_targets(events=40), 50, "shm"),
        ("Si and Ge, free backgrounds", free, 50, "shm"),
        ("Si and Ge", silicon_germanium(10), 10, "shm"),
        ("Xe and CaWO4, 2 x 300 from 0.1 keV", xenon_tungstate(3, "shm", 300, 0.1), 3, "shm"),
    ]
    for seed, (name, *case) in enumerate(cases, FIRST_SEED + 300):
        yield cell(wm.fit_likelihood, *case, 500, seed, setup=name)


def smeared_up():
    """At 6 GeV nearly all of xenon's events are recoils from below its threshold."""
    broad = wm.ResolutionModel(sqrt=0.6)
    return [
        wm.Experiment("Si28", q_min=0.5, q_max=20, resolution=0.05, exposure=1e7),
        wm.Experiment("Xe131", q_min=3, q_max=20, resolution=broad, exposure=3e8),
    ]


def smeared():
    """Signals that a resolution carries over the threshold, in one detector and in both."""
    silicon, xenon = smeared_up()
    both = [silicon.replace(q_min=5, resolution=1.5, exposure=1e8), xenon]
    for seed, (name, detectors) in enumerate({"Xe": smeared_up(), "both": both}.items(), 17_500):
        yield cell(wm.fit_likelihood, detectors, 6, "shm", 600, seed, smeared=name)


def calibration(count=1000):
    """Coverage with levels from toys: one toy of each data set's fitted halo, pooled over all.

    That costs two fits a data set, where calibration="toys" costs 1,500.
    """
    cases = [("xenon-tungstate", "shm", 50), ("xenon-tungstate", "dark-disk", 100)]
    for seed, (name, halo, mass) in enumerate(cases, FIRST_SEED + 400):
        data_sets = toys(SETUPS[name](mass, halo), mass=mass, halo=halo, seed=seed, count=count)
        rises, of_toys = np.array(
            [
                (rise_at(cost, mass), *toy_rises(cost, wm.LikelihoodCost, mass, 1, index))
                for index, cost in enumerate(map(wm.LikelihoodCost, data_sets))
            ]
        ).T
        row = {"setup": name, "halo": halo, "true_mass": mass, "toys": count}
        row["failed"] = int(np.isnan(rises + of_toys).sum())
        for sigma, nominal in NOMINAL.items():
            row[f"gaussian_{sigma}sigma"] = np.mean(rises <= sigma**2)
            row[f"calibrated_{sigma}sigma"] = np.mean(rises <= np.nanquantile(of_toys, nominal))
        yield row


if __name__ == "__main__":
    run_parts("likelihood", coverage, moments, fixed_halo, variants, smeared, calibration)

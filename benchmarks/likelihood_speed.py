"""The time of a warm fit with both intervals, against the NumPy twin and the number of events.

python benchmarks/likelihood_speed.py
"""

import itertools
import statistics
import time

import numpy as np
from common import keep
from likelihood_setups import SETUPS, three_targets, toys
from likelihood_twin import TwinCost

from wimpmass.inference.minos import MinosTest
from wimpmass.methods.likelihood import LikelihoodCost, fit_likelihood
from wimpmass.methods.likelihood.fit import SCAN_POINTS


def compiled(experiments, **options):
    result = fit_likelihood(experiments, **options)
    return [*result.interval(1), *result.interval(2)]


def twin_checked(experiments):
    """A scan, MIGRAD, and MINOS checked against the profile."""
    test = MinosTest(TwinCost(LikelihoodCost(experiments)), scan_points=SCAN_POINTS)
    return [end for s in (1, 2) for end in (test.accepted(s)[0][0], test.accepted(s)[-1][1])]


def bare(cost):
    """Only MIGRAD and MINOS, from the true mass."""
    minuit = cost.minuit(50.0)
    ends = []
    for sigma in (1, 2):
        if not minuit.migrad().valid:
            return [np.nan] * 4
        errors = minuit.minos("log_mass", cl=sigma).merrors["log_mass"]
        ends += [minuit.values[0] + errors.lower, minuit.values[0] + errors.upper]
    return np.exp(ends)


FITS = {
    "whole fit": compiled,
    "whole fit, twin": twin_checked,
    "bare": lambda data: bare(LikelihoodCost(data, log=True)),
    "bare, twin": lambda data: bare(TwinCost(LikelihoodCost(data))),
}


def timed(fit, data_sets):
    """The median CPU time of one fit, and the ends found."""
    fit(data_sets[0])
    times, ends = [], []
    for experiments in data_sets:
        start = time.process_time()
        ends.append(fit(experiments))
        times.append(time.process_time() - start)
    return statistics.median(times), np.clip(ends, 0.1, 1e5)


def main():
    data_sets = list(toys(three_targets(), count=20))
    # The fits take turns on each data set, so that a busy machine slows them all alike.
    runs = {name: [] for name in FITS}
    for data, (name, fit) in itertools.product(data_sets, FITS.items()):
        runs[name].append(timed(fit, [data]))
    fits = {}
    for name, found in runs.items():
        pairs = zip(found, runs["whole fit"], strict=True)
        fits[name] = {
            "seconds": statistics.median(seconds for seconds, _ in found),
            "same_ends": sum(np.allclose(a[1], b[1], rtol=0.01) for a, b in pairs),
        }
    setups = {
        name: timed(compiled, list(toys(setup(), count=20)))[0]
        for name, setup in list(SETUPS.items())[1:]
    }
    growth = []
    for events in (320, 3_200, 32_000, 320_000):
        samples = list(toys(three_targets(events=events), count=3))
        growth.append(
            {
                "events": events,
                "steps": LikelihoodCost(samples[0]).steps,
                "seconds": timed(compiled, samples)[0],
                "seconds_at_8_steps": timed(lambda data: compiled(data, steps=8), samples)[0],
            }
        )
    start = time.process_time()
    fit_likelihood(data_sets[0], calibration="toys")
    figures = {
        "data_sets": len(data_sets),
        "fits": fits,
        "other_setups": setups,
        "growth": growth,
        "seconds_with_toys": time.process_time() - start,
    }
    keep("likelihood_speed", **figures)
    print(*figures.items(), sep="\n")


if __name__ == "__main__":
    main()

"""The moment method's `scan`, continued to lower cuts, as the paper's may have been.

python benchmarks/paper_scan.py
"""

import contextlib

import numpy as np
from common import PAPER_HALO, run_parts, silicon_and_germanium
from scipy.optimize import minimize_scalar

import wimpmass as wm

TOYS = 1000
# In keV, for silicon. Our own scan covers the cuts from 37 keV up.
LOWER_CUTS = np.geomspace(12, 37, 8, endpoint=False)
LOG_MASSES = np.log(np.geomspace(0.1, 1e5, 40))
# The true mass, the events expected in each detector, and whether both get the same count.
CASES = [(20, 50, False), (50, 50, False), (50, 50, True), (200, 500, False), (200, 500, True)]


def draw_toys(mass, events, equal_counts):
    generator = np.random.default_rng(1)
    model = {"mass": mass, "halo": PAPER_HALO, "form_factor": "woods-saxon"}
    energies, detectors, cumulatives = np.linspace(0, 600, 60_001), [], []
    for detector in silicon_and_germanium():
        rates = wm.recoil_spectrum(detector.target, energies, **model)
        below = np.append(0, np.cumsum(rates[1:] + rates[:-1]))
        cumulatives.append(below / below[-1])
        exposure = events / wm.total_rate(detector.target, **model)
        detectors.append(detector.replace(exposure=exposure))
    for counts in generator.poisson(events, (TOYS, 2)):
        if equal_counts:
            counts[1] = counts[0]
        yield [
            detector.replace(energies=np.interp(generator.random(count), cumulative, energies))
            for detector, count, cumulative in zip(detectors, counts, cumulatives, strict=True)
        ]


def least_chi2(experiments):
    """Much quicker than a whole fit, which also finds the intervals."""
    cost = wm.MomentCost(experiments, log=True)
    best = np.argmin([cost(log_mass) for log_mass in LOG_MASSES[1:-1]]) + 1
    return minimize_scalar(cost, bounds=LOG_MASSES[[best - 1, best + 1]], method="bounded").fun


def both_scans(silicon, germanium):
    """Our scan's fit, and the fit of least χ² among it and the lower cuts."""
    ours = wm.fit_moments([silicon, germanium], matching="scan")
    least, chosen = ours.chi2, None
    for cut in LOWER_CUTS:
        pair = [silicon.replace(q_max=cut), germanium]
        with contextlib.suppress(wm.InputError):  # the cut leaves too few events
            if (chi2 := least_chi2(pair)) < least:
                least, chosen = chi2, pair
    return ours, wm.fit_moments(chosen, matching="none") if chosen else ours


def lower_cuts():
    for mass, events, equal_counts in CASES:
        pairs = [both_scans(*toy) for toy in draw_toys(mass, events, equal_counts)]
        for lowest_cut, fits in zip((37, 12), zip(*pairs, strict=True), strict=True):
            row = {"true_mass": mass, "events": events, "equal_counts": equal_counts}
            row |= {"lowest_cut": lowest_cut, "toys": TOYS}
            row["bias"] = float(np.median([fit.mass for fit in fits]) / mass - 1)
            for sigma in (1, 2):
                lower, upper = np.transpose([fit.interval(sigma) for fit in fits])
                row[f"coverage_{sigma}sigma"] = float(np.mean((lower <= mass) & (mass <= upper)))
            yield row


if __name__ == "__main__":
    run_parts("paper_scan", lower_cuts)

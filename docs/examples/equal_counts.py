"""The moment method's coverage if both detectors get the same count, as the paper's toys may have.

python equal_counts.py [TOYS]
"""

import sys

import numpy as np

import wimpmass as wm


def coverage_with_equal_counts(mass, events, matching, toys):
    rng = np.random.default_rng(1)
    model = {"mass": mass, "halo": "shifted-maxwellian", "form_factor": "woods-saxon"}
    window = {"q_min": 0, "q_max": 100, "form_factor": "woods-saxon"}
    grid, detectors = np.linspace(0, 600, 60_001), []
    for target in ("Si28", "Ge76"):
        rates = wm.recoil_spectrum(target, grid, **model)
        below = np.append(0, np.cumsum(rates[1:] + rates[:-1]))
        exposure = events / wm.total_rate(target, **model)
        detectors.append((wm.Experiment(target, exposure=exposure, **window), below / below[-1]))
    covered, match_mass = np.zeros(2), mass if matching == "known" else None
    for count in rng.poisson(events, toys):  # one draw serves both detectors
        toy = [d.replace(energies=np.interp(rng.random(count), cdf, grid)) for d, cdf in detectors]
        fit = wm.fit_moments(toy, matching=matching, match_mass=match_mass)
        covered += [low <= mass <= high for low, high in map(fit.interval, (1, 2))]
    return covered / toys


if __name__ == "__main__":
    toys = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    for matching in ("known", "scan"):
        for mass, events in ((50, 50), (200, 500)):
            one, two = coverage_with_equal_counts(mass, events, matching, toys)
            print(f"{matching}, {mass} GeV, 2 × {events}: {one:.1%} at 1σ, {two:.1%} at 2σ")

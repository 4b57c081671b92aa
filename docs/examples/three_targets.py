"""Xenon, argon and germanium with efficiencies, resolutions and backgrounds: simulate and fit."""

import numpy as np

import wimpmass as wm

detectors = [
    wm.Experiment(
        "Xe",
        q_min=5,
        q_max=45,
        exposure=7.7e5,
        efficiency=([2, 5, 10, 45], [0.0, 0.5, 0.85, 0.85]),  # a table in true energy
        resolution=wm.ResolutionModel(sqrt=0.4),
        background=wm.Background(15, uncertainty=4),
    ),
    wm.Experiment(
        "Ar",
        q_min=20,
        q_max=100,
        exposure=9e5,
        measured_efficiency=lambda energy: 0.9 / (1 + np.exp((22 - energy) / 3)),
        resolution=wm.ResolutionModel(linear=0.08),
        background=wm.Background(5, "exponential", 2, scale=10),
    ),
    wm.Experiment(
        "Ge",
        q_min=4,
        q_max=100,
        exposure=3e5,
        efficiency=0.7,
        resolution=0.3,
        background=wm.Background(20, uncertainty="free"),
    ),
]

# The fit is not told of the stream in this halo.
data = wm.simulate(detectors, mass=50, cross_section=3e-45, halo="stream", seed=1)
result = wm.fit(data)  # the backgrounds and resolutions call for the score method
print(result)
result.plot("three_targets.png")

# Assuming the standard halo gives a narrower interval, which holds only if that halo is right.
print(wm.fit(data, method="fixed-halo", halo="shm"))

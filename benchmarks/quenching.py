"""Whether a detector's own energy scale costs accuracy or coverage.

python benchmarks/quenching.py [same_events] [coverage]
"""

import math

import numpy as np
from common import run_parts
from scipy.special import ndtr
from score_coverage import described

import wimpmass as wm

EFFICIENCY = [[0, 0.0], [2, 0.2], [8, 0.8], [400, 0.9]]
SILICON = wm.Experiment(
    "Si",
    q_min=3,
    q_max=100,
    exposure=4e6,
    resolution=0.5,
    background=wm.Background(20, uncertainty=5),
)
WIMP = {"mass": 50, "cross_section": 1e-45}
RECOILS = np.geomspace(1e-2, 400, 2000)
VISIBLE = RECOILS * wm.Lindhard().factor("Ge", RECOILS)
SLOPES = np.gradient(VISIBLE, RECOILS)


def in_recoil_energy(quenched):
    """The germanium detector as a user would convert it by hand, with σ to first order."""
    low, high, *events = np.interp([0.7, 30, *quenched.events], VISIBLE, RECOILS)
    return quenched.replace(
        energies=events,
        q_min=low,
        q_max=high,
        quenching=None,
        resolution=quenched.resolution and (RECOILS, quenched.resolution(VISIBLE) / SLOPES),
        background=[
            wm.Background(
                b.expected, (RECOILS, b.density(VISIBLE, 0.7, 30) * SLOPES), b.uncertainty
            )
            for b in quenched.background
        ],
    )


def same_events(toys=200):
    """The mass from keVee less that from the same events in recoil energy, over its error."""
    clean = wm.Experiment(
        "Ge", q_min=0.7, q_max=30, exposure=8e5, efficiency=EFFICIENCY, quenching="lindhard"
    )
    real = clean.replace(
        resolution=wm.ResolutionModel(constant=0.1, sqrt=0.05),
        background=[
            wm.Background(30, uncertainty=6),
            wm.Background(20, "exponential", "free", scale=1),
        ],
    )
    cases = {"clean": [SILICON.replace(resolution=None, background=None), clean]}
    cases["real"] = [SILICON, real]
    for seed, (name, detectors) in enumerate(cases.items(), 1):
        shifts = []
        for toy in range(toys):
            silicon, germanium = wm.simulate(detectors, seed=seed, toy=toy, **WIMP)
            method = "conditional" if name == "clean" else "score"
            found, plain = (
                wm.fit([silicon, g], method) for g in (germanium, in_recoil_energy(germanium))
            )
            lower, upper = plain.interval(1)
            shifts.append(2 * math.log(found.mass / plain.mass) / math.log(upper / lower))
        entry = {"setup": name, "method": found.method, "toys": toys, "mean": np.mean(shifts)}
        entry |= {"rms": np.sqrt(np.mean(np.square(shifts))), "largest": np.abs(shifts).max()}
        yield entry


def coverage(toys=2000):
    true, measured = np.linspace(0, 200, 201), np.linspace(10, 400, 79)
    light = 2 * ((true[1:] + true[:-1])[:, None] / 2) ** 1.2
    peak = np.diff(ndtr((measured - light) / (1.2 * np.sqrt(light))))
    tail = np.diff(np.clip(measured / light, 0, 1))
    common = {
        "efficiency": EFFICIENCY,
        "background": wm.Background(30, uncertainty=6),
        "exposure_uncertainty": 0.03,
        "energy_scale_uncertainty": 0.03,
    }
    partners = {
        "NaI, quenched": wm.Experiment(
            "NaI",
            q_min=1,
            q_max=20,
            exposure=2e6,
            quenching={"Na": [[3, 0.08], [10, 0.13], [50, 0.2]], "I": 0.09},
            resolution=wm.ResolutionModel(sqrt=0.3),
            **common,
        ),
        "Xe, matrix with a tail": wm.Experiment(
            "Xe",
            q_min=10,
            q_max=400,
            exposure=1e6,
            response=wm.ResponseMatrix(true, measured, 0.9 * peak + 0.1 * tail, unit="PE"),
            **common,
        ),
    }
    for seed, (name, partner) in enumerate(partners.items(), 11):
        yield described(
            name,
            wm.study([SILICON, partner], toys=toys, seed=seed, methods="score", **WIMP).rows[0],
        )


if __name__ == "__main__":
    run_parts("quenching", same_events, coverage)

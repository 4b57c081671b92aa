"""Detectors' uncertainties: the memory that many take, and an energy scale on steep neutrinos.

python benchmarks/uncertain_detectors.py [memory] [coverage] [significance]
"""

import resource
import subprocess
import sys

import numpy as np
from common import run_parts, toys_of
from scipy import stats

import wimpmass as wm
from wimpmass.inference.significance import significance as significance_of

TONNE_YEAR = 365_250
TARGETS = ("Xe", "Ge", "Ar", "Si")


def many_detectors(count):
    """Each has its own exposure, efficiency, energy scale and background."""
    return [
        wm.Experiment(
            TARGETS[d % len(TARGETS)],
            q_min=3,
            q_max=100,
            exposure=3e5,
            resolution=0.5,
            background=wm.Background(5, uncertainty=1),
            exposure_uncertainty=0.05,
            efficiency_uncertainty=0.05,
            energy_scale_uncertainty=0.03,
        )
        for d in range(count)
    ]


def peak_megabytes(count):
    """Of this whole process, with Python and all libraries, after a fit."""
    wm.fit(wm.simulate(many_detectors(count), mass=50, cross_section=1e-45), "score").interval(2)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def memory():
    def in_new_process(count):
        command = [sys.executable, __file__, "--peak", str(count)]
        return float(subprocess.run(command, check=True, capture_output=True).stdout)

    in_new_process(2)  # compiles
    for count in (2, 6, 20):
        yield {"detectors": count, "megabytes": in_new_process(count)}


def on_boron(scale_uncertainty=0.05):
    """Xenon and germanium whose thresholds lie on the steep end of the ⁸B recoils."""
    shared = {
        "q_max": 50,
        "resolution": wm.ResolutionModel(sqrt=0.2),
        "background": [wm.Neutrinos("8B"), wm.Background(5)],
        "energy_scale_uncertainty": scale_uncertainty,
    }
    return [
        wm.Experiment("Xe", q_min=2, exposure=50 * TONNE_YEAR, **shared),
        wm.Experiment("Ge", q_min=3, exposure=50 * TONNE_YEAR, **shared),
    ]


def coverage():
    for method, toys in (("score", 2000), ("likelihood", 100)):
        for mass, cross_section in ((10, 1e-46), (50, 2e-47)):
            wimp = {"mass": mass, "cross_section": cross_section}
            (row,) = wm.study(on_boron(), methods=method, toys=toys, seed=1, workers=1, **wimp).rows
            keys = ("toys", "failed", "median_mass", "coverage_1sigma", "coverage_2sigma")
            yield {"method": method, **wimp} | {key: row.summary[key] for key in keys}


def significance():
    """With no WIMP: how often each level is passed, also if the analysis ignores the scale."""
    plan = wm.StudyPlan(on_boron(), mass=50, cross_section=0, seed=1)
    certain = {detector.name: detector for detector in on_boron(0)}
    ignoring = [
        significance_of(
            [certain[e.name].replace(energies=e.energies) for e in toy], wm.SpinIndependent(), False
        )
        for toy in toys_of(plan, 300)
    ]
    declared = wm.study(plan, methods="score", toys=5000, workers=1).rows[0]["significance"]
    for scale, found in (("declared", declared), ("ignored", np.array(ignoring, float))):
        for level in (1, 2, 3):
            yield {
                "scale": scale,
                "toys": len(found),
                "failed": int(np.isnan(found).sum()),
                "sigma": level,
                "nominal": float(stats.norm.sf(level)),
                "share_above": float(np.mean(found > level)),
            }


if __name__ == "__main__":
    if sys.argv[1:2] == ["--peak"]:
        print(peak_megabytes(int(sys.argv[2])))
    else:
        run_parts("uncertainties", memory, coverage, significance)

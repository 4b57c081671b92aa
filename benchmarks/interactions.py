"""Coverage with other interactions, what a wrong one does to the mass, and a free splitting.

python benchmarks/interactions.py [coverage|wrong|free_splitting|speed]
"""

import itertools
import math

import numpy as np
from common import NOMINAL, best_time, run_parts, toys_of
from score_coverage import described

import wimpmass as wm
from wimpmass.comparison import REJECTED_BELOW
from wimpmass.detector.spectra import signal_rate
from wimpmass.inference.inversion import coordinates_at, mass_at
from wimpmass.inference.result import chi2_survival
from wimpmass.methods.score.fit import best_fit
from wimpmass.methods.score.model import ScoredData
from wimpmass.methods.score.profiles import Profiles
from wimpmass.physics.scattering import Wimp

FIRST_SEED = 33_000
MASS, SIGNAL_EVENTS = 60, 1000
HALOS = ("shm", "dark-disk", "stream")
INTERACTIONS = {
    "spin-independent": wm.SpinIndependent(),
    "spin-dependent": wm.SpinDependent(proton=0, neutron=1),
    "q²": wm.SpinIndependent(momentum_power=2),
    "mediator of 30 MeV": wm.SpinIndependent(mediator_mass=0.03),
    "+40 keV": wm.SpinIndependent(splitting=40),
    "−30 keV": wm.SpinIndependent(splitting=-30),
}
FREE = wm.SpinIndependent(splitting="free")


def plan(interaction, halo="shm", seed=0):
    """Natural Si, Ge and Xe, with equal signals unless that takes over 30 times Ge's exposure."""
    settings = {
        "q_min": 3,
        "q_max": 100,
        "efficiency": [[0, 0.1], [8, 0.85], [150, 0.9]],
        "resolution": wm.ResolutionModel(0.2, 0.25),
        "background": [
            wm.Background(20, uncertainty=4),
            wm.Background(20, "exponential", 5, scale=8),
        ],
    }
    detectors = [wm.Experiment(target, **settings) for target in ("Si", "Ge", "Xe")]
    rates = np.array([signal_rate(d, Wimp(MASS, halo, 1e-45, interaction)) for d in detectors])
    exposures = SIGNAL_EVENTS / 3 / np.maximum(rates, rates[1] / 30)
    planned = [d.replace(exposure=e) for d, e in zip(detectors, exposures, strict=True)]
    return wm.StudyPlan(
        planned, mass=MASS, halo=halo, cross_section=1e-45, interaction=interaction, seed=seed
    )


def coverage():
    cells = itertools.product(list(INTERACTIONS)[1:], HALOS)
    for seed, (name, halo) in enumerate(cells, FIRST_SEED):
        row = wm.study(plan(INTERACTIONS[name], halo, seed), toys=1500, methods="score").rows[0]
        yield described(f"{name}, {halo}", row)


def _shared_models(planned, interactions, toys):
    """Each toy under each interaction, with the tables built once, as a study builds them."""
    first = wm.simulate(planned)
    models = [wm.ScoreCost(first, interaction=one).model for one in interactions]
    for data in toys_of(planned, toys):
        counts = models[0].binned.cell_counts(data)
        yield [ScoredData(model, counts) for model in models]


def _mass_and_p_value(data):
    profiles = Profiles(data)
    halo = best_fit(profiles)[1]
    p_value = chi2_survival(halo.chi2, halo.ndof) if halo.ndof > 0 else 1.0
    return mass_at(data.model.axis, profiles.mass.best), p_value


def wrong(toys=300):
    """The median mass under each assumption, and how often `compare` rejects the assumption."""
    for seed, (name, truth) in enumerate(INTERACTIONS.items(), FIRST_SEED + 100):
        masses, p_values = [], []
        for toy, row in enumerate(
            _shared_models(plan(truth, seed=seed), INTERACTIONS.values(), toys)
        ):
            # The true interaction gets every toy, and the wrong ones the first fifth.
            fits = [
                _mass_and_p_value(data)
                if assumed == name or toy < toys // 5
                else (math.nan, math.nan)
                for assumed, data in zip(INTERACTIONS, row, strict=True)
            ]
            masses.append([mass for mass, _ in fits])
            p_values.append([p for _, p in fits])
        for assumed, found, p in zip(
            INTERACTIONS, np.transpose(masses), np.transpose(p_values), strict=True
        ):
            fitted = ~np.isnan(found)
            entry = {"true": name, "assumed": assumed, "toys": int(fitted.sum())}
            entry |= {
                "median_mass": np.median(found[fitted]),
                "rejected": np.mean(p[fitted] < REJECTED_BELOW),
            }
            yield entry


def free_splitting(toys=1000):
    """The true splitting is +40 keV."""
    for seed, halo in enumerate(HALOS, FIRST_SEED + 200):
        rises = []
        for (data,) in _shared_models(plan(INTERACTIONS["+40 keV"], halo, seed), [FREE], toys):
            profiles, model = Profiles(data), data.model
            u, rank = float(coordinates_at(model.axis, MASS)), float(model.rank_of(40))
            rises.append([profiles.mass(u), profiles.parameter(rank), profiles.joint(u, rank)])
        entry = {"halo": halo, "toys": toys, "failed": int(np.isnan(rises).any(axis=1).sum())}
        for sigma, share in NOMINAL.items():
            levels = [sigma**2, sigma**2, -2 * math.log(1 - share)]
            covered = np.mean(np.array(rises) <= levels, axis=0)
            entry |= {
                f"{k}_{sigma}sigma": c
                for k, c in zip(("mass", "splitting", "joint"), covered, strict=True)
            }
        yield entry


def speed():
    data = wm.simulate(plan(INTERACTIONS["+40 keV"]))
    fixed, free = (
        best_time(lambda i=i: wm.fit_score(data, interaction=i), 3)
        for i in (INTERACTIONS["+40 keV"], FREE)
    )
    yield {"fixed_seconds": fixed, "free_seconds": free, "ratio": free / fixed}


if __name__ == "__main__":
    run_parts("interactions", coverage, wrong, free_splitting, speed)

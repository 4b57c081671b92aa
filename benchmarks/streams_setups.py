"""Set-ups with few events, kinematic edges and null results, as plans for toys."""

import math

import numpy as np

import wimpmass as wm
from wimpmass.detector.spectra import signal_rate
from wimpmass.physics.nuclei import parse_target

TWO_STREAMS = [{"name": "stream", "speed": v, "v0": 5, "fraction": 0.5} for v in (300, 500)]
TARGETS = ("Si", "Ge", "Xe", "Ar", "CaWO4", "C3F8", "NaI")


def detector(target, q_min, q_max, background=0, **settings):
    backgrounds = [wm.Background(background)] if background else None
    return wm.Experiment(target, q_min=q_min, q_max=q_max, background=backgrounds, **settings)


def silicon(background, **settings):
    return detector("Si", 7, 100, background, resolution=0.33, **settings)


def seen(planned, **wimp):
    """The signal events in its window for an exposure of one kg·day."""
    plan = wm.StudyPlan([planned.replace(exposure=1.0)], **{"cross_section": 1e-45} | wimp)
    return signal_rate(plan.experiments[0], plan.wimp(plan.masses[0]))


def with_events(detectors, events, **wimp):
    """A plan in which each detector expects this many signal events in its window."""
    counts = np.broadcast_to(events, len(detectors))
    exposed = [
        d.replace(exposure=n / seen(d, **wimp)) for d, n in zip(detectors, counts, strict=True)
    ]
    return wm.StudyPlan(exposed, cross_section=1e-45, **wimp)


def beside(hint, events, null, ratio=None, **wimp):
    """A detector with this many signal events, and one that has `ratio` times its exposure."""
    hint = hint.replace(exposure=events / seen(hint, **wimp))
    null = null.replace(exposure=ratio * hint.exposure)
    return wm.StudyPlan([hint, null], cross_section=1e-45, **wimp)


def inelastic(splitting):
    return {"interaction": wm.SpinIndependent(splitting=splitting)}


def edge(exposure):
    detectors = [silicon(10, exposure=exposure), detector("Xe", 6, 30, 3, exposure=1e6)]
    return wm.StudyPlan(detectors, mass=8.6, cross_section=5e-42)


def blind():
    hint = silicon(0.7)
    hint = hint.replace(exposure=300 / seen(hint, mass=8.6, cross_section=5e-42))
    null = detector("Xe", 8, 30, 3, exposure=1e5)
    return wm.StudyPlan([hint, null], mass=8.6, cross_section=5e-42)


def hint_beside_null():
    null, halo = (
        detector("Xe", 4, 30, 3, resolution=0.1),
        [{"name": "stream", "speed": 640, "v0": 5, "fraction": 1}],
    )
    return beside(silicon(0.7), 6, null, 300, mass=7, halo=halo)


def pair(targets, q_min, q_max, background, **settings):
    return [detector(target, q_min, q_max, background, **settings) for target in targets]


def free_ratio():
    detectors = [
        detector("Xe", 4, 70, exposure=7e6, resolution=1),
        detector("Ar", 20, 200, exposure=7e7, resolution=1),
    ]
    return wm.StudyPlan(detectors, mass=60, cross_section=1e-46, assumed_fn_fp="free")


def named():
    """The set-ups that the default fit is held to. No constant was settled on them."""
    light = ("Si", "Ge")
    yield "an edge, Si exposure 1,300", edge(1300)
    yield "an edge, Si exposure 130", edge(130)
    yield "a blind detector", blind()
    yield "a hint beside a null result", hint_beside_null()
    exothermic = pair(light, 1, 30, 2, resolution=1)
    yield "exothermic, 4 GeV", with_events(exothermic, 40, mass=4, **inelastic(-100))
    yield "Si, Ge: 3 events each", with_events(pair(light, 3, 100, 0.5, resolution=1), 3, mass=50)
    yield "Si, Ge: 160 each", with_events(pair(light, 3, 100, 40, resolution=1), 160, mass=50)
    uneven = [detector("Xe", 5, 50, 1, resolution=1), detector("Ar", 30, 200, 0.5, resolution=2)]
    yield "30 events in Xe, 2 in Ar", with_events(uneven, (30, 2), mass=100)
    heavy = pair(("Xe", "CaWO4"), 3, 100, 20, resolution=1)
    yield "Xe, CaWO4: 600 each", with_events(heavy, 600, mass=100)
    exothermic = pair(("Ge", "Xe"), 3, 100, 2, resolution=1)
    yield (
        "exothermic, 8 GeV",
        wm.StudyPlan(exothermic, mass=8, expected_events=30, **inelastic(-200)),
    )
    cold = pair(("He", "CaWO4"), 0.002, 1, 20, resolution=0.0004)
    yield "He, CaWO4 at 0.5 GeV", wm.StudyPlan(cold, mass=0.5, expected_events=1000)
    streams = pair(("Ge", "Xe"), 3, 90, 20, resolution=1)
    yield (
        "inelastic, two streams",
        with_events(streams, 500, mass=70, halo=TWO_STREAMS, **inelastic(35)),
    )


def drawn(seed):
    """A random set-up: 1–1,000 GeV, two or three targets, and 3–5,000 signal events in all.

    A quarter have a splitting, a quarter a detector that the WIMP cannot reach, and a quarter
    uncertain exposures and backgrounds.
    """
    random = np.random.default_rng(seed)

    def between(low, high):
        return float(math.exp(random.uniform(math.log(low), math.log(high))))

    while True:
        mass, events = between(1, 1000), between(3, 5000)
        wimp = {"mass": mass, "halo": str(random.choice(["shm", "shm", "stream", "dark-disk"]))}
        if random.random() < 0.25:
            wimp |= inelastic(float(random.uniform(-1, 0.5)) * min(mass, 100))
        targets = random.choice(TARGETS, random.integers(2, 4), replace=False).tolist()
        has_blind, is_uncertain = random.random(2) < 0.25
        detectors = []
        for index, target in enumerate(targets):
            lightest = min(nucleus.mass for nucleus in parse_target(target).nuclei)
            top = 2e6 * (mass * 750 / 3e5 / (mass + lightest)) ** 2 * lightest  # keV, at 750 km/s
            is_blind = has_blind and index == len(targets) - 1
            q_min = (
                top * between(1.5, 3) if is_blind else min(top * between(0.02, 0.6), between(2, 30))
            )
            q_max, expected = q_min * between(4, 40), between(0.3, max(events / 3, 3))
            detectors.append(
                wm.Experiment(
                    target,
                    q_min=q_min,
                    q_max=q_max,
                    resolution=q_min * between(0.02, 0.15),
                    background=wm.Background(expected, uncertainty=0.2 * expected * is_uncertain),
                    exposure_uncertainty=0.05 * is_uncertain,
                )
            )
        rates = np.array([seen(one, **wimp) for one in detectors])
        seeing = rates > 1e-6 * rates.max()
        if seeing[: len(targets) - has_blind].all() and rates.max() > 0:
            exposures = (
                random.dirichlet(np.ones(len(targets)))
                * events
                / np.where(seeing, rates, rates.max())
            )
            exposed = [d.replace(exposure=e) for d, e in zip(detectors, exposures, strict=True)]
            return wm.StudyPlan(exposed, cross_section=1e-45, **wimp)

"""The detectors and halos on which the likelihood is measured."""

from common import toys_of

import wimpmass as wm
from wimpmass.detector.spectra import signal_rate
from wimpmass.physics.scattering import Wimp

HALOS = ("shm", "dark-disk", "stream")
MASSES = (50, 100)
CROSS_SECTION = 1e-45


def _rate(detector, mass, halo):
    return signal_rate(detector, Wimp(mass=mass, halo=halo, cross_section=CROSS_SECTION))


def with_signal(detector, events, mass, halo):
    return detector.replace(exposure=events / _rate(detector, mass, halo))


def three_targets(mass=50, halo="shm", events=320):
    """The benchmark of Kavanagh, arXiv:1312.1852: exposures of 770 : 900 : 90."""
    detectors = [
        wm.Experiment("Xe131", q_min=7, q_max=45, exposure=770),
        wm.Experiment("Ar40", q_min=30, q_max=100, exposure=900),
        wm.Experiment("Ge73", q_min=8, q_max=100, exposure=90),
    ]
    factor = events / sum(d.exposure * _rate(d, mass, halo) for d in detectors)
    return [detector.replace(exposure=factor * detector.exposure) for detector in detectors]


def silicon_germanium(mass=50, halo="shm", events=200):
    """`events` in each, a fifth of them a flat background, with a resolution of 1 keV."""
    settings = {"q_min": 3, "q_max": 100, "resolution": 1, "background": wm.Background(events / 5)}
    detectors = [wm.Experiment(target, **settings) for target in ("Si28", "Ge76")]
    return [with_signal(detector, 0.8 * events, mass, halo) for detector in detectors]


def xenon_tungstate(mass=50, halo="shm", events=1000, q_min=5):
    """`events` in each. Xenon and tungsten are close in mass, so the pair needs many."""
    detectors = [
        wm.Experiment("Xe", q_min=q_min, q_max=50),
        wm.Experiment("CaWO4", q_min=q_min, q_max=100),
    ]
    return [with_signal(detector, events, mass, halo) for detector in detectors]


SETUPS = {
    "three-targets": three_targets,
    "silicon-germanium": silicon_germanium,
    "xenon-tungstate": xenon_tungstate,
}


def toys(detectors, *, mass=50, halo="shm", seed=1, count=1):
    """Simulated data sets, as `wm.simulate` gives them."""
    plan = wm.StudyPlan(detectors, mass=mass, halo=halo, cross_section=CROSS_SECTION, seed=seed)
    return toys_of(plan, count)

"""Coverage of the speed bound, of the fixed halo's region, and of the bound on the cross section.

python benchmarks/cross_section.py [PART ...]

The parts are speed_bound, speed_limit, region and lower_bound.
"""

import numpy as np
from common import run_parts, toys_of

import wimpmass as wm
from wimpmass.inference.scanning import MASS_RANGE
from wimpmass.inference.speed_bound import SpeedBound
from wimpmass.inference.toy_batch import Toys
from wimpmass.studies.simulation import Scenario

SPEED, CROSS_SECTION = 800.0, 1e-45
INELASTIC = wm.SpinIndependent(splitting=50)


def cold_stream(speed):
    return {"name": "stream", "speed": speed, "v0": 0, "fraction": 1}


def clean(q_min=1.0):
    return [wm.Experiment(t, q_min=q_min, q_max=80, exposure=1.0) for t in ("Si28", "Ge76")]


def messy(energy_scale_uncertainty=0.03):
    shared = {
        "q_min": 1,
        "q_max": 80,
        "efficiency": [[0, 0.1], [4, 0.8], [100, 0.9]],
        "resolution": wm.ResolutionModel(0.1, 0.1),
        "exposure_uncertainty": 0.05,
        "energy_scale_uncertainty": energy_scale_uncertainty,
        "background": [
            wm.Background(20, "exponential", 4, scale=5),
            wm.Background(50, uncertainty="free"),
        ],
    }
    return [wm.Experiment(t, exposure=x, **shared) for t, x in (("Ar", 3.0), ("Ge", 1.0))]


def plan_with(detectors, events, mass, halo="shm", **settings):
    """A plan with the exposures scaled to this many signal events in all windows together."""
    settings |= {"mass": mass, "halo": halo, "cross_section": CROSS_SECTION, "seed": 1}
    bare = wm.StudyPlan([d.replace(background=None) for d in detectors], **settings)
    factor = (events or 100) / sum(spectrum.total for spectrum in Scenario(bare, mass).spectra())
    plan = wm.StudyPlan([d.replace(exposure=factor * d.exposure) for d in detectors], **settings)
    return plan if events else plan.replace(cross_section=0)


def speed_bound():
    """What the bound gains, and what it costs in coverage."""
    for name, detectors, events, mass, halo in (
        ("clean", clean(), 40, 6, "shm"),
        ("clean", clean(), 400, 6, "shm"),
        ("clean", clean(), 40, 6, cold_stream(SPEED)),
        ("messy", messy(), 100, 6, "shm"),
        ("messy", messy(), 1000, 6, "shm"),
        ("messy", messy(), 100, 6, cold_stream(SPEED)),
        ("messy", messy(), 100, 20, "shm"),
    ):
        for speed in (None, SPEED):
            plan = plan_with(detectors, events, mass, halo, toys=2000, max_speed=speed)
            method = "conditional" if name == "clean" else "score"
            (row,) = wm.study(plan, methods=method, workers=1, progress=False).rows
            keys = [k for k in row.summary if k.startswith(("median_l", "median_u", "coverage"))]
            yield {
                "set-up": f"{name}, {events} events, {mass} GeV, {halo}",
                "max_speed": speed,
                "open_below_2sigma": float(np.mean(row["lower_2sigma"] == 0)),
                **{key: row.summary[key] for key in ("method", "failed", "empty", *keys)},
            }


def speed_limit(toys=10_000):
    """How often the bound rules out the true mass, at its worst: every WIMP has just that speed."""
    known = [d.replace(background=wm.Background(2000)) for d in clean()]
    loose = [d.replace(background=wm.Background(1, uncertainty=0.5)) for d in clean()]
    for name, detectors, events, mass, settings in (
        ("clean", clean(), 1000, 6, {}),
        ("known background", known, 3000, 6, {}),
        ("one background event", loose, 1000, 6, {}),
        ("messy", messy(), 3000, 6, {}),
        ("messy, exact scale", messy(0), 10_000, 6, {}),
        ("endothermic", messy(), 1000, 40, {"interaction": INELASTIC}),
        ("exothermic", messy(), 1000, 6, {"interaction": wm.SpinIndependent(splitting=-100)}),
    ):
        plan = plan_with(detectors, events, mass, cold_stream(SPEED), **settings)
        source = (scenario := Scenario(plan, mass)).source()
        bound = SpeedBound(scenario.detectors, plan.interaction, SPEED, MASS_RANGE)
        drawn = Toys(source.for_toys(plan.seed, range(toys)), np.arange(2), float(mass))
        lows, highs = bound.of_toys(drawn, toys).T
        yield {
            "set-up": f"{name}, {events} events, {mass} GeV",
            "toys": toys,
            "ruled_out": int(np.sum((lows > mass) | (highs < mass))),
            "median_limits": [float(np.median(lows)), float(np.median(highs))],
        }


def region():
    """How often the true point lies within the contours, and its cross section in the intervals."""
    faint = [clean(7)[0].replace(background=wm.Background(0.7))]
    for name, detectors, events, mass, toys in (
        ("clean", clean(), 100, 30, 500),
        ("silicon over 0.7 background events", faint, 3, 9, 500),
        ("messy, exact scale", messy(0), 300, 30, 150),
    ):
        hits = np.zeros((toys, 4), bool)
        for hit, data in zip(hits, toys_of(plan_with(detectors, events, mass), toys), strict=True):
            if any(experiment.data.total for experiment in data):  # else it counts as a miss
                section = wm.fit(data, "fixed-halo").cross_section
                hit[:2] = [any(holds(band, mass) for band in section.region(s)) for s in (1, 2)]
                hit[2:] = [low <= CROSS_SECTION <= high for low, high in section.intervals.values()]
        keys = ("region_1sigma", "region_2sigma", "interval_1sigma", "interval_2sigma")
        coverages = dict(zip(keys, hits.mean(axis=0).tolist(), strict=True))
        yield {"set-up": f"{name}, {events} events, {mass} GeV", "toys": toys, **coverages}


def holds(band, mass):
    lower, upper = (np.interp(mass, band.mass, edge, np.nan, np.nan) for edge in band[1:])
    return lower <= CROSS_SECTION <= upper


def lower_bound():
    """How often the 90% bound at the true mass lies below the true cross section."""
    known = [d.replace(background=wm.Background(30, "exponential", scale=10)) for d in clean()]
    cases = [("clean", clean(), n, 50, cold_stream(300), {}) for n in (0.3, 1, 3, 30, 1000, 1e5)]
    cases += [("clean", clean(), 1000, 50, halo, {}) for halo in ("shm", "dark-disk")]
    cases += [
        ("clean", clean(), 1000, 6, "shm", {}),
        ("clean", clean(), 30, 6, cold_stream(700), {}),
    ]
    cases += [("known background", known, n, 50, cold_stream(300), {}) for n in (0, 3, 30)]
    cases += [("messy", messy(), n, 50, cold_stream(300), {}) for n in (0, 30, 1000, 1e5)]
    cases += [("messy", messy(), 1000, 50, "shm", {})]
    cases += [
        ("messy, endothermic", messy(), 1000, 50, cold_stream(600), {"interaction": INELASTIC})
    ]
    for name, detectors, events, mass, halo, settings in cases:
        plan = plan_with(detectors, events, mass, halo, **settings)
        toys = 600 if events <= 3 else 150  # the margin is least with few events
        bounds = np.concatenate(
            [
                wm.cross_section_bound(data, masses=mass, **settings).lower_bounds
                for data in toys_of(plan, toys)
            ]
        )
        yield {
            "set-up": f"{name}, {events:g} events, {mass} GeV, {halo}",
            "toys": toys,
            "coverage": float(np.mean(bounds <= plan.cross_section)),
            "median_over_true": float(np.median(bounds) / CROSS_SECTION),
        }


if __name__ == "__main__":
    run_parts("cross_section", speed_bound, speed_limit, region, lower_bound)

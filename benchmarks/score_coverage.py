"""Coverage, bias and width of the score method, without its check, and its significance.

python benchmarks/score_coverage.py [PART ...]

The parts are grid, simulated_halos, widths, no_signal, bins, first_order, few_events and growth.

A study's toy is the whole fit, which a test holds. The method's constants were settled on
other detectors and seeds than these.
"""

import itertools
import json
import math
from pathlib import Path

import numpy as np
from common import best_time, run_parts
from likelihood_setups import CROSS_SECTION, HALOS, MASSES, SETUPS, silicon_germanium, with_signal

import wimpmass as wm
from wimpmass.studies.result import StudyRow

FIRST_SEED = 31_000  # every cell has its own
TOYS = 3000
HERE = Path(__file__).parent
SIMULATED_HALOS = HERE.parent.parent / "shared/physics/simulated_halos.json"
PROGRAMME = wm.load_study(HERE / "programme.toml").replace(methods="score")
UNCERTAIN = {"exposure_uncertainty": 0.05, "energy_scale_uncertainty": 0.03}


def plan(detectors, mass=50, halo="shm", cross_section=CROSS_SECTION):
    return wm.StudyPlan(
        detectors, mass=mass, halo=halo, cross_section=cross_section, methods="score"
    )


def pair(events, targets=("Si28", "Ge76"), **settings):
    detectors = (wm.Experiment(target, q_min=3, q_max=100, **settings) for target in targets)
    return [with_signal(detector, events, 50, "shm") for detector in detectors]


def cells():
    for name, halo, mass in itertools.product(SETUPS, HALOS, MASSES):
        yield f"{name}, {halo}", plan(SETUPS[name](mass, halo), mass, halo)
    smeared = [
        wm.Experiment("Si28", q_min=0.5, q_max=20, resolution=0.05, exposure=1e5),
        wm.Experiment(
            "Xe131", q_min=3, q_max=20, resolution=wm.ResolutionModel(0, 0.6), exposure=3e6
        ),
    ]
    yield "smeared up from below threshold", plan(smeared, 6, cross_section=1e-43)
    free = [
        wm.Experiment(t, q_min=3, q_max=100, background=wm.Background(1000, uncertainty="free"))
        for t in ("Si28", "Ge76")
    ]
    yield "large free background", wm.StudyPlan(free, mass=50, expected_events=200, methods="score")
    apart = [
        wm.Experiment(t, q_min=a, q_max=b, exposure=200 * 365_250)
        for t, a, b in (("Xe", 5, 50), ("Ar", 30, 200))
    ]
    yield "clean windows that share few speeds", plan(apart, 30, cross_section=1e-46)
    for mass in (20, 50, 500):
        yield "programme", PROGRAMME.replace(mass=mass)
    yield "NaI and Ge", plan(pair(500, ("NaI", "Ge"), resolution=1, background=wm.Background(50)))
    yield "2 x 10 events", plan(silicon_germanium(events=10))
    yield "2 x 20,000 events", plan(silicon_germanium(events=20_000))
    yield (
        "uncertain Si and Ge",
        plan([e.replace(**UNCERTAIN) for e in silicon_germanium(events=1000)]),
    )
    experiments = [e.replace(**UNCERTAIN) for e in PROGRAMME.experiments]
    yield "uncertain programme", PROGRAMME.replace(experiments=experiments)


def width(row):
    """Of the median 1σ interval, in ln m."""
    lower, upper = row.summary["median_lower"], row.summary["median_upper"]
    return math.log(upper / lower) if lower > 0 else math.inf


def described(name, row):
    keys = ("method", "true_mass", "toys", "failed", "coverage_1sigma", "coverage_2sigma")
    keys += ("median_mass", "median_lower", "median_upper", "median_significance")
    entry = {"setup": name} | {key: row.summary[key] for key in keys}
    entry["bias_in_half_widths"] = 2 * math.log(entry["median_mass"] / row.true_mass) / width(row)
    return entry


def grid():
    for seed, (name, planned) in enumerate(cells(), FIRST_SEED):
        yield described(name, wm.study(planned, toys=TOYS, seed=seed).rows[0])


def simulated_halos():
    """The programme in each of the halos of Folsom et al., arXiv:2505.07924, pooled."""
    if not SIMULATED_HALOS.exists():
        return
    table, records = json.loads(SIMULATED_HALOS.read_text()), []
    for seed, entry in enumerate(table["halos"], FIRST_SEED + 100):
        # The smoothing left f(0) > 0, for which η diverges.
        halo = wm.TabulatedHalo(table["speed_km_s"], [0, *entry["f"][1:]])
        records.append(wm.study(PROGRAMME, halo=halo, toys=30, seed=seed).rows[0].records)
    row = StudyRow("score", None, 50.0, math.nan, np.concatenate(records))
    yield described(f"programme, {len(records)} simulated halos", row)


def widths():
    """Against the likelihood and the conditional method, on the same toys."""
    rivals = [(name, planned, "likelihood", 400) for name, planned in itertools.islice(cells(), 18)]
    clean = [wm.Experiment(target, q_min=3, q_max=100) for target in ("Si28", "Ge76")]
    for mass, events in ((50, 50), (50, 500), (200, 500)):
        planned = wm.StudyPlan(clean, mass=mass, expected_events=events)
        rivals.append((f"clean Si and Ge, 2 x {events}", planned, "conditional", 1000))
    for seed, (name, planned, rival, toys) in enumerate(rivals, FIRST_SEED + 300):
        ours, theirs = wm.study(planned, methods=["score", rival], toys=toys, seed=seed).rows
        entry = {"setup": name, "true_mass": ours.true_mass, "rival": rival, "toys": toys}
        entry |= {
            "rival_coverage": theirs.summary["coverage_1sigma"],
            "coverage": ours.summary["coverage_1sigma"],
        }
        entry |= {
            "width": width(ours),
            "rival_width": width(theirs),
            "ratio": width(ours) / width(theirs),
        }
        yield entry


def no_signal():
    def with_background(*background):
        exposures = {"Si28": 4e6, "Ge76": 8e5}
        settings = {"q_min": 3, "q_max": 100, "background": wm.Background(*background, scale=15)}
        return [wm.Experiment(t, exposure=e, **settings) for t, e in exposures.items()]

    cases = {
        "500 ± 100 events": with_background(500, "exponential", 100),
        "100 events, free": with_background(100, "exponential", "free"),
        "programme": PROGRAMME.experiments,
    }
    for seed, (name, detectors) in enumerate(cases.items(), FIRST_SEED + 400):
        found = wm.study(
            plan(detectors, cross_section=0), methods="score", toys=TOYS, seed=seed
        ).rows[0]["significance"]
        entry = {"setup": name, "toys": TOYS, "failed": int(np.isnan(found).sum())}
        entry |= {f"above_{level}": np.mean(found > level) for level in (1.645, 3)}
        yield entry


def bins(toys=150):
    """How far the mass moves when 2 x 500 events are put into 30 equal bins, in its own error."""
    shifts, planned = [], plan(silicon_germanium(events=500)).replace(seed=FIRST_SEED + 500)
    for toy in range(toys):
        data = wm.simulate(planned, toy=toy)
        binned = [e.replace(energies=np.histogram(e.events, 30, (e.q_min, e.q_max))) for e in data]
        whole, coarse = wm.fit_score(data), wm.fit_score(binned)
        lower, upper = whole.interval(1)
        shifts.append(2 * math.log(coarse.mass / whole.mass) / math.log(upper / lower))
    entry = {"toys": toys, "mean": np.mean(shifts), "rms": np.sqrt(np.mean(np.square(shifts)))}
    entry["median_size"] = np.median(np.abs(shifts))
    yield entry


def first_order(toys=2000):
    """Up to how many events N an energy scale of uncertainty σ may be taken to first order."""
    cases = [(0.0, 2e6), (0.02, 3e5), (0.05, 1.6e4), (0.1, 1e3), (0.05, 1e5), (0.1, 1e4)]
    for seed, (uncertainty, events) in enumerate(cases, FIRST_SEED + 600):
        real = {"resolution": 0.4, "background": wm.Background(20, uncertainty=4)}
        real["energy_scale_uncertainty"] = uncertainty
        if not uncertainty:  # otherwise it would hide the scale's effect on the rate
            real["exposure_uncertainty"] = 0.02
        detectors = [wm.Experiment(t, q_min=2, q_max=80, **real) for t in ("Si", "Xe")]
        found = wm.study(
            detectors, mass=50, expected_events=events / 2, toys=toys, seed=seed, methods="score"
        )
        yield described(f"{uncertainty:.0%}, {events:.2g} events", found.rows[0])


def few_events():
    """Below the grid's 2 x 10 events. A toy with no event at all fails, and covers nothing."""
    for seed, events in enumerate((2, 3, 5), FIRST_SEED + 700):
        found = wm.study(plan(silicon_germanium(events=events)), toys=TOYS, seed=seed)
        yield described(f"2 x {events} events", found.rows[0])


def growth():
    """Seconds for a whole fit, and for its scan, which leaves out the events' checksum."""
    for events in (10**3, 10**5, 10**7):
        data = wm.simulate(plan(silicon_germanium(events=events / 2)))
        entry = {"events": events, "seconds": best_time(lambda d=data: wm.fit_score(d).interval(2))}
        entry["scan_seconds"] = best_time(lambda d=data: wm.ScoreCost(d))
        entry["interval"] = wm.fit_score(data).interval(1)
        yield entry


if __name__ == "__main__":
    run_parts(
        "score", grid, simulated_halos, widths, no_signal, bins, first_order, few_events, growth
    )

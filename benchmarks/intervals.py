"""Coverage and width of the intervals: matching modes, weights, and each approximation.

python benchmarks/intervals.py [PART ...]
"""

import numpy as np
from common import NOMINAL, PAPER_HALO, paper_plan, run_parts, toys_of
from scipy import stats

import wimpmass as wm
from wimpmass.methods.conditional import equations
from wimpmass.physics.kinematics import maximum_energy

POINTS = ((50, 50), (200, 500))
KEYS = ("true_mass", "toys", "failed", "empty", "open", "median_mass", "median_lower")
KEYS += ("median_upper", "coverage_1sigma", "coverage_2sigma", "p_value_coverage_1sigma")


def rows_of(plan, **labels):
    rows = wm.study(plan).rows
    return [labels | {"fit": row.title} | {key: row.summary[key] for key in KEYS} for row in rows]


def matching():
    modes = ["none", "known", "iterate", "scan", "hybrid", "consistent"]
    return [
        row
        for mass, events in POINTS
        for row in rows_of(paper_plan(mass, events, toys=10_000, methods="moments", matching=modes))
    ]


def tapers():
    """The same toys with each taper. 0.1 with the Gaussian calibration is the plain choice."""
    choices = [("gaussian", taper) for taper in (0.2, 0.1, 0.05)] + [
        ("exact", 0.1),
        ("exact", 0.05),
    ]
    rows = []
    for mass, events in POINTS:
        for calibration, taper in choices:
            options = {"calibration": calibration, "taper": taper}
            plan = paper_plan(mass, events, toys=10_000, **options)
            split = np.mean(
                [len(wm.fit(toy, **options).accepted()) > 1 for toy in toys_of(plan, 1000)]
            )
            rows += rows_of(plan, taper=taper, split=split)
    return rows


def weight_functions():
    """The large-sample error of ln m for other weights, relative to v² with a taper of 0.1.

    The best possible weight is the halo's own f₁/η with sharp edges, which no analysis knows.
    """
    rows = []
    for (mass, events), halo_name in [
        (p, h) for p in POINTS for h in (PAPER_HALO, "dark-disk", "stream")
    ]:
        halo = wm.make_halo(halo_name)
        detectors = paper_plan(mass, events, halo=halo).detectors(mass)
        v = np.linspace(1, 0.999 * halo.v_max, 4000)
        score = halo.speed_density(v) / halo.eta(v)
        q = np.array([maximum_energy(v, mass, d.target.nucleus.mass) for d in detectors])
        rates = [v * equations.intensity(d, x, mass) for d, x in zip(detectors, q, strict=True)]
        density = np.array(rates) * (q < 100) * halo.eta(v)
        slopes = np.array([[equations.speed_slope(d.target.nucleus.mass, mass)] for d in detectors])

        def error(weight, width, q=q, density=density, slopes=slopes, score=score, d=detectors[0]):
            taper = equations.edge_taper(d, q, width)  # both have the same window
            mean = (density * taper * slopes).sum(axis=0) / ((density * taper).sum(axis=0) + 1e-300)
            h = taper * (slopes - mean) * weight
            return np.sqrt((density * h**2).sum()) / (density * h * slopes * score).sum()

        trials = {f"v^{power}": (v**power, 0.1) for power in (1.5, 2.5, 3)}
        trials |= {"taper 0.05": (v**2, 0.05), "best possible": (score, 1e-3)}
        ratios = {name: error(*trial) / error(v**2, 0.1) for name, trial in trials.items()}
        rows.append({"mass": mass, "halo": halo_name, **ratios})
    return rows


def acceptance(plan, toys, chi2_of):
    chi2 = np.array([chi2_of(toy) for toy in toys_of(plan, toys)])
    return {"toys": toys, **{f"coverage_{s}sigma": np.mean(chi2 <= s**2) for s in NOMINAL}}


def natural_elements():
    """Toys with the real isotopes, tested as one nucleus of mean mass."""
    rows = []
    for light, heavy, q_max in (("Si", "Ge", 100), ("Ar", "Xe", 75), ("Ar", "Xe", 130)):
        detectors = [wm.Experiment(target, q_min=0, q_max=q_max) for target in (light, heavy)]
        for mass, events in [(m, n) for m in (10, 50, 200) for n in (500, 50_000)]:
            plan = wm.StudyPlan(detectors, mass=mass, expected_events=events, seed=len(rows))
            found = acceptance(plan, 2000, lambda toy, m=mass: wm.ConditionalCost(toy)(m))
            rows.append({"heavy": heavy, "q_max": q_max, "mass": mass, "events": events, **found})
    return rows


def shape_only():
    return [
        {"events": events}
        | acceptance(
            paper_plan(50, events, seed=events),
            4000,
            lambda toy: wm.ConditionalCost(toy, shape_only=True, calibration="exact")(50),
        )
        for events in (10, 50, 500)
    ] + rows_of(paper_plan(50, 500, toys=1000, shape_only=True))


def couplings():
    """The joint region at the true mass and ratio, which has two degrees of freedom."""
    rows = []
    for ratio, events in ((1.0, 50), (1.0, 200), (-0.7, 500)):
        plan = paper_plan(50, events, fn_fp=ratio)
        p = stats.chi2.sf(
            [wm.ConditionalCost(t, fn_fp="free")(50, ratio) for t in toys_of(plan, 20_000)], 2
        )
        rows.append(
            {
                "toys": len(p),
                "fn_fp": ratio,
                "events": events,
                **{f"coverage_{s}sigma": np.mean(p >= 1 - c) for s, c in NOMINAL.items()},
            }
        )
    return rows


def nuisances():
    """Each toy has its own true exposures (10%) and energy scales (3%)."""
    plan = paper_plan(50, 500)
    uncertain = {"exposure_uncertainty": 0.1, "energy_scale_uncertainty": 0.03}
    plan = plan.replace(experiments=[e.replace(**uncertain) for e in plan.experiments])
    certain = dict.fromkeys(uncertain, 0)
    return [
        {"fit": "profiled"}
        | acceptance(plan, 2000, lambda toy: wm.ConditionalCost(toy).profile(50)[0]),
        {"fit": "ignored"}
        | acceptance(
            plan, 2000, lambda toy: wm.ConditionalCost([e.replace(**certain) for e in toy])(50)
        ),
    ]


def goodness_of_fit():
    """How often p < 0.05: for a pure signal, and with an undeclared 10% flat background in Ge."""
    rows = []
    for events, background in ((50, 0), (500, 0), (500, 50)):
        plan = paper_plan(50, events)
        silicon, germanium = plan.experiments
        plan = plan.replace(
            experiments=[silicon, germanium.replace(background=wm.Background(background))]
        )
        toys = ([e.replace(background=None) for e in toy] for toy in toys_of(plan, 2000))
        p = np.array([wm.fit(toy, calibration="gaussian").goodness_of_fit for toy in toys], float)
        rows.append(
            {
                "events": events,
                "background": background,
                "rejected": np.mean(p < 0.05),
                "untested": np.isnan(p).sum(),
            }
        )
    return rows


def forecasts():
    rows = []
    for mass, events in ((20, 50), (50, 50), (50, 500), (200, 500)):
        plan = paper_plan(mass, events, toys=20_000, calibration="gaussian")
        expected = wm.forecast(plan).rows[0]
        rows += rows_of(plan, events=events, forecast=[expected.lower, expected.upper])
    return rows


if __name__ == "__main__":
    run_parts(
        "intervals",
        matching,
        tapers,
        weight_functions,
        natural_elements,
        shape_only,
        couplings,
        nuisances,
        goodness_of_fit,
        forecasts,
    )

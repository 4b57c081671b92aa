"""Our costs against pyhf; pulls and coverage with uncertainties; and what `diagnose` costs."""

import math
from pathlib import Path

import numpy as np
import pyhf
from common import best_time, run_parts
from iminuit import Minuit

import wimpmass as wm

MASS, CROSS_SECTION = 40, 1e-45
EDGES = np.geomspace(4, 60, 11)
RATE_WIDTH, EXPOSURE_WIDTH = 0.2, 0.08


def binned_pair(seed):
    """Two detectors with an uncertain exposure, and a background of uncertain rate and slope."""
    down, nominal, up = (wm.Bins(EDGES, -np.diff(np.exp(-EDGES / scale))) for scale in (20, 30, 45))
    planned = [
        wm.Experiment(
            target,
            q_min=4,
            q_max=60,
            exposure=exposure,
            resolution=0.8,
            exposure_uncertainty=EXPOSURE_WIDTH * (target == "Xe"),
            background=wm.Background(
                count, nominal, RATE_WIDTH * count, name="radon", variations={"slope": (down, up)}
            ),
        )
        for target, exposure, count in (("Ar", 2e6, 150), ("Xe", 2e5, 90))
    ]
    toy = wm.simulate(planned, mass=MASS, cross_section=CROSS_SECTION, seed=seed)
    return [e.replace(energies=np.histogram(e.events, EDGES)) for e in toy]


def pyhf_model(data):
    """Only the signal is ours. A Gaussian factor is a `histosys` of the signal, and a `lumi`."""
    channels = []
    for e in data:
        signal = wm.expected_counts(e, EDGES, mass=MASS, cross_section=CROSS_SECTION)["signal"]
        shapes = [-np.diff(np.exp(-EDGES / scale)) for scale in (20, 30, 45)]
        down, nominal, up = ((e.background[0].expected * s / s.sum()).tolist() for s in shapes)
        on_signal = [{"name": "mu", "type": "normfactor", "data": None}]
        if e.exposure_uncertainty:
            low, high = (((1 + way * EXPOSURE_WIDTH) * signal).tolist() for way in (-1, 1))
            sides = {"lo_data": low, "hi_data": high}
            on_signal.append({"name": "exposure_Xe", "type": "histosys", "data": sides})
        on_background = [
            {"name": "lumi", "type": "lumi", "data": None},
            {"name": "slope", "type": "histosys", "data": {"lo_data": down, "hi_data": up}},
        ]
        samples = [
            {"name": "signal", "data": signal.tolist(), "modifiers": on_signal},
            {"name": "radon", "data": nominal, "modifiers": on_background},
        ]
        channels.append({"name": e.name, "samples": samples})
    rate = {
        "name": "lumi",
        "auxdata": [1],
        "sigmas": [RATE_WIDTH],
        "bounds": [[0, 3]],
        "inits": [1],
    }
    return pyhf.Model({"channels": channels, "parameters": [rate]}, poi_name="mu")


def fit_theirs(data):
    """The cross section, its MINOS ends, and each pull with its error."""
    model = pyhf_model(data)
    observed = np.concatenate([*(e.data.counts for e in data), model.config.auxdata])
    minuit = Minuit(
        lambda values: -2 * model.logpdf(values, observed)[0],
        model.config.suggested_init(),
        name=model.config.par_names,
    )
    minuit.limits, minuit.tol = model.config.suggested_bounds(), 1e-3
    ends = minuit.migrad().hesse().minos("mu").merrors["mu"]
    pulls = {name: (minuit.values[name], minuit.errors[name]) for name in ("slope", "exposure_Xe")}
    pulls["radon"] = (minuit.values["lumi"] - 1) / RATE_WIDTH, minuit.errors["lumi"] / RATE_WIDTH
    return CROSS_SECTION * (minuit.values["mu"] + np.array([0, ends.lower, ends.upper])), pulls


def fit_ours(data):
    cost = wm.FixedHaloCost(data, profile_cross_section=False)
    minuit = cost.minuit(MASS).fixto("mass", MASS)
    minuit.tol = 1e-3
    ends = minuit.migrad().hesse().minos("log_cross_section").merrors["log_cross_section"]
    pulls = {
        n.name: ((minuit.values[n.name] - n.nominal) / n.width, minuit.errors[n.name] / n.width)
        for n in cost.nuisances[1:]
    }
    return np.exp(minuit.values["log_cross_section"] + np.array([0, ends.lower, ends.upper])), pulls


def differences(data):
    """The largest between the two fits, each in units of pyhf's error."""
    (ours, our_pulls), (theirs, pulls) = fit_ours(data), fit_theirs(data)
    apart = np.abs(ours - theirs) / ((theirs[2] - theirs[1]) / 2)
    in_pulls = [
        np.abs(np.subtract(our_pulls[name], pull)) / pull[1] for name, pull in pulls.items()
    ]
    return {"cross_section": apart[0], "ends": apart[1:].max(), "pulls": np.max(in_pulls)}


def against_pyhf():
    found = [differences(binned_pair(seed)) for seed in range(20)]
    data = binned_pair(0)
    ours, theirs = best_time(lambda: fit_ours(data)), best_time(lambda: fit_theirs(data))
    worst = {key: float(max(one[key] for one in found)) for key in found[0]}
    yield {"data_sets": len(found), **worst, "seconds": ours, "pyhf_seconds": theirs}


def uncertain_programme():
    """It has nine nuisance parameters."""
    plan = wm.load_study(Path(__file__).parent / "programme.toml")
    xenon, argon = (
        e.replace(exposure_uncertainty=0.03, energy_scale_uncertainty=0.02)
        for e in plan.experiments
    )
    xenon = xenon.replace(efficiency_uncertainty=[[0, 0.3], [10, 0.0]])
    return plan.replace(experiments=[xenon, argon], methods="score")


def pulls():
    (row,) = wm.study(uncertain_programme(), toys=1000, keep_parameters=True, workers=1).rows
    for name, moments in row.summary["pulls"].items():
        constraint = float(np.nanmedian(row[f"{name}:error"]) / np.nanstd(row[f"{name}:true"]))
        yield {
            "parameter": name,
            "failed": row.summary["failed"],
            **moments,
            "constraint": constraint,
        }


def slope():
    """The slope is drawn anew in each toy. The last row's fits take it for known."""
    options = {"mass": 50, "cross_section": 1e-45, "seed": 1}
    surface = {"expected": 600, "shape": "exponential", "scale": 10, "uncertainty": 30}

    def planned(**variations):
        background = wm.Background(**surface, variations=variations)
        window = {"q_min": 3, "q_max": 100, "resolution": 1}
        return [
            wm.Experiment("Si", exposure=8e6, **window),
            wm.Experiment("Ge", exposure=2e6, background=background, **window),
        ]

    for method, toys in (("score", 4000), ("likelihood", 300)):
        found = wm.study(planned(slope=(8, 12)), methods=method, toys=toys, workers=1, **options)
        keys = ("method", "toys", "failed", "coverage_1sigma", "coverage_2sigma")
        yield {key: found.rows[0].summary[key] for key in keys}
    # Truly exponential spectra, which owe nothing to the interpolation.
    for allowed in (True, False):
        deviates, generator = [], np.random.default_rng(1)
        for toy in range(500):
            silicon, germanium = planned()
            drawn = wm.Background(**surface | {"scale": max(generator.normal(10, 2), 1)})
            data = wm.simulate([silicon, germanium.replace(background=drawn)], toy=toy, **options)
            declared = planned(slope=(8, 12)) if allowed else planned()
            seen = [e.replace(energies=d.events) for e, d in zip(declared, data, strict=True)]
            deviates.append(math.sqrt(wm.ScoreCost(seen)(50)))
        covered = {f"coverage_{k}sigma": float(np.mean(np.less(deviates, k))) for k in (1, 2)}
        yield {
            "method": "score",
            "toys": 500,
            "exact_exponentials": True,
            "allowed": allowed,
        } | covered


def impacts():
    data = wm.simulate(uncertain_programme())
    costs = {
        "score": wm.ScoreCost(data, profile_nuisances=False),
        "likelihood": wm.LikelihoodCost(data),
    }
    for method, cost in costs.items():
        review = wm.diagnose(data, method)

        def refit(*held, cost=cost, review=review):
            minuit = cost.minuit(review.result.mass)
            minuit.tol = 1e-5
            return (minuit.fixto(*held) if held else minuit).migrad().values["mass"]

        best, found, wanted = refit(), [], []
        for name, row in review.pulls.items():
            for key, way in (("up", 1), ("down", -1)):
                found.append(review.impacts[name][key])
                wanted.append(refit(name, row["value"] + way * row["error"]) - best)
        errors = np.abs(np.subtract(found, wanted))
        matters = np.abs(wanted) > 0.01 * review.breakdown["total"]["down"]
        fit, whole = (best_time(lambda f=f, m=method: f(data, m), 2) for f in (wm.fit, wm.diagnose))
        yield {
            "method": method,
            "parameters": len(review.pulls),
            "impacts_above_a_hundredth_sigma": int(matters.sum()),
            "their_worst_relative": float((errors / np.abs(wanted))[matters].max()),
            "worst_gev": float(errors.max()),
            "cost_in_fits": whole / fit,
        }


def agreement():
    """How often a detector that agrees is said not to."""
    planned = [wm.Experiment(t, q_min=4, q_max=80, resolution=1) for t in ("Si28", "Ge76", "Xe131")]
    plan = wm.StudyPlan(planned, mass=40, expected_events=500, seed=1)
    reviews = [wm.diagnose(wm.simulate(plan, toy=toy), "score") for toy in range(200)]
    p_values = np.array([r.leave_one_out.to_frame()["p_value"] for r in reviews])
    rates = {f"below_{level}": float(np.mean(p_values < level)) for level in (0.05, 0.01)}
    yield {"p_values": p_values.size, "missing": int(np.isnan(p_values).sum()), **rates}


if __name__ == "__main__":
    run_parts("larger_fits", against_pyhf, pulls, slope, impacts, agreement)

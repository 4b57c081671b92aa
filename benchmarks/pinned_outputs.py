"""Every number of many fits, studies, forecasts and reconstructions, against another commit's.

python benchmarks/pinned_outputs.py COMMIT [WORD ...]    only the cases whose names hold a word

The cases use the released interface alone, so they run at any commit since the first release.
"""

import json
import sys

import numpy as np
from commits import run_at, source_at

import wimpmass as wm

TOLERANCE = 1e-6
WIMP = {"mass": 50, "cross_section": 1e-45, "seed": 3}
RAMP = [[0, 0.1], [5, 0.5], [12, 0.85], [120, 0.9]]


def pair(targets=("Si28", "Ge76"), exposures=(2e6, 4e5), **settings):
    window = {"q_min": 3, "q_max": 100} | settings
    return [wm.Experiment(t, exposure=e, **window) for t, e in zip(targets, exposures, strict=True)]


def messy(**settings):
    backgrounds = [
        wm.Background(20, uncertainty=4),
        wm.Background(15, "exponential", "free", scale=6),
    ]
    resolution = wm.ResolutionModel(0.2, 0.3, 0.01)
    return pair(
        ("Si", "Ge"), efficiency=RAMP, resolution=resolution, background=backgrounds, **settings
    )


UNCERTAIN = {"exposure_uncertainty": 0.1, "energy_scale_uncertainty": 0.03}
CLEAN = {
    "clean": pair(),
    "few events": pair(exposures=(1e5, 2e4)),
    "no threshold": pair(q_min=0, form_factor="woods-saxon"),
    "efficiency": pair(
        ("Ar", "Xe"), (1e6, 2e5), q_max=60, efficiency=RAMP, measured_efficiency=0.9
    ),
    "three": pair(("Ar40", "Ge73", "Xe131"), (1e6, 2e5, 1e5), q_max=50),
    "uncertain": pair(**UNCERTAIN),
}
REAL = {
    "messy": messy(),
    "known background": pair(resolution=1, background=wm.Background(30)),
    "compound": pair(("Xe", "CaWO4"), (2e5, 2e5), q_max=50),
    "real and uncertain": pair(background=wm.Background(30, uncertainty=5), **UNCERTAIN),
}
SETUPS = CLEAN | REAL


def data(name, **wimp):
    return wm.simulate(SETUPS[name], **WIMP | wimp)


def fit(name, method, **options):
    return lambda: wm.fit(data(name), method, **options).to_dict()


def study(name, toys, **options):
    def run():
        result = wm.study(SETUPS[name], toys=toys, workers=1, **WIMP | options)
        fields = ("mass", "lower", "upper", "lower_2sigma", "upper_2sigma", "chi2", "true_deviate")
        records = [{key: row[key].tolist() for key in fields} for row in result.rows]
        return result.to_dict() | {"records": records}

    return run


def forecast(name, **options):
    return lambda: wm.forecast(SETUPS[name], **WIMP | options).to_dict()


def reconstruction(name, **options):
    return lambda: wm.reconstruct(data(name), **options).to_dict()


def costs(kind, name, **options):
    def run():
        cost = getattr(wm, kind)(data(name), **options)
        minuit = cost.minuit(45.0)
        values = [cost(mass, *(1.02 * np.array(minuit.values[1:]))) for mass in (10, 45, 300)]
        return {"names": minuit.parameters, "values": values, "ndata": str(cost.ndata)}

    return run


MODES = ["none", "iterate", "scan", "hybrid", "consistent"]
CASES = {
    **{f"toy, {n}": lambda n=n: [e.energies.tolist() for e in data(n)] for n in SETUPS},
    **{f"conditional, {n}": fit(n, "conditional") for n in CLEAN},
    "conditional, gaussian": fit("clean", "conditional", calibration="gaussian"),
    "conditional, shapes": fit("three", "conditional", shape_only=True),
    "conditional, free ratio": fit("three", "conditional", fn_fp="free"),
    "conditional, ratio": fit("efficiency", "conditional", fn_fp=0.5),
    **{f"moments, {n}": fit(n, "moments") for n in CLEAN},
    **{f"moments, {mode}": fit("clean", "moments", matching=mode) for mode in MODES[:-1]},
    "moments, known": fit("no threshold", "moments", matching="known", match_mass=50, fn_fp=0.7),
    "moments, analytic": fit("clean", "moments", covariance="analytic", n_max=3, matching="none"),
    **{f"likelihood, {n}": fit(n, "likelihood") for n in ("three", *REAL)},
    "likelihood, shapes": fit("known background", "likelihood", shape_only=True),
    "likelihood, free ratio": fit("three", "likelihood", fn_fp="free"),
    "likelihood, toys": fit("clean", "likelihood", calibration="toys", calibration_toys=50),
    **{f"fixed-halo, {n}": fit(n, "fixed-halo") for n in ("efficiency", "known background")},
    "cost, conditional": costs("ConditionalCost", "uncertain", fn_fp="free"),
    "cost, moments": costs("MomentCost", "three"),
    "cost, likelihood": costs("LikelihoodCost", "real and uncertain", fn_fp="free"),
    "cost, likelihood, messy": costs("LikelihoodCost", "messy", shape_only=True),
    "cost, fixed-halo": costs("FixedHaloCost", "messy", halo="stream"),
    "study, conditional": study("few events", 200, methods="conditional"),
    "study, conditional, gaussian": study("three", 200, calibration="gaussian"),
    "study, conditional, uncertain": study("uncertain", 2, methods="conditional"),
    "study, moments": study("no threshold", 100, methods="moments", matching=[*MODES, "known"]),
    "study, likelihood": study("messy", 3, methods=["likelihood", "moments"]),
    "study, moments, compound": study("compound", 20, methods="moments"),
    "forecast, conditional": forecast("three", methods="conditional"),
    "forecast, conditional, goal": forecast("clean", methods="conditional", precision=0.1),
    "forecast, conditional, uncertain": forecast("uncertain", methods="conditional"),
    "forecast, likelihood": forecast("messy", methods="likelihood", halo="dark-disk"),
    "reconstruction, fitted mass": reconstruction("clean"),
    **{
        f"reconstruction, {n}": reconstruction(n, mass=50, mass_error=5, fn_fp=0.9)
        for n in ("three", *REAL)
    },
    "spectrum": lambda: [
        wm.recoil_spectrum("CaWO4", [0, 1, 30], mass=40, halo="stream", fn_fp=-0.5).tolist(),
        wm.total_rate("Xe", mass=9, q_min=1),
    ],
}


def differences(old, new, path=""):
    """(size, path) of each change. New keys are none, as a later release may add them."""
    if path == "/panels":  # what is drawn may be redesigned
        return
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old:
            yield from differences(old[key], new.get(key, "missing"), f"{path}/{key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        numbers = [abs(x) for x in old if isinstance(x, float) and np.isfinite(x)]
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            # A zero among ordinary numbers holds only rounding errors.
            if not (numbers and _both_below(before, after, 1e-9 * np.median(numbers))):
                yield from differences(before, after, f"{path}/{index}")
    elif isinstance(old, float) and isinstance(new, float):
        if old != new and not (np.isnan(old) and np.isnan(new)):
            scale = max(abs(old), abs(new), float("deviate" in path or "chi2" in path))
            yield np.nan_to_num(abs(new - old) / scale, nan=np.inf), path
    elif old != new:
        yield np.inf, path


def _both_below(before, after, bound):
    return all(isinstance(x, float) and abs(x) < bound for x in (before, after))


def compare(commit, words):
    kept = source_at(commit).parent / "pinned_outputs.json"
    if not kept.exists() or json.loads(kept.read_text()).keys() != CASES.keys():
        kept.write_text(json.dumps(run_at(commit, __file__, "--print")))
    old, new = json.loads(kept.read_text()), run_at(None, __file__, "--print", *words)
    moved = 0
    for name in new:
        changes = sorted(differences(old[name], new[name]), reverse=True)
        if beyond := [change for change in changes if change[0] > TOLERANCE]:
            moved += 1
            print(f"{name}: {len(beyond)} moved;", *(f"{s:.1g} {p}" for s, p in beyond[:3]))
    print(f"{len(new) - moved} of {len(new)} cases agree with {commit} to {TOLERANCE:g}.")
    return moved


if __name__ == "__main__":
    first, *words = sys.argv[1:]
    if first != "--print":
        sys.exit(bool(compare(first, words)))
    chosen = [name for name in CASES if not words or any(word in name for word in words)]
    print(json.dumps({name: CASES[name]() for name in chosen}))

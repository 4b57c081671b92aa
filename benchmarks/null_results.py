"""Limits and bounds on the halo: their coverage, and published, pyhf's and CoddsDM's values.

    python benchmarks/null_results.py [coverage published against_pyhf eta_reference band]

`eta_reference`, and CRESST-III in `published`, need the folder that WIMPMASS_SHARED names (by
default ../shared), and are skipped without it.
"""

import json
import os
import runpy
import time
from pathlib import Path
from unittest import mock

import numpy as np
from common import run_parts, toys_of

import wimpmass as wm
from wimpmass.detector.spectra import expected_spectrum
from wimpmass.limits import profile
from wimpmass.limits.searches import Searches
from wimpmass.physics.interactions.spin_independent import DEFAULT_INTERACTION
from wimpmass.physics.scattering import Wimp

ROOT = Path(__file__).resolve().parent.parent
SHARED = Path(os.environ.get("WIMPMASS_SHARED", ROOT.parent / "shared"))
TOYS, BAND_TOYS = 2000, 400
OLDER_HALO = {"name": "shm", "v0": 220, "v_earth": 232, "v_escape": 544}

# All efficiencies, events and backgrounds are second-hand: from ADROIT, CoddsDM and DDCalc.
UNKNOWN = wm.Background("unknown")
CDMS_GE = wm.Experiment(
    "Ge", [12.3, 15.5], q_min=10, q_max=100, exposure=612, background=UNKNOWN,
    efficiency=[[10, 0.25], [20, 0.32], [100, 0.25]], name="CDMS-II Ge",
)  # fmt: skip
CDMS_SI = wm.Experiment(
    "Si", [8.2, 9.5, 12.3], q_min=7, q_max=100, exposure=140.2, background=UNKNOWN,
    efficiency=[[7, 0.086], [8, 0.13], [10, 0.187], [15, 0.24], [20, 0.305], [30, 0.385],
                [50, 0.445], [100, 0.518]], name="CDMS-II Si",
)  # fmt: skip
SUPERCDMS = wm.Experiment(
    "Ge", [1.7, 1.8, 1.9, 1.9, 2.3, 2.7, 3.0, 5.8, 7.0, 7.8, 9.4], q_min=1.6, q_max=10,
    exposure=577, background=UNKNOWN, name="SuperCDMS",
    efficiency=[[1.6, 0.04], [2, 0.08], [3, 0.13], [4, 0.24], [5, 0.34], [6, 0.47], [7, 0.53],
                [10, 0.53]],
)  # fmt: skip
DEAP = wm.Experiment(
    "Ar", [], q_min=50, q_max=101, exposure=758e3, exposure_uncertainty=0.029, name="DEAP-3600",
    efficiency=[[50, 0], [55, 0.021], [60, 0.037], [70, 0.056], [80, 0.061], [100, 0.063]],
    background=wm.Background(0.62, uncertainty=0.3),
)  # fmt: skip

GERMANIUM = wm.Experiment(
    "Ge", q_min=3, q_max=50, exposure=1e4, resolution=0.4,
    efficiency=[[0, 0.2], [10, 0.8], [60, 0.8]],
)  # fmt: skip


def _fitted_limits(background, events, inner_toys, generator, **uncertainties):
    """In events, for data drawn in the bins of `upper_limit`. Each toy measures its constraints."""
    searches = Searches(
        [GERMANIUM.replace(background=background, **uncertainties)], DEFAULT_INTERACTION
    )
    signal = searches.signal(Wimp(30))
    means = searches.sample.backgrounds[0] + events * signal[0] / signal[0].sum()
    for toy in range(TOYS):
        # Without constraints the inner toys are the same for all data, if their seed is.
        calibration = profile.Calibration("auto", inner_toys, toy if len(searches.nominal) else 0)
        test = profile.ProfileTest(searches, signal, 0.9, calibration)
        counts, centres = (
            generator.poisson(means) * 1.0,
            generator.normal(0, searches.effects.widths),
        )
        yield test.observed(counts, centres)[0], calibration.failed


def _known_limits(background, events, generator):
    kept, draw = {}, profile.toy_statistics

    def drawn_once(held, problem, tested, *others):
        if tested not in kept:
            kept[tested] = draw(held, problem, tested, *others)
        return kept[tested]

    with mock.patch.object(profile, "toy_statistics", drawn_once):
        yield from _fitted_limits(background, events, 2000, generator)


def _unknown_limits(hidden, events, generator, edges=None):
    """The hidden background is soft, so that it leaves most of the signal's range clean."""
    spectrum = expected_spectrum(GERMANIUM, Wimp(30))
    detector = GERMANIUM.replace(background=UNKNOWN)
    for _ in range(TOYS):
        shares = generator.random(generator.poisson(events))
        signal = np.interp(shares * spectrum.total, spectrum.below, spectrum.energies)
        data = np.append(signal, 3 + generator.exponential(1.0, generator.poisson(hidden)))
        if edges is not None:
            data = wm.Bins(edges, np.histogram(data, edges)[0])
        yield wm.upper_limit([detector.replace(energies=data)], 30).events[0], 0


def coverage():
    """The share of 90% limits that lie below the true signal, at 30 GeV in germanium."""
    few, many = (wm.Background(n, "exponential", scale=20) for n in (3, 200))
    vague = [
        wm.Background(b.expected, "exponential", 0.3 * b.expected, scale=20) for b in (few, many)
    ]
    cases = {
        "known, 3 events": lambda n, g: _known_limits(few, n, g),
        "uncertain, 3 ± 0.9": lambda n, g: _fitted_limits(vague[0], n, 200, g),
        "uncertain, 3 ± 0.9, efficiency ± 20%": lambda n, g: _fitted_limits(
            vague[0], n, 100, g, efficiency_uncertainty=0.2
        ),
        "uncertain, 200 ± 60": lambda n, g: _fitted_limits(vague[1], n, 200, g),
        "unknown, none in truth": lambda n, g: _unknown_limits(0, n, g),
        "unknown, 5 in truth, 12 bins": lambda n, g: _unknown_limits(
            5, n, g, np.geomspace(3, 50, 13)
        ),
    }
    for number, (name, limits) in enumerate(cases.items()):
        for events in (0, 1, 5, 50):
            found, failed = np.transpose(
                list(limits(events, np.random.default_rng([number, events])))
            )
            yield {
                "background": name,
                "signal": events,
                "toys": TOYS,
                "missed": float(np.mean(found < events)),
                "median_limit": float(np.median(found)),
                "failed_inner_toys": int(failed.sum()),
            }


def published():
    searches = [
        (CDMS_GE, {70: 7.0e-44}),
        (CDMS_SI, {10: 2.4e-41}),
        (SUPERCDMS, {8: 1.2e-42}),
        (DEAP, {100: 3.9e-45, 1000: 1.5e-44}),
    ]
    if (SHARED / "data").is_dir():
        cresst = runpy.run_path(str(ROOT / ".ci/check_cresst.py"))["detector_a"](SHARED / "data")
        searches.append((cresst.replace(background=UNKNOWN), {1: 7.4e-39, 3: 1.8e-40, 10: 4.8e-42}))
    for search, values in searches:
        limit = wm.upper_limit([search], list(values), halo=OLDER_HALO)
        for (mass, value), ours in zip(values.items(), limit.cross_sections, strict=True):
            yield {
                "search": search.name,
                "mass": mass,
                "statistic": limit.statistic,
                "limit": ours,
                "published": value,
                "ratio": ours / value,
            }


def pyhf_limits(detector, mass, guess):
    """pyhf's observed and five expected limits in cm², and the seconds that it took.

    The detector has bins, and backgrounds whose counts are constrained. The signal comes from the
    plain spectrum, so that the two codes share no binning. `guess` sets only the unit.
    """
    import pyhf

    edges = detector.data.edges
    bare = detector.replace(background=None)
    signal = expected_spectrum(bare, Wimp(mass, cross_section=guess)).in_bins(edges)

    def sample(name, counts, relative, *modifiers):
        ends = {"hi_data": list(counts * (1 + relative)), "lo_data": list(counts * (1 - relative))}
        spread = {"name": name, "type": "histosys", "data": ends}
        return {"name": name, "data": list(counts), "modifiers": [spread, *modifiers]}

    strength = {"name": "mu", "type": "normfactor", "data": None}
    samples = [sample("signal", signal, detector.exposure_uncertainty, strength)]
    for number, one in enumerate(detector.background):
        counts = expected_spectrum(bare.replace(background=one), Wimp(mass, cross_section=0))
        samples.append(sample(f"b{number}", counts.in_bins(edges), one.uncertainty / one.expected))
    start = time.process_time()
    model = pyhf.Model({"channels": [{"name": "all", "samples": samples}]}, poi_name="mu")
    data = [*detector.data.counts, *model.config.auxdata]
    observed, expected = pyhf.infer.intervals.upper_limits.toms748_scan(
        data, model, 0.2, 4.0, level=0.1, rtol=1e-3
    )
    return guess * np.array([observed, *expected], float), time.process_time() - start


def binned_xenon():
    backgrounds = [
        wm.Background(300, uncertainty=30),
        wm.Background(40, "exponential", 10, scale=8),
    ]
    planned = wm.Experiment(
        "Xe", q_min=3, q_max=60, exposure=3e5, resolution=0.8, exposure_uncertainty=0.1,
        efficiency=[[0, 0.1], [8, 0.8], [80, 0.9]], background=backgrounds,
    )  # fmt: skip
    edges = np.geomspace(3, 60, 13)
    means = expected_spectrum(planned, Wimp(50, cross_section=0)).in_bins(edges)
    return planned.replace(energies=wm.Bins(edges, np.random.default_rng(0).poisson(means)))


def as_fitted(detector):
    """pyhf expects from the backgrounds as fitted, and `sensitivity` from them as declared."""
    searches = Searches([detector], DEFAULT_INTERACTION)
    none = searches.problem(
        np.zeros((1, 1, len(searches.counts))), searches.counts, searches.nominal
    )
    shifts = profile.solve(none, np.zeros(1), searches.nominal).shifts[searches.effects.is_linear]
    return detector.replace(
        background=[
            wm.Background(b.expected + shift, b.shape, b.uncertainty, scale=b.scale)
            for b, shift in zip(detector.background, shifts, strict=True)
        ]
    )


def our_limits(detector, masses):
    """The same six for each mass, in rows."""
    observed = wm.upper_limit([detector], masses, calibration="asymptotic").cross_sections
    reach = wm.sensitivity([as_fitted(detector)], masses, calibration="asymptotic")
    (low, high), (lowest, highest) = reach.bands[1], reach.bands[2]
    return np.transpose([observed, lowest, low, reach.median, high, highest])


def against_pyhf():
    """Processor time for the observed and expected limits. Ours includes the detector's response
    and the discovery reach. pyhf is given the signal, and a bracket around our answer."""
    import pyhf

    detector, masses = binned_xenon(), np.geomspace(8, 1000, 30)
    our_limits(detector, masses[:1])  # loads the kernels
    start = time.process_time()
    ours = our_limits(detector, masses)
    seconds = time.process_time() - start
    theirs = [pyhf_limits(detector, mass, row[3]) for mass, row in zip(masses, ours, strict=True)]
    errors = np.abs(ours / [limits for limits, _ in theirs] - 1)
    their_seconds = sum(taken for _, taken in theirs)
    yield {
        "pyhf": pyhf.__version__,
        "masses": len(masses),
        "worst_observed": errors[:, 0].max(),
        "worst_expected": errors[:, 1:].max(),
        "seconds": seconds,
        "pyhf_seconds": their_seconds,
        "speedup": their_seconds / seconds,
    }


def eta_reference():
    """log₁₀ η̃ at 9 GeV, against the output of CoddsDM."""
    if not (path := SHARED / "searches/halo_independent_reference.json").exists():
        return
    stored = json.loads(path.read_text())
    best = stored["cdms_si_best_fit"]
    # CoddsDM's background has these densities at the events; the rest of its 0.7 lies higher up.
    shape = np.array([[7, 0.0185176], [8.2, 0.0185176], [9.5, 0.0203303], [12.3, 0.0217355]])
    shape = np.vstack([shape, [14, shape[-1, 1]]])
    end = 14 + 2 * (0.7 - np.trapezoid(shape[:, 1], shape[:, 0])) / shape[-1, 1]
    silicon = CDMS_SI.replace(
        resolution=lambda energy: np.sqrt(0.085849 + 0.003136 * energy),
        background=wm.Background(0.7, np.vstack([shape, [end, 0]])),
    )
    for fn_fp, steps in (
        (1, best["coddsdm"]["log10_eta_tilde"]),
        (-0.7, best["separate_script"]["log10_eta_tilde_for_fn_fp_minus_0p7"]),
    ):
        speeds, values = np.transpose(stored["upper_limits"][f"SuperCDMS_{fn_fp}"])
        bounds = wm.halo_bounds([SUPERCDMS], 9, speeds, statistic="maximum-gap", fn_fp=fn_fp)
        rows = [("SuperCDMS limit", speeds, bounds.limits["SuperCDMS"], values)]
        bounds = wm.halo_bounds([silicon], 9, [400, 450, 500, 550], fn_fp=fn_fp)
        rows.append(("CDMS-II Si fit", bounds.speeds, bounds.best, np.repeat(steps, [3, 1])))
        for what, *columns in rows:
            for speed, ours, theirs in zip(*columns, strict=True):
                difference = np.log10(ours) - theirs
                yield {"what": what, "fn_fp": fn_fp, "speed": speed, "difference": difference}


def true_eta(halo, mass, cross_section, speeds):
    """ρ σ c² η / m in 1/day."""
    return halo.density * cross_section / mass * 299_792.458**2 * 1e5 * 86_400 * halo.eta(speeds)


def band():
    """The share of 90% bands that hold the true η̃, for silicon and germanium at 20 GeV."""
    flat = wm.Background(2, uncertainty=0.5)
    planned = [
        GERMANIUM.replace(background=flat, exposure_uncertainty=0.05),
        wm.Experiment("Si", q_min=5, q_max=60, exposure=3e4, background=wm.Background(1)),
    ]
    speeds = np.array([250.0, 350.0, 500.0])
    cold = wm.make_halo("stream", speed=400, v0=0, fraction=1)
    for name, halo, cross_section in (
        ("standard", "shm", 2e-45),
        ("standard", "shm", 4e-44),
        ("30% in a stream", "stream", 1e-44),
        ("one speed, 400 km/s", cold, 1e-44),
        ("no signal", "shm", 0.0),
    ):
        truth = true_eta(wm.make_halo(halo), 20, cross_section, speeds)
        plan = wm.StudyPlan(planned, mass=20, halo=halo, cross_section=cross_section, seed=1)
        held, events, failed = np.zeros(3), 0.0, 0
        for toy in toys_of(plan, BAND_TOYS):
            events += sum(one.data.total for one in toy) / BAND_TOYS
            try:
                bounds = wm.halo_bounds(toy, 20, speeds)
            except wm.InputError:
                failed += 1
            else:
                held += (bounds.lower <= truth) & (truth <= bounds.upper)
        shares = {f"at_{v:.0f}": n / BAND_TOYS for v, n in zip(speeds, held, strict=True)}
        yield {"halo": name, "events": events, "toys": BAND_TOYS, "failed": failed, **shares}


if __name__ == "__main__":
    run_parts("limits", coverage, published, against_pyhf, eta_reference, band)

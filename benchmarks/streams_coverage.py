"""Coverage of the default fit with few events, kinematic edges and null results.

python benchmarks/streams_coverage.py [PART ...]

The parts are named, free_ratio, random, cells, halos, twin and real. Coverage needs the test at the
true mass alone, so the first three leave out the search for the intervals' ends. They calibrate
with 199 toys, as a study does. The constants were settled on random set-ups from seed 1000 on.
"""

import json
import tempfile
import time

import numpy as np
import score_coverage
import streams_setups
from common import run_parts

import wimpmass as wm
from wimpmass.inference.mass_test import deviate_of_p
from wimpmass.inference.toy_batch import FIELDS, TRUE_DEVIATE, Toys
from wimpmass.io.config.example import write_real
from wimpmass.methods.checked import CheckedBatch
from wimpmass.methods.score.profiles import Profiles
from wimpmass.methods.streams import equations
from wimpmass.methods.streams.kernels import OwnHalos, Source, toy_tensions
from wimpmass.methods.streams.tension import own_matrices
from wimpmass.studies.result import StudyRow
from wimpmass.studies.simulation import Scenario

FIRST_SEED = 47_000  # every set-up has its own


def fitted_toys(plan, count, seed):
    """For each toy: the batch, the data, their fits, the score's record, and if that passed."""
    mass = plan.masses[0]
    scenario = Scenario(plan, mass)
    source = scenario.source()
    batch = CheckedBatch(scenario.detectors, source.highest_energy, plan.fits(mass)[0].options)
    draws = source.for_toys(seed, np.arange(count))
    toys = Toys(draws, np.arange(len(scenario.detectors)), mass)
    records = np.full((count, len(FIELDS)), np.nan)
    for record, (data, fits, passed) in zip(records, batch.checked(toys, records), strict=True):
        yield batch, data, fits, record, passed


def coverages(name, deviates):
    """A toy that failed has NaN, and covers nothing."""
    return {f"{name}_{sigma}sigma": np.mean(np.abs(deviates) <= sigma) for sigma in (1, 2)}


def measured(plan, count, seed, wrong_mass=None):
    mass, rows = plan.masses[0], []
    for batch, _, fits, record, passed in fitted_toys(plan, count, seed):
        test = batch.streams.test(fits)
        streams, wrong = test.deviate(mass), np.nan
        if wrong_mass:
            wrong = test.deviate(wrong_mass)
            inside = record[FIELDS.index("lower_2sigma")] <= wrong_mass
            if passed:
                wrong = 0 if inside and wrong_mass <= record[FIELDS.index("upper_2sigma")] else 3
        # The compatibility is the greatest p, so the whole scan is needed only if this one is low.
        in_conflict = test.p_at(test.fits.best) < 0.05 and test.compatibility < 0.05
        streams = np.nan if test.fits.failures else streams
        rows.append((passed, record[TRUE_DEVIATE], streams, wrong, in_conflict, fits.counts.sum()))
    passed, score, streams, wrong, in_conflict, events = np.array(rows, float).T
    default = np.where(passed, score, streams)
    entry = {"mass": mass, "events": events.mean(), "toys": count}
    entry |= {"failed": int(np.isnan(default).sum()), "score_passed": passed.mean()}
    entry |= coverages("default", default) | coverages("score", score)
    entry |= coverages("streams", streams) | {"compatibility_below_0.05": in_conflict.mean()}
    return entry | ({"accepts_thrice_the_mass": np.mean(wrong <= 2)} if wrong_mass else {})


def named(toys=1000):
    for seed, (name, plan) in enumerate(streams_setups.named(), FIRST_SEED):
        wrong_mass = 3 * plan.masses[0] if "hint" in name else None
        yield {"setup": name} | measured(plan, toys, seed, wrong_mass)


def free_ratio(toys=1000):
    """The mass and f_n/f_p together, where the data barely constrain the ratio."""
    plan, rows = streams_setups.free_ratio(), []
    for batch, data, fits, record, passed in fitted_toys(plan, toys, FIRST_SEED + 50):
        rank = batch.model.rank_of(1.0)
        ratio = Profiles(data).parameter.deviate(rank)
        default = score = record[TRUE_DEVIATE], ratio
        if not passed:
            test = batch.streams.test(fits)
            p_value = test.tension.p_value(test.fits.best_position(rank), rank)
            default = test.deviate(plan.masses[0]), deviate_of_p(p_value)
            default = (np.nan, np.nan) if test.fits.failures else default
        rows.append((passed, *default, *score))
    passed, *columns = np.array(rows, float).T
    entry = {"toys": toys, "failed": int(np.isnan(columns[0]).sum()), "score_passed": passed.mean()}
    for name, deviates in zip(("mass", "ratio", "score_mass", "score_ratio"), columns, strict=True):
        entry |= coverages(name, deviates)
    yield entry


def random(setups=60, toys=200):
    for seed in range(setups):
        plan = streams_setups.drawn(seed)
        entry = {"seed": seed, "targets": [e.name for e in plan.experiments]}
        entry["splitting"] = plan.interaction.splitting
        yield entry | measured(plan, toys, FIRST_SEED + 100 + seed)


def cells(toys=500):
    """The score's own cells, fitted both ways on the same toys."""
    for seed, (name, plan) in enumerate(score_coverage.cells(), score_coverage.FIRST_SEED):
        default, score = wm.study(
            plan, methods=["auto", "score"], toys=toys, seed=seed, workers=1
        ).rows
        yield compared(name, default, score)


def halos(toys=10):
    """The same for the programme in each of the simulated halos, pooled."""
    if not score_coverage.SIMULATED_HALOS.exists():
        return
    table, records = json.loads(score_coverage.SIMULATED_HALOS.read_text()), []
    for seed, entry in enumerate(table["halos"], score_coverage.FIRST_SEED + 100):
        halo = wm.TabulatedHalo(table["speed_km_s"], [0, *entry["f"][1:]])
        settings = {"halo": halo, "toys": toys, "seed": seed, "methods": ["auto", "score"]}
        rows = wm.study(score_coverage.PROGRAMME, workers=1, **settings).rows
        records.append([row.records for row in rows])
    pooled = (StudyRow("score", None, 50.0, np.nan, one) for one in np.concatenate(records, axis=1))
    yield compared(f"programme, {len(records)} simulated halos", *pooled)


def compared(name, default, score):
    entry = {"setup": name, "mass": score.true_mass, "toys": len(score.records)}
    entry |= {"failed": default.summary["failed"], "fell_back": default["fell_back"].mean()}
    for label, row in (("default", default), ("score", score)):
        entry |= {f"{label}_{s}sigma": row.summary[f"coverage_{s}sigma"] for s in (1, 2)}
        entry[f"{label}_median"] = [row.summary[f"median_{end}"] for end in ("lower", "upper")]
    widths = score_coverage.width(default), score_coverage.width(score)
    return entry | {"width_ratio": 1.0 if widths[0] == widths[1] else widths[0] / widths[1]}


def twin(toys=30):
    """One toy's tension in the kernel and in SciPy: their difference, and the ratio of times."""
    setups = dict(streams_setups.named())
    for name in ("a hint beside a null result", "Si, Ge: 160 each", "Xe, CaWO4: 600 each"):
        differences, seconds = [], np.zeros(2)
        for batch, _, fits, *_ in fitted_toys(setups[name], toys, FIRST_SEED + 200):
            test = batch.streams.test(fits)
            position = test.streams.position_of(setups[name].masses[0])
            problem, fit = test.fits.problem(position, 0.0), test.fits.fit(position, 0.0)
            own = own_matrices(test.streams)
            starts = OwnHalos(own, test.tension.own.strengths)
            source = Source(fit.signal + fit.backgrounds, fit.shifts)
            arguments = problem, fit.strengths, starts, source, 1
            toy_tensions(*arguments, 1, -np.inf, 1)
            start = time.process_time()
            toy_tensions(*arguments, 100, -np.inf, 100)
            middle = time.process_time()
            plain = equations.tension(problem.matrix[0], own[:, 0], fit.backgrounds, problem.counts)
            seconds += (middle - start) / 100, time.process_time() - middle
            differences.append(plain - test.tension.value(position, 0.0))
        entry = {"setup": name}
        entry |= {"largest_difference": np.abs(differences).max()}
        yield entry | {"microseconds": 1e6 * seconds[0] / toys, "gain": seconds[1] / seconds[0]}


def real(masses=(1, 5, 7, 9, 15, 50, 500)):
    """p(m) of the real example; by default, and with twenty times the toys."""
    with tempfile.TemporaryDirectory() as folder:
        searches = wm.load_analysis(write_real(folder)[0]).experiments
    wm.fit(searches, calibration_toys=50)
    for count in (2, 3):
        for ratio in (1, -0.7):
            options = {"fn_fp": ratio, "max_speed": 800}
            start = time.process_time()
            result = wm.fit(searches[:count], **options)
            entry = {"searches": count, "fn_fp": ratio, "seconds": time.process_time() - start}
            finer = wm.fit(searches[:count], calibration_toys=39_999, **options)
            entry |= {"masses": masses, "p": result.p_value(masses).round(4).tolist()}
            yield entry | {"finer_p": finer.p_value(masses).round(4).tolist()}


if __name__ == "__main__":
    run_parts("streams", named, free_ratio, random, cells, halos, twin, real)

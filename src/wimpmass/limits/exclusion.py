"""`upper_limit` and `sensitivity`: cross sections against the mass, for an assumed halo."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.progress import tracked
from wimpmass.detector.experiment import Experiment
from wimpmass.inference.checks import as_experiments, short_table_warnings
from wimpmass.inference.result import describe_experiment
from wimpmass.inference.scanning import WIDEST_RANGE
from wimpmass.limits import statistics
from wimpmass.limits.profile import BAND_SIGMAS, Calibration, ProfileTest
from wimpmass.limits.results import Sensitivity, UpperLimit
from wimpmass.limits.searches import Searches
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.halos import Halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.scattering import Wimp, require_fixed

_LIGHT_MASSES = np.outer([0.01, 0.1, 1], [1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10]).round(4)
_USUAL_MASSES = np.append(_LIGHT_MASSES, [12, 15, 20, 30, 40, 60, 100, 200, 400, 1000])
_MOST_MASSES = 1000
_FAINTEST_SHOWN = 1e-6  # of the signal at the best mass


def upper_limit(
    experiments: Iterable[Experiment],
    masses: ArrayLike | None = None,
    *,
    cl: float = 0.9,
    halo: HaloLike = "shm",
    statistic: str = "auto",
    calibration: str = "auto",
    toys: int = statistics.USUAL_TOYS,
    seed: int = 0,
    fn_fp: float = 1.0,
    interaction: Interaction | None = None,
) -> UpperLimit:
    """The greatest WIMP–proton cross section that the data allow at each mass.

    Args:
        experiments: one or more, each with its exposure. Several give one combined limit.
        masses: in GeV, one or several. By default round ones, from the lightest in reach to 1 TeV.
        cl: the one-sided confidence level.
        halo: anything that `make_halo` takes.
        statistic: "cls", on the profile likelihood; "poisson", on the total count; or Yellin's
            "maximum-gap" or "optimum-interval", which subtract no background. "auto" takes the
            optimum interval if every background is unknown, the count for a lone bin, else CLs.
        calibration: of CLs: "asymptotic", "toys", or "auto" for toys where the counts are few.
        toys, seed: how many toys there are of each hypothesis at each trial signal, and which.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p.

    Returns:
        The limits, which print as a table, plot, and turn into JSON.

    Example:
        >>> xenon = wm.Experiment("Xe", [], q_min=5, q_max=50, exposure="1 t yr")
        >>> limit = wm.upper_limit([xenon], masses=[1, 50], statistic="poisson")
        >>> print(*(f"{one:.1e}" for one in limit.cross_sections), limit.events[1].round(3))
        inf 9.9e-48 2.303
    """
    searches, model = _searches(experiments, interaction, fn_fp), make_halo(halo)
    cl, chosen = statistics.check_cl(cl), statistics.check_calibration(calibration, toys, seed)
    limiter = statistics.Limiter(searches, statistic, cl, chosen)
    trials = _masses(masses, searches, model)
    found = [
        limiter.limit(Wimp(mass, model, interaction=searches.interaction))
        for mass in tracked(trials.tolist(), "Limits")
    ]
    cross_sections, events, calibrations = zip(*found, strict=True)
    warnings = [
        *statistics.input_warnings(searches.experiments, searches.interaction),
        *limiter.warnings(),
        *statistics.toy_warning(chosen),
        *_nothing_seen(cross_sections),
    ]
    return UpperLimit(
        trials,
        np.array(cross_sections),
        np.array(events),
        limiter.statistic,
        list(calibrations),
        warnings,
        _settings(searches, model, cl, chosen) | {"statistic": statistic},
        [describe_experiment(experiment) for experiment in searches.experiments],
    )


def sensitivity(
    planned: Iterable[Experiment],
    masses: ArrayLike | None = None,
    *,
    cl: float = 0.9,
    halo: HaloLike = "shm",
    calibration: str = "auto",
    toys: int = statistics.USUAL_TOYS,
    seed: int = 0,
    fn_fp: float = 1.0,
    interaction: Interaction | None = None,
) -> Sensitivity:
    """The CLs limits to expect from the declared backgrounds, and the reach of a 3σ discovery.

    Args:
        planned: one or more detectors, each with its exposure. Their events are ignored, but
            their bins are kept.
        masses, cl, halo, calibration, toys, seed, interaction, fn_fp: as for `upper_limit`.

    Returns:
        The median limit, its bands and the discovery reach. They print, plot and turn into JSON.

    Example:
        >>> flat = wm.Background(400, uncertainty=40)
        >>> xenon = wm.Experiment("Xe", q_min=5, q_max=50, exposure="1 t yr", background=flat)
        >>> reach = wm.sensitivity([xenon], masses=50)
        >>> bool(reach.bands[1][0] < reach.median < reach.bands[1][1] < reach.discovery)
        True
    """
    given = as_experiments(planned)
    if unknown := [experiment.name for experiment in given if experiment.has_unknown_background]:
        raise InputError(
            f"{unknown[0]} has an unknown background, from which nothing can be expected. Give the "
            "background a count and a shape, or leave the detector out."
        )
    searches, model = _searches(given, interaction, fn_fp), make_halo(halo)
    cl, chosen = statistics.check_cl(cl), statistics.check_calibration(calibration, toys, seed)
    trials = _masses(masses, searches, model)
    found = np.full((len(BAND_SIGMAS) + 1, len(trials)), math.inf)
    calibrations, spreads = [""] * len(trials), []
    for index, mass in enumerate(tracked(trials.tolist(), "Sensitivity", len(trials))):
        wimp = Wimp(mass, model, interaction=searches.interaction)
        signal = searches.signal(wimp)
        if (total := signal[0].sum()) >= statistics.INVISIBLE:
            test = ProfileTest(searches, signal, cl, chosen)
            found[:, index] = np.array([*test.expected(), test.discovery()]) / total
            found[:, index] *= wimp.cross_section
            calibrations[index] = "toys" if test.uses_toys else "asymptotic"
            spreads.append(searches.signal_spread(signal))
    limits = dict(zip(BAND_SIGMAS, found, strict=False))
    warnings = [
        *(f"{e.name}: {note}" for e in given for note in (*e.notes, *short_table_warnings(e))),
        *statistics.interaction_warnings(searches.experiments, searches.interaction),
        *statistics.spread_warning(spreads),
        *statistics.toy_warning(chosen),
        *_nothing_seen(limits[0]),
    ]
    if not any(experiment.background for experiment in given):
        warnings.append("No background is declared, so a single event counts as a discovery.")
    return Sensitivity(
        trials,
        limits[0],
        {sigma: (limits[-sigma], limits[sigma]) for sigma in (1, 2)},
        found[-1],
        calibrations,
        warnings,
        _settings(searches, model, cl, chosen),
        [describe_experiment(experiment) for experiment in searches.experiments],
    )


def _searches(
    experiments: Iterable[Experiment], interaction: Interaction | None, fn_fp: float
) -> Searches:
    fixed = require_fixed(resolve_interaction(interaction, fn_fp), "A limit")
    return Searches(statistics.check_searches(experiments), fixed)


def _masses(masses: ArrayLike | None, searches: Searches, halo: Halo) -> Floats:
    if masses is None:
        wimps = (Wimp(mass, halo, interaction=searches.interaction) for mass in _USUAL_MASSES)
        totals = np.array([searches.signal(wimp)[0].sum() for wimp in wimps])
        return _USUAL_MASSES[np.argmax(totals >= _FAINTEST_SHOWN * totals.max()) :].copy()
    given = check_array("masses", masses, unit="GeV").ravel()
    if not 0 < len(given) <= _MOST_MASSES:
        raise InputError(f"Give between 1 and {_MOST_MASSES} masses, not {len(given)}.")
    for mass in (given.min(), given.max()):
        check_number("A mass in GeV", mass, at_least=WIDEST_RANGE[0], at_most=WIDEST_RANGE[1])
    return given


def _settings(searches: Searches, halo: Halo, cl: float, chosen: Calibration) -> dict[str, Any]:
    return {
        "cl": cl,
        "halo": repr(halo),
        "calibration": chosen.name,
        "toys": chosen.toys,
        "seed": chosen.seed,
        **searches.interaction.settings(),
    }


def _nothing_seen(limits: ArrayLike) -> Iterator[str]:
    if np.isinf(limits).all():
        yield "There is no limit at any of these masses. Check them, the halo and the windows."

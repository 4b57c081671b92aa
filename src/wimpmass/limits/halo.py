"""`halo_bounds`: what the data say of η̃(v_min) = ρ σ_p c² η / m at one mass, for any halo.

η̃ never rises, so it is a sum of steps, each of which is a cold stream. The least η̃ through a point
is one step, so a limit on that stream is a limit on η̃ there (Fox, Liu and Weiner,
arXiv:1011.1915). The band comes from forcing the fit through a point (Gelmini et al.,
arXiv:1507.03902).
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from wimpmass._util.arguments import check_array, check_number
from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass._util.progress import reporting_progress
from wimpmass.detector.experiment import Experiment, unique_labels
from wimpmass.inference.result import describe_experiment
from wimpmass.inference.scanning import WIDEST_RANGE
from wimpmass.inference.speed_bound import check_max_speed, low_speed_warning
from wimpmass.limits import statistics
from wimpmass.limits.results import HaloBounds
from wimpmass.limits.searches import Searches, falling_root, solve, solve_held
from wimpmass.model.sample import BINS, SPEED
from wimpmass.model.streams import IN_USE, StreamBasis
from wimpmass.physics.constants import CM_PER_KM, SECONDS_PER_DAY, SPEED_OF_LIGHT
from wimpmass.physics.halos import FASTEST_WIMP, SLOWEST_HALO, SingleSpeed
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.scattering import Wimp, rate_scale, require_fixed

_USUAL_TOP = 1000.0  # km/s
_USUAL_SPEEDS, _MOST_SPEEDS = 50, 1000
_ROUND_STEPS = np.array([1, 2, 5, 10, 20, 50, 100, 200])  # km/s
_ALIKE = 1e-9  # of a step's events
_NEAR_ONSET = 1.03  # times a detector's least speed; below it the lattice overrates a stream
_TENSION = 0.01  # a p-value


def halo_bounds(
    experiments: Iterable[Experiment],
    mass: float,
    speeds: ArrayLike | None = None,
    *,
    cl: float = 0.9,
    statistic: str = "auto",
    max_speed: float | None = None,
    fn_fp: float = 1.0,
    interaction: Interaction | None = None,
) -> HaloBounds:
    """Each detector's limit on η̃(v_min) = ρ σ_p c² η / m, and their joint fit with its band.

    Args:
        experiments: one or more, each with its exposure.
        mass: the WIMP's, in GeV.
        speeds: values of v_min in km/s. By default round ones, from the slowest in reach.
        cl: the confidence level: one-sided for the limits, and two-sided for the band.
        statistic: of the limits, as for `upper_limit`. "auto" takes the optimum interval over an
            unknown background, and else a Poisson count in the bins that suit each speed.
        max_speed: assume in the fit that no WIMP is faster, in km/s in the laboratory.
        interaction, fn_fp: how the WIMP scatters, or as a shorthand its f_n/f_p.

    Returns:
        The bounds in 1/day, which print as a table, plot, and turn into JSON.

    Example:
        >>> silicon = wm.Experiment("Si", [8.2, 9.5, 12.3], q_min=7, q_max=100, exposure=25)
        >>> bounds = wm.halo_bounds([silicon], mass=9, speeds=[300, 500])
        >>> bounds.upper[0].item(), bool(0 < bounds.lower[1] < bounds.best[1] < bounds.upper[1])
        (inf, True)
    """
    ordered, cl = statistics.check_searches(experiments), statistics.check_cl(cl)
    interaction = require_fixed(resolve_interaction(interaction, fn_fp), "A bound on the halo")
    mass = check_number("mass", mass, at_least=WIDEST_RANGE[0], at_most=WIDEST_RANGE[1], unit="GeV")
    max_speed = None if max_speed is None else check_max_speed(max_speed)
    calibration = statistics.check_calibration("auto", statistics.USUAL_TOYS, 0)
    limiters = {
        label: statistics.Limiter(Searches([one], interaction), statistic, cl, calibration, True)
        for label, one in zip(unique_labels(ordered), ordered, strict=True)
    }
    searches = Searches(ordered, interaction, suit_events=True)
    trials = _speeds(speeds, searches.recoils(mass)[SPEED], max_speed)
    fit = _StepFit(searches, mass, trials, max_speed)
    band = np.empty((3, len(trials)))
    limits = {label: np.empty(len(trials)) for label in limiters}
    with reporting_progress("Speeds", len(trials)) as advance:
        for index, speed in enumerate(trials.tolist()):
            band[:, index] = fit.band(speed, cl)
            step = _unit_step(mass, speed, interaction)
            for label, limiter in limiters.items():
                limits[label][index] = limiter.limit(step)[0] / step.cross_section
            advance()
    warnings = [
        *statistics.input_warnings(ordered, interaction),
        *(() if max_speed is None else low_speed_warning(max_speed)),
        *(f"{label}: {w}" for label, limiter in limiters.items() for w in limiter.warnings()),
        *statistics.toy_warning(calibration),
        *fit.warnings(),
    ]
    settings = {"cl": cl, "statistic": statistic, "max_speed": max_speed, **interaction.settings()}
    return HaloBounds(
        mass,
        trials,
        band[1],
        band[0],
        band[2],
        limits,
        {label: limiter.statistic for label, limiter in limiters.items()},
        warnings,
        settings,
        [describe_experiment(experiment) for experiment in ordered],
    )


def _unit_flux(mass: float, speed: ArrayLike) -> Floats:
    """The ρ σ_p, in GeV/cm, with which a stream has η̃ = 1/day."""
    return np.multiply(speed, mass / (SPEED_OF_LIGHT**2 * CM_PER_KM * SECONDS_PER_DAY))


def _unit_step(mass: float, speed: float, interaction: Interaction) -> Wimp:
    return Wimp(mass, SingleSpeed(speed, 1.0), float(_unit_flux(mass, speed)), interaction)


def _speeds(speeds: ArrayLike | None, needed: Floats, max_speed: float | None) -> Floats:
    if speeds is None:
        low = needed.min()
        top = min(max_speed or max(min(needed.max(), _USUAL_TOP), 2 * low), FASTEST_WIMP)
        if low >= top:
            raise InputError(
                f"At this mass the detectors see no WIMP slower than {low:.4g} km/s. Try a heavier "
                "one, or give `speeds`."
            )
        step = _ROUND_STEPS[np.searchsorted(_ROUND_STEPS, (top - low) / _USUAL_SPEEDS)]
        return np.asarray(step * np.arange(max(low // step, 1.0), top // step + 1))
    given = check_array("speeds", speeds, unit="km/s").ravel()
    if not 0 < len(given) <= _MOST_SPEEDS:
        raise InputError(f"Give between 1 and {_MOST_SPEEDS} speeds, not {len(given)}.")
    for speed in (given.min(), given.max()):
        check_number("A speed in km/s", speed, at_least=SLOWEST_HALO, at_most=FASTEST_WIMP)
    return given


class _StepFit:
    """The best sum of steps of η̃, whose heights are the strengths. One ends at each `wanted`."""

    def __init__(
        self, searches: Searches, mass: float, wanted: Floats, max_speed: float | None
    ) -> None:
        self._searches = searches
        basis, recoils = StreamBasis(searches.binned, searches.sample), searches.recoils(mass)
        speeds = np.union1d(basis.speeds(recoils[SPEED]), wanted)
        if max_speed is not None:
            speeds = np.append(speeds[speeds < max_speed], max_speed)
        matrix = basis.matrix(recoils, speeds)
        matrix *= rate_scale(mass, _unit_flux(mass, speeds), 1.0)[:, None]
        is_exact = np.isin(speeds, wanted)
        for d in range(len(searches.experiments)):
            onset = recoils[SPEED, searches.sample.owners == d].min()
            is_exact |= (speeds > onset / _NEAR_ONSET) & (speeds < onset * _NEAR_ONSET)
        for k in np.flatnonzero(is_exact & (speeds >= SLOWEST_HALO) & (speeds <= FASTEST_WIMP)):
            matrix[:, k] = searches.signal(_unit_step(mass, speeds[k], searches.interaction))
        self._speeds, self._events = speeds, matrix[0].sum(axis=1)
        self._problem = searches.problem(matrix, searches.counts, searches.nominal)
        self._best = solve(self._problem, np.zeros(len(speeds)), searches.nominal)
        self._steps = int(np.count_nonzero(self._best.strengths * self._events > IN_USE))
        self._best = self._best._replace(strengths=self._least_of_equals(self._best.strengths))

    def _least_of_equals(self, heights: Floats) -> Floats:
        """Of the halos that fit as well as this one, that with the least η̃ at low speeds.

        A detector with one bin cannot tell its steps apart, and one with an unknown background
        needs none.
        """
        matrix, least = self._problem.matrix, np.zeros(len(heights))
        spectra = matrix[0] / (self._events[:, None] + 1e-300)
        is_needed = spectra @ np.repeat(~self._searches.effects.is_unknown, BINS) > _ALIKE
        for k in np.flatnonzero((heights > 0) & is_needed):
            fastest = np.flatnonzero(np.abs(spectra - spectra[k]).max(axis=1) < _ALIKE)[-1]
            least[fastest] += heights[k] * self._events[k] / self._events[fastest]
        return least

    def band(self, speed: float, cl: float) -> tuple[float, float, float]:
        """The least, the best and the greatest η̃ at one of the wanted speeds."""
        from scipy.special import chdtri, ndtri

        best, k = self._best, int(np.searchsorted(self._speeds, speed))
        if k == len(self._speeds):
            return 0.0, 0.0, 0.0
        # A copy of the step stands for one that ends just short of this speed.
        matrix = np.insert(self._problem.matrix, k, self._problem.matrix[:, k], axis=1)
        problem = self._problem._replace(matrix=np.ascontiguousarray(matrix))
        reaches, start = np.arange(matrix.shape[1]) > k, np.insert(best.strengths, k, 0.0)
        fitted, z = float(start[reaches].sum()), float(ndtri((1 + cl) / 2))

        def distance(value: float) -> float:
            """In σ, of the best fit through this η̃."""
            strengths = np.where(reaches, start * (min(value / fitted, 1) if fitted else 0), start)
            strengths[k if value < fitted else k + 1] += abs(value - fitted)
            held = self._searches.holding(problem, reaches.astype(float), value)
            rise = solve_held(held, strengths, best.shifts).deviance - best.deviance
            return math.sqrt(max(rise, 0.0))

        lower, upper = 0.0, math.inf
        # Zero can take away all steps at once, each of which may have been fitting noise.
        if fitted and distance(0.0) ** 2 > chdtri(max(self._steps, 1), 1 - cl):
            fall = falling_root(lambda fall: z - distance(fitted / (1 + fall)), 1.0, 2.0)
            lower = fitted / (1 + fall)
        if self._events[k] >= statistics.INVISIBLE:
            # Wilks' theorem would rule out a signal too faint to be sure of giving any event.
            faintest = -math.log1p(-cl) / self._events[k]
            rise = falling_root(lambda rise: z - distance(fitted + rise), faintest, 2.0)
            upper = max(fitted + rise, faintest)
        return lower, fitted, upper

    def warnings(self) -> Iterator[str]:
        from scipy.special import chdtri

        searches, problem, best = self._searches, self._problem, self._best
        if not self._events.max() >= statistics.INVISIBLE:
            yield "No detector can see a WIMP of this mass at any allowed speed."
        tension = best.deviance
        for d in range(len(searches.experiments)):
            own = np.ascontiguousarray(problem.matrix[..., d * BINS : (d + 1) * BINS])
            alone = problem._replace(matrix=own, first=d)
            tension -= solve(alone, np.zeros(own.shape[1]), searches.nominal).deviance
        if tension > chdtri(max(self._steps + len(searches.experiments) - 1, 1), _TENSION):
            yield (
                f"The detectors disagree at this mass: one halo for all fits worse by "
                f"{tension:.1f} in −2 ln L than one for each. The band is then a compromise; a fit "
                'by "streams" gives the p-value.'
            )
        elif searches.goodness_of_fit(best) < statistics.POOR_FIT:
            yield (
                f"No halo fits the data at this mass (p < {statistics.POOR_FIT:g}), so the band "
                "means nothing. Check the backgrounds."
            )
        if bare := [e.name for e in searches.experiments if e.data.total and not e.background]:
            yield (
                f"No background is declared for {', '.join(bare)}, so the fit takes every event "
                "for a WIMP."
            )

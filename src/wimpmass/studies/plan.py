"""What a study, a simulation or a forecast is about: planned detectors and a hypothetical WIMP."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from wimpmass._util.arguments import check_flag, check_integer, check_number, check_seed
from wimpmass._util.arrays import as_tuple
from wimpmass._util.errors import InputError
from wimpmass._util.jsonable import jsonable
from wimpmass.detector.efficiency import efficiency_values
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.resolution import resolution_values
from wimpmass.detector.response import Response
from wimpmass.inference.checks import as_experiments, interaction_notes, short_table_warnings
from wimpmass.inference.result import describe_experiment
from wimpmass.inference.scanning import check_mass_range
from wimpmass.inference.speed_bound import check_max_speed, low_speed_warning
from wimpmass.methods.choice import METHODS, resolve_method, route_options
from wimpmass.physics.curves import evaluate
from wimpmass.physics.form_factors import form_amplitude
from wimpmass.physics.halo_models import HaloLike, make_halo
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.interactions.descriptions import code_digest
from wimpmass.physics.interactions.spin_independent import resolve_interaction
from wimpmass.physics.scattering import DEFAULT_CROSS_SECTION, Wimp, require_fixed

MAX_TOY_FITS = 100_000_000
_NEGLIGIBLE_SHARE = 1e-9  # of the WIMPs; a light one is seen by its very fastest alone

# Options of a fit that share their name with a property of the simulated WIMP.
ASSUMPTIONS = {f"assumed_{name}": name for name in ("fn_fp", "interaction", "halo")}


class PlannedFit(NamedTuple):
    method: str
    options: dict[str, Any]


class StudyPlan:
    """Planned detectors, a hypothetical WIMP, and the fits to make.

    Args:
        experiments: the detectors; any energies that they hold are ignored.
        mass: the true mass in GeV, or several.
        halo: the true halo, as `make_halo` takes it.
        expected_events: recoils before any cut or efficiency: one number for every detector that
            has no exposure, or a list with None for those that have. It sets their exposures.
        cross_section: WIMP–proton, in cm². It is needed if any detector gives its exposure.
            With 0 the toys hold the backgrounds alone.
        interaction, fn_fp: how the WIMP truly scatters, or as a shorthand its f_n/f_p. Fits assume
            it too, unless `assumed_interaction` or `assumed_fn_fp` is given.
        toys: the number of simulated data sets at each mass.
        seed: which toys those are.
        methods: one or more names, all fitted to the same toys.
        keep_parameters: record each toy's true and fitted nuisance parameters, for their pulls.
            The toys are then fitted one by one, which is slower.
        options: those of the methods, such as `max_speed`. `matching` may be a list; "known"
            matches at the true mass unless `match_mass` is given. `assumed_halo` is the halo of
            "fixed-halo".
    """

    def __init__(
        self,
        experiments: Iterable[Experiment],
        *,
        mass: Any,
        halo: HaloLike = "shm",
        expected_events: Any = None,
        cross_section: float | None = None,
        fn_fp: float = 1.0,
        interaction: Interaction | None = None,
        toys: int = 1000,
        seed: int = 0,
        methods: str | Iterable[str] = "auto",
        keep_parameters: bool = False,
        **options: Any,
    ) -> None:
        self.experiments = tuple(e.replace(energies=()) for e in as_experiments(experiments))
        self.masses = tuple(check_number("mass", m, above=0, at_most=1e8) for m in as_tuple(mass))
        self.halo = make_halo(halo)
        self.expected_events = self._check_expected(expected_events)
        if cross_section is None and None in self.expected_events:
            raise InputError("A detector gives its exposure, so the WIMP needs a cross_section.")
        given = DEFAULT_CROSS_SECTION if cross_section is None else cross_section
        self.cross_section = check_number("cross_section", given, at_least=0)
        if self.cross_section == 0 and any(self.expected_events):
            raise InputError(
                "With cross_section = 0 there are no WIMP events to expect. Give each detector's "
                "exposure instead of expected_events."
            )
        self.interaction = require_fixed(resolve_interaction(interaction, fn_fp), "The true WIMP")
        self.fn_fp = getattr(self.interaction, "fn_fp", 1.0)
        self.toys = check_integer("toys", toys, at_least=1, at_most=MAX_TOY_FITS)
        self.seed = check_seed(seed)
        self.keep_parameters = check_flag("keep_parameters", keep_parameters)
        if options.get("max_speed") is not None:
            options["max_speed"] = check_max_speed(options["max_speed"])
        self.options, self.asked_methods = options, as_tuple(methods)
        assumed = self.fit_options()
        names = (resolve_method(name, self.experiments, assumed) for name in self.asked_methods)
        self.methods = tuple(dict.fromkeys(names))
        if not self.masses or not self.methods:
            raise InputError("A study needs at least one mass and one method.")
        if (fits := self.toys * len(self.masses) * len(self.fits(self.masses[0]))) > MAX_TOY_FITS:
            raise InputError(
                f"{fits:,} fits exceed the limit of {MAX_TOY_FITS:,} a study. Split it by seed."
            )

    def _check_expected(self, expected: Any) -> tuple[float | None, ...]:
        if isinstance(expected, Iterable):
            counts = as_tuple(expected)
        else:
            counts = tuple(expected if e.exposure is None else None for e in self.experiments)
            if expected is not None and not any(counts):
                counts = (expected,) * len(counts)  # so that the check below names the conflict
        if len(counts) != len(self.experiments):
            raise InputError(
                f"expected_events needs one entry for each detector, not {expected!r}."
            )
        for experiment, count in zip(self.experiments, counts, strict=True):
            if (count is None) == (experiment.exposure is None):
                raise InputError(
                    f"{experiment.name} needs either expected_events or an exposure, and not both."
                )
        return tuple(
            n if n is None else check_number("expected_events", n, above=0) for n in counts
        )

    def replace(self, **changes: Any) -> StudyPlan:
        """A copy with some arguments changed."""
        keys = ("experiments", "halo", "expected_events", "cross_section", "toys", "seed")
        arguments = {key: getattr(self, key) for key in keys}
        arguments |= {
            "methods": self.asked_methods,
            "keep_parameters": self.keep_parameters,
            "mass": self.masses,
            "interaction": None if "fn_fp" in changes else self.interaction,
        }
        return StudyPlan(**arguments | self.options | changes)

    def wimp(self, mass: float) -> Wimp:
        """The true WIMP, at a mass in GeV."""
        return Wimp(mass, self.halo, self.cross_section, self.interaction)

    def detectors(self, mass: float) -> list[Experiment]:
        """The experiments, each with the exposure that it has for a WIMP of this mass."""
        found = []
        for experiment, expected in zip(self.experiments, self.expected_events, strict=True):
            if expected is not None:
                rate = Response(experiment, self.interaction).scattering.total(self.wimp(mass))
                if not rate > 0:
                    raise InputError(f"With {self.interaction}, {experiment.name} sees no WIMPs.")
                experiment = experiment.replace(exposure=expected / rate)
            found.append(experiment)
        return found

    def fit_options(self) -> dict[str, Any]:
        """The fits' options, with the interaction that they assume."""
        options = {ASSUMPTIONS.get(key, key): value for key, value in self.options.items()}
        if "fn_fp" not in options and "interaction" not in options:
            return options | {"interaction": self.interaction}
        assumed = resolve_interaction(options.get("interaction"), options.pop("fn_fp", 1.0))
        return options | {"interaction": assumed}

    def fits(self, mass: float) -> list[PlannedFit]:
        """Each method with all its options, for toys of this true mass."""
        return [
            PlannedFit(name, complete)
            for name, given in route_options(self.methods, self.fit_options()).items()
            for complete in METHODS[name].expand(METHODS[name].defaults | given, mass)
        ]

    def warnings(self) -> list[str]:
        """What a study or a forecast of this plan must say."""
        found = [
            f"{e.name}: {note}"
            for e in self.experiments
            for note in dict.fromkeys([*e.notes, *short_table_warnings(e)])
        ]
        found += [
            f"{e.name}: its unknown background adds no events to toys or expected counts."
            for e in self.experiments
            if e.has_unknown_background
        ]
        found += interaction_notes(self.interaction, self.experiments)
        if self.cross_section == 0:
            return [*found, "There is no WIMP, so only the significance means anything."]
        if (speed := self.options.get("max_speed")) is not None:
            found += [f"The fits assume that no WIMP is faster than {speed:g} km/s."]
            found += low_speed_warning(speed)
            if (share := self.halo.moment(0, speed)) > _NEGLIGIBLE_SHARE:
                found.append(
                    f"The true halo breaks that bound: a share of {share:.2g} of its WIMPs is "
                    f"faster, up to {self.halo.v_max:.4g} km/s. The intervals may not cover."
                )
        for mass in self.masses:
            low, high = check_mass_range(self.fits(mass)[0].options["mass_range"])
            if not low <= mass <= high:
                found.append(
                    f"The true mass of {mass:g} GeV lies outside mass_range, {low:g} to {high:g} "
                    "GeV, so no fit can find it. Widen mass_range."
                )
        return found

    def describe(self) -> dict[str, Any]:
        """The settings as JSON. Equal descriptions give equal toys."""
        experiments = [
            describe_experiment(e) | {"expected_events": n, "response_sha256": _response_digest(e)}
            for e, n in zip(self.experiments, self.expected_events, strict=True)
        ]
        options = dict(self.options)
        if "assumed_halo" in options:
            options["assumed_halo"] = repr(make_halo(options["assumed_halo"]))
        targets = [experiment.target for experiment in self.experiments]
        if (assumed := options.get("assumed_interaction")) is not None:
            options["assumed_interaction"] = assumed.description()
            options |= code_digest("assumed_interaction_sha256", assumed, targets)
        if self.keep_parameters:  # only then, so that other studies keep their description
            options["keep_parameters"] = True
        keys = ("masses", "cross_section", "toys", "seed", "methods")
        settings = {key: getattr(self, key) for key in keys} | self.interaction.settings()
        settings |= code_digest("interaction_sha256", self.interaction, targets)
        return dict(
            jsonable(
                settings | {"halo": repr(self.halo), "options": options, "experiments": experiments}
            )
        )


def _response_digest(experiment: Experiment) -> str | None:
    """A digest of the user's own functions, sampled: their names say nothing of their values."""
    low, high = experiment.q_min, min(experiment.q_max, experiment.q_min + 200)
    energies = low + (high - low) * np.linspace(0, 1, 257)[1:] ** 2
    samples = [resolution_values(experiment.resolution, energies)]
    if not isinstance(experiment.form_factor, str):
        nuclei = experiment.target.nuclei[: None if experiment.target.is_compound else 1]
        samples += [form_amplitude(experiment.form_factor, n, energies) for n in nuclei]
    samples += [scale.recoils(energies) for scale in experiment.energy_maps.values()]
    if experiment.efficiency_band is not None:
        samples.append(evaluate(experiment.efficiency_band, energies, "efficiency_uncertainty"))
    for efficiency in (experiment.efficiency, experiment.measured_efficiency):
        samples += [efficiency_values(efficiency, e, energies) for e in experiment.target.elements]
    samples += [
        b.density(energies, low, experiment.q_max)
        for b in experiment.background
        if callable(b.shape)
    ]
    for varied in filter(
        None, (b.varied(low, experiment.q_max) for b in experiment.background if b.variations)
    ):
        changes = (change for pair in varied.changes.values() for change in pair)
        samples += [np.interp(energies, varied.energies, change).round(9) for change in changes]
    # Few digits, so that another machine's last bits do not make it another study.
    text = " ".join(f"{value:.6g}" for value in np.concatenate(samples))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def as_plan(source: StudyPlan | Iterable[Experiment], settings: Mapping[str, Any]) -> StudyPlan:
    """A plan from experiments and StudyPlan's arguments, or from a plan and changes to it."""
    if isinstance(source, StudyPlan):
        return source.replace(**settings) if settings else source
    if "mass" not in settings:
        raise InputError("Give the WIMP's true `mass` in GeV.")
    return StudyPlan(source, **settings)

"""The conditional method as studies, forecasts and `auto` see it, and its record."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from wimpmass._util.arrays import Floats
from wimpmass._util.errors import InputError
from wimpmass.detector.data import Events
from wimpmass.detector.experiment import Experiment
from wimpmass.detector.nuisances import Nuisances
from wimpmass.detector.spectra import Spectrum, expected_spectrum
from wimpmass.detector.unquenching import in_recoil_energy
from wimpmass.inference.checks import has_two_targets
from wimpmass.inference.ideal_detectors import factorised
from wimpmass.inference.method import Batch, DeviateOfMass, Method, Options
from wimpmass.inference.scanning import MASS_RANGE, check_mass_range, mass_axis, mass_grid
from wimpmass.inference.toy_batch import Toys
from wimpmass.methods.conditional import workspace
from wimpmass.methods.conditional.cost import ConditionalCost
from wimpmass.methods.conditional.fit import fit_conditional
from wimpmass.methods.conditional.kernels.toys import conditional_toys
from wimpmass.physics.interactions.base import Interaction
from wimpmass.physics.kinematics import minimum_speed
from wimpmass.physics.scattering import Wimp

_ASIMOV_EVENTS = 20_000  # in the sample without noise, all detectors together

# The ratio of the highest to the lowest shared speed. Of a smaller range the tapers leave little.
_LEAST_OVERLAP = 1.1


class ConditionalBatch:
    """Fits toys as `fit_conditional` would with these options, which must all be given.

    The experiments are in canonical order, and no event lies above `highest_energy`, in keV.
    """

    is_compiled = True

    def __init__(
        self, experiments: Sequence[Experiment], highest_energy: float, options: Options
    ) -> None:
        keys = ("calibration", "shape_only", "interaction", "taper", "seed")
        self._options = workspace.check_options(experiments, *(options[key] for key in keys))
        self._detectors = workspace.pack(experiments, highest_energy, self._options)
        self._axis = mass_axis(experiments, check_mass_range(options["mass_range"]))

    def run(self, toys: Toys, most_events: int, records: Floats) -> None:
        """Fill one record for each toy. No detector draws more than `most_events`."""
        records.fill(np.nan)  # which a toy that cannot be fitted keeps
        count = len(toys.sources)
        pool = workspace.new_pool(self._detectors, count * most_events, self._options)
        conditional_toys(
            toys,
            workspace.new_test(pool, self._axis, self._options),
            workspace.new_scan(self._axis, self._options),
            np.empty(count * most_events),
            np.zeros(count + 1, np.int64),
            records,
        )


def _batch(
    experiments: Sequence[Experiment], highest_energy: float, options: Options
) -> Batch | None:
    batch = ConditionalBatch(experiments, highest_energy, options)  # this also checks the options
    return None if Nuisances(experiments) else batch


def _asimov_z(detectors: Sequence[Experiment], wimp: Wimp, options: Options) -> DeviateOfMass:
    """The z that a typical experiment would give each mass, from the expected spectra.

    χ² grows in proportion to the exposure, so a large sample without noise can be scaled.
    """
    spectra = [expected_spectrum(detector, wimp) for detector in detectors]
    if not (expected := sum(spectrum.total for spectrum in spectra)) > 0:
        return lambda mass: math.nan
    calibration = "gaussian" if Nuisances(detectors) else options["calibration"]
    cost = ConditionalCost(
        map(_without_noise, detectors, spectra, itertools.repeat(expected / _ASIMOV_EVENTS)),
        interaction=options["interaction"].at(),
        shape_only=options["shape_only"] or options["interaction"].is_free,
        taper=options["taper"] or workspace.TAPERS[calibration],
        mass_range=options["mass_range"],
    )

    def z(mass: float) -> float:
        nominal = cost.deviate(mass, cost.nuisance_starts)
        if not cost.nuisances or math.isnan(nominal):
            return nominal
        return math.copysign(math.sqrt(cost.profile(mass)[0]), nominal)

    return z


def _without_noise(detector: Experiment, spectrum: Spectrum, weight: float) -> Experiment:
    """The detector with events of this weight at the quantiles of its spectrum."""
    below = spectrum.below / weight
    count = round(below[-1])
    spacing = below[-1] / count if count else 1.0
    quantiles = np.interp((np.arange(count) + 0.5) * spacing, below, spectrum.energies)
    exposure = (detector.exposure or 0.0) / spacing  # makes up for the rounded count
    return detector.replace(energies=Events(quantiles, weight), exposure=exposure)


def _has_null_result(experiments: Sequence[Experiment]) -> bool:
    """Whether detectors that saw nothing at all leave only one target with events."""
    filled = [experiment for experiment in experiments if len(experiment.energies)]
    return 0 < len(filled) < len(experiments) and not has_two_targets(filled)


def _preference(experiments: Sequence[Experiment], interaction: Interaction) -> int:
    """The best where it applies, unless at some masses two of the targets share no speeds."""
    if any(e.complications for e in experiments):
        return 0
    if _has_null_result(experiments):
        return 2
    try:
        nuclei = [factorised(e, interaction).nucleus.mass for e in experiments]
    except InputError:
        return 0
    masses = mass_grid(experiments, MASS_RANGE, 33)[:, None]
    windows = [
        minimum_speed([e.q_min, e.q_max], masses, m)
        for e, m in zip(map(in_recoil_energy, experiments), nuclei, strict=True)
    ]
    overlaps = [
        np.minimum(a[:, 1], b[:, 1]) > _LEAST_OVERLAP * np.maximum(a[:, 0], b[:, 0])
        for (a, first), (b, second) in itertools.combinations(zip(windows, nuclei, strict=True), 2)
        if first != second
    ]
    return 4 if np.all(overlaps) else 2


RECORDS = [
    Method(
        "conditional",
        fit_conditional,
        preference=_preference,
        trust=3,
        ideal=True,
        calibrations=tuple(workspace.TAPERS),
        batch=_batch,
        forecast=_asimov_z,
        toy_chi2=lambda result: result.test.deviate(result.mass) ** 2,
    )
]
